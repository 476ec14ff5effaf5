"""An estimator on a user's data, as ``estimate`` and ``audit`` both need it."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from matchboot.core.component import Component, stream_label
from matchboot.core.errors import ProcessEnded, RunError, Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.core.shared import Shared
from matchboot.data.files import resolve
from matchboot.data.sample import Data
from matchboot.estimators.base import Estimator, Fit
from matchboot.inference.base import Case, Method, check_design
from matchboot.inference.clustered import plug_in_variance
from matchboot.study.contract import WrongResult
from matchboot.study.seeds import Stream, global_generators_kept
from matchboot.study.user_code import file_of, users_traceback

_TOO_THIN = (
    2.5  # with fewer units for each coefficient of a correction, the next estimator is tried
)


def setting_of(sample: Sample) -> Setting:
    """Describe real data as a design."""
    alpha = sample.n_treated / sample.n_control
    return Setting(sample.n, alpha, dimension=len(sample.names), knows_means=False)


def base_name(name: str) -> str:
    """Drop the folders from a name like ``src/mine.py:ipw``."""
    return re.split(r"[/\\]", name)[-1]


def input_files(data: Data, names: Sequence[str]) -> list[Path]:
    """Return the data's file, and the files of any user's code among some components."""
    files = [Path(file_of(name)).expanduser() for name in names if file_of(name)]
    files += [] if isinstance(data, pd.DataFrame) else [resolve(os.fspath(data), Path())]
    return [file.absolute() for file in files]


def generator(seed: int, *components: Component) -> np.random.Generator:
    """Return the generator of an estimator, or of a method on it. No path is in its key."""
    keys = [base_name(c.name) + stream_label(c).removeprefix(c.name) for c in components]
    return Stream(int(seed), *keys, fresh=True)(0)


@contextlib.contextmanager
def users_errors() -> Iterator[None]:
    """Show an exception in a user's code from their own frames on. Keep their generators."""
    try:
        with global_generators_kept():
            yield
    except Unworkable:
        raise
    except ProcessEnded as error:
        raise RunError(f"Your code {error}.") from None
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
    estimators: Sequence[Estimator], sample: Sample, seed: int, shared: Shared | None = None
) -> tuple[Fit, list[str]]:
    """Fit the first of some estimators that the sample is large enough for. Warn of a fallback."""
    reasons: list[str] = []
    for estimator in estimators:
        try:
            estimator.check(setting_of(sample))
            fit = estimator.__fit_sharing__(sample, generator(seed, estimator), shared or Shared())
        except Unworkable as error:
            if error.code == "no-match":
                raise Unworkable(
                    error.code, estimator.__why_no_match__(sample) or error.text
                ) from None
            if estimator is estimators[-1]:
                raise
            reasons.append(error.text)
            continue
        if estimator is estimators[-1] or fit.units_per_coefficient >= _TOO_THIN:
            break
        reasons.append(f"Too few units are matched for {estimator.label}.")
    return fit, [f"{reason} The comparison is by {fit.estimator.label}." for reason in reasons[:1]]


def check_honoured(method: Method, fit: Fit, case: Case, seed: int) -> None:
    """Refuse what would ignore the clusters or the weights.

    Users' code need declare nothing, so it is run without them. It must then give other numbers,
    or none at all.
    """
    sample, estimator = fit.sample, fit.estimator
    check_design(method, estimator, sample)

    def is_same_without(key: str, number: Callable[[Fit], object]) -> bool:
        with contextlib.suppress(Exception, SystemExit), warnings.catch_warnings(action="ignore"):
            bare = replace(sample, **{key: None})  # type: ignore[arg-type]
            return number(estimator.fit(bare, generator(seed, estimator))) == number(fit)
        return False

    def variance(of: Fit) -> float:
        return method.apply(of, case, generator(seed, estimator, method)).variance

    is_users = bool(file_of(estimator.name))
    if is_users and sample.is_weighted and is_same_without("weights", lambda of: of.estimate):
        raise _ignores(estimator, "weights")
    if sample.clusters is None or len(np.unique(sample.clusters)) == sample.n:
        return
    passes_on = is_users and method.__requirements__.passes_on_se
    if passes_on and is_same_without("clusters", lambda of: plug_in_variance(of).variance):
        raise _ignores(estimator, "clusters")
    if file_of(method.name) and is_same_without("clusters", variance):
        raise _ignores(method, "clusters")


def _ignores(component: Component, key: str) -> Unworkable:
    return Unworkable(
        "not-applicable",
        f"{component.label} gives the same numbers without the {key}, so it ignores them. Let it "
        f"use sample.{key}{', or use --method efron' * (key == 'clusters')}.",
    )
