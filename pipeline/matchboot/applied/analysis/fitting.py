"""Fitting an estimator to a user's data, as ``estimate``, ``balance`` and ``audit`` need it."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.component import Component, stream_label
from matchboot.core.diagnostics import Diagnostic, warning
from matchboot.core.errors import ProcessEnded, RunError, Unworkable
from matchboot.core.sample import Sample, Setting
from matchboot.core.shared_work import SharedWork
from matchboot.data.files import resolve_data_path
from matchboot.data.sample import Data
from matchboot.estimators.base import Estimator, Fit
from matchboot.study.seeds import Stream, preserving_global_generators
from matchboot.study.usercode.contract import WrongResult
from matchboot.study.usercode.loading import file_of, users_traceback

_FEWEST_UNITS_PER_COEFFICIENT = 2.5


class Fitted(NamedTuple):
    """The fit of the first candidate that worked, with a warning if any was passed over."""

    fit: Fit
    diagnostics: list[Diagnostic]


def setting_of(sample: Sample) -> Setting:
    """Describe real data as a study describes a design. ``alpha`` is treated over controls."""
    alpha = sample.n_treated / sample.n_control
    return Setting(sample.n, alpha, dimension=len(sample.names), knows_means=False)


def base_name(name: str) -> str:
    """Drop the folders from a name like ``src/mine.py:ipw``."""
    return re.split(r"[/\\]", name)[-1]


def input_files(data: Data, components: Sequence[Component]) -> list[Path]:
    """Return the data's file, and the files of any user's code among some components."""
    code_files = [file_of(component.name) for component in components]
    paths = [Path(file).expanduser() for file in code_files if file]
    if not isinstance(data, pd.DataFrame):
        paths.append(resolve_data_path(os.fspath(data), Path()))
    return [path.absolute() for path in paths]


def generator(seed: int, *components: Component) -> np.random.Generator:
    """Return the random generator of an estimator, or of an estimator and a method.

    Only the base name of a user's file enters the seed, so moving that file changes no result.
    """
    keys = []
    for component in components:
        parameters = stream_label(component).removeprefix(component.name)
        keys.append(base_name(component.name) + parameters)
    return Stream(seed, *keys, fresh=True)(0)


@contextlib.contextmanager
def users_errors() -> Iterator[None]:
    """Turn an exception in a user's code into a ``RunError``, whose traceback starts in that code.

    The global random generators are also put back as they were.
    """
    try:
        with preserving_global_generators():
            yield
    except Unworkable:
        raise
    except ProcessEnded as error:
        raise RunError(f"Your code {error}.") from None
    except WrongResult as error:
        raise RunError(f"{error}.") from None
    except (Exception, SystemExit) as error:
        traceback = users_traceback(error)
        if traceback is None:
            raise
        raise RunError(f"Your code failed.\n{traceback}") from error


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Put ``source``, the name of the data, before the text of any ``Unworkable`` error."""
    try:
        yield
    except Unworkable as error:
        raise Unworkable(error.code, f"{source}: {error}") from None


def fit_first(
    candidates: Sequence[Estimator], sample: Sample, seed: int, shared: SharedWork | None = None
) -> Fitted:
    """Fit the first candidate that works.

    A candidate is passed over if it is ``Unworkable``, or if its regression has too few units for
    each coefficient. The last candidate is never passed over, and finding no match at all is always
    an error.
    """
    reasons = []
    for estimator in candidates:
        is_last = estimator is candidates[-1]
        try:
            estimator.check(setting_of(sample))
            fit = estimator.__fit_sharing__(
                sample, generator(seed, estimator), shared or SharedWork()
            )
        except Unworkable as error:
            if error.code == "no-match":
                why = estimator.__why_no_match__(sample) or error.text
                raise Unworkable(error.code, why) from None
            if is_last:
                raise
            reasons.append(error.text)
            continue
        if is_last or fit.units_per_coefficient >= _FEWEST_UNITS_PER_COEFFICIENT:
            break
        reasons.append(f"Too few units are matched for {estimator.label}.")

    if not reasons:
        return Fitted(fit, [])
    text = f"{reasons[0]} The comparison is by {fit.estimator.label}."
    return Fitted(fit, [warning("simpler-comparison", text)])
