"""An estimator on a user's data, as ``estimate`` and ``audit`` both need it."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from matchboot.applied import advice
from matchboot.core.component import Component, stream_label
from matchboot.core.errors import RunError, Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.matching.base import Estimator, Fit
from matchboot.matching.columns import moments
from matchboot.study.catalog import from_label
from matchboot.study.contract import WrongResult
from matchboot.study.seeds import Stream
from matchboot.study.user_code import users_traceback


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


def fit_to(named: Estimator | None, sample: Sample, seed: int) -> tuple[Fit, list[str]]:
    """Fit the named estimator, or the first default that the sample is large enough for."""
    moments(sample.covariates, sample.names)
    labels = [] if named else advice.default_estimators(sample)
    *preferred, last = [named] if named else [from_label("estimator", label) for label in labels]
    reasons: list[str] = []
    for estimator in [*preferred, last]:
        try:
            estimator.check(setting_of(sample))
            fit = estimator.fit(sample, generator(seed, estimator))
        except Unworkable as error:
            if estimator is last:
                raise
            reasons.append(error.text)
            continue
        if estimator is last or fit.units_per_coefficient >= advice.TOO_THIN:
            break
        reasons.append(f"Too few units are matched for {estimator.label}.")
    return fit, [f"{reason} This estimate is by {fit.estimator.label}." for reason in reasons[:1]]
