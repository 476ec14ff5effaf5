"""An estimator on a user's data, as ``estimate`` and ``audit`` both need it."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from matchboot.applied import advice
from matchboot.core.component import Component, stream_label
from matchboot.core.errors import RunError, Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.matching.base import Estimator, Fit
from matchboot.study.catalog import from_label
from matchboot.study.contract import WrongResult
from matchboot.study.seeds import Stream
from matchboot.study.user_code import file_of, users_traceback
from matchboot.variance.base import Case, Method, check_design


def setting_of(sample: Sample) -> Setting:
    """Describe real data as a design."""
    alpha = sample.n_treated / sample.n_control
    return Setting(sample.n, alpha, dimension=len(sample.names), knows_means=False)


def base_name(name: str) -> str:
    """Drop the folders from a name like ``src/mine.py:ipw``."""
    return re.split(r"[/\\]", name)[-1]


def generator(seed: int, *components: Component) -> np.random.Generator:
    """Return the generator of an estimator, or of a method on it. No path is in its key."""
    keys = [base_name(c.name) + stream_label(c).removeprefix(c.name) for c in components]
    return Stream(int(seed), *keys, fresh=True)(0)


@contextlib.contextmanager
def users_errors() -> Iterator[None]:
    """Show an exception in a user's code from their own frames on."""
    try:
        yield
    except Unworkable:
        raise
    except WrongResult as error:
        raise RunError(f"{error}.") from None
    except (Exception, SystemExit) as error:
        if (shown := users_traceback(error)) is None:
            raise
        raise RunError(f"Your code failed.\n{shown}") from error


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Name the data in the reason why they cannot be fitted."""
    try:
        yield
    except Unworkable as error:
        raise Unworkable(error.code, f"{source}: {error}") from None


def fit_to(
    named: Estimator | None, sample: Sample, seed: int, *, corrected: bool = False
) -> tuple[Fit, list[str]]:
    """Fit the named estimator, or the first default that the sample is large enough for."""
    labels = [] if named else advice.default_estimators(sample, corrected)
    *preferred, last = [named] if named else [from_label("estimator", label) for label in labels]
    reasons: list[str] = []
    for estimator in [*preferred, last]:
        try:
            estimator.check(setting_of(sample))
            fit = estimator.fit(sample, generator(seed, estimator))
        except Unworkable as error:
            if error.code == "no-match":
                raise Unworkable(
                    error.code, estimator.__why_no_match__(sample) or error.text
                ) from None
            if estimator is last:
                raise
            reasons.append(error.text)
            continue
        if estimator is last or fit.units_per_coefficient >= advice.TOO_THIN:
            break
        reasons.append(f"Too few units are matched for {estimator.label}.")
    return fit, [f"{reason} This estimate is by {fit.estimator.label}." for reason in reasons[:1]]


def check_honoured(method: Method, fit: Fit, case: Case, seed: int) -> None:
    """Refuse what would ignore the clusters or the weights.

    Users' code need declare nothing, so it is run without them, and must then give other numbers.
    """
    sample, estimator = fit.sample, fit.estimator
    check_design(method, estimator, sample)

    def refitted(**changes: None) -> Fit:
        return estimator.fit(replace(sample, **changes), generator(seed, estimator))  # type: ignore[arg-type]

    def variance(of: Fit) -> float:
        return method.apply(of, case, generator(seed, estimator, method)).variance

    is_users = bool(file_of(estimator.name))
    is_weighted = sample.weights is not None and np.ptp(sample.weights) > 0
    if is_users and is_weighted and refitted(weights=None).estimate == fit.estimate:
        raise _ignores(estimator, "weights")
    passes_on = is_users and method.__requirements__.passes_on_se
    if sample.clusters is not None and (passes_on or file_of(method.name)):
        has_groups = len(np.unique(sample.clusters)) < sample.n
        if has_groups and variance(refitted(clusters=None)) == variance(fit):
            raise _ignores(estimator if passes_on else method, "clusters")


def _ignores(component: Component, key: str) -> Unworkable:
    return Unworkable(
        "not-applicable",
        f"{component.label} gives the same numbers without the {key}, so it ignores them. Let it "
        f"use sample.{key}{', or use --method efron' * (key == 'clusters')}.",
    )
