"""What the checks of estimators and of methods share."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.core.sample import PER_UNIT, Sample, Setting
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Method
from matchboot.study.catalog import from_label
from matchboot.study.conformance.samples import seeded_rng
from matchboot.study.usercode.adapters import adapt
from matchboot.study.usercode.contract import WrongResult


@contextlib.contextmanager
def wrong_results_as_assertions() -> Iterator[None]:
    """Report a result of the wrong type like any other broken rule."""
    try:
        yield
    except WrongResult as error:
        raise AssertionError(f"{error}.") from None


def require(component: Estimator | Method, holds: object, rule: str) -> None:
    """Raise ``AssertionError``, with the component's label and the rule, unless ``holds``."""
    if not holds:
        raise AssertionError(f"{component.label} {rule}.")


def as_component(kind: str, component: Any) -> Any:
    """Make a component from a label, or a user's function or class. A component stays as it is."""
    if isinstance(component, str):
        return from_label(kind, component)
    if not callable(component):
        return component
    name = f"{component.__module__}:{component.__name__}"
    return adapt(kind, name, component).parse({}, where=name)


def setting_of(sample: Sample) -> Setting:
    """Return the setting of a design that would give samples like this one."""
    return Setting(sample.n, sample.n_treated / sample.n_control, dimension=len(sample.names))


def fit_if_workable(estimator: Estimator, sample: Sample) -> Fit | None:
    """Fit an estimator with a fixed seed. Return None if the estimator refuses the sample."""
    try:
        estimator.check(setting_of(sample))
        return estimator.fit(sample, seeded_rng())
    except Unworkable:
        return None


def is_unchanged(sample: Sample, original: Sample) -> bool:
    """Say whether a sample's arrays still equal those of a copy that was made earlier."""
    return all(np.array_equal(getattr(sample, key), getattr(original, key)) for key in PER_UNIT)


def declares_what_it_accepts(component: Method | Estimator) -> bool:
    """Say whether a component is built in, or states which of clusters and weights it accepts.

    Any other component accepts both by default, which is no promise that it allows for them.
    """
    module = type(component).__module__
    if module.startswith(("matchboot.inference.", "matchboot.estimators.")):
        return True
    if isinstance(component, Method):
        declaration: Any = component.__requirements__
    else:
        declaration = component.__capabilities__
    default = type(declaration).accepts
    return declaration.accepts is not default
