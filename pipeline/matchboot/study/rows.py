"""A cell's row, from a sample, a fit and a method's result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from matchboot.core.arms import masses
from matchboot.core.intervals import OWN_ESTIMATE, WARNED, as_details
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.inference.base import Variance
from matchboot.study.usercode.contract import number

Row = tuple[Any, ...]  # in the order of the stored schema

_NO_RESULT = Variance(np.nan)
_NO_QUANTILES = (None, None, None, None)
_N_MATCHED = 5  # its place among a row's facts


class StageResult(NamedTuple):
    """What a stage gave, unless it or an earlier one failed."""

    value: Any = None
    error: str | None = None
    trace: str | None = None
    warned: Sequence[str] = ()  # what a user's code has warned of so far


def for_storing(result: Variance) -> Variance:
    """Put own intervals among the details, so that every partition has the same columns."""
    if result.intervals is None:
        return result
    return result._replace(details={**(result.details or {}), **as_details(result.intervals)})


def row_of(keys: Row, facts: Row, fit_details: dict[str, float] | None, tried: StageResult) -> Row:
    """Put together a row. ``facts`` are the columns from ``n`` to the fit's ``estimate``.

    A method's own estimate takes the place of the fit's, and the details then say so.
    """
    result: Variance = tried.value or _NO_RESULT
    details = result.details
    if result.estimate is not None and result.estimate != facts[-1]:
        facts = (*facts[:-1], result.estimate)
        details = {**(details or {}), OWN_ESTIMATE: 1}
    if fit_details:
        details = {**(details or {}), **fit_details}
    if tried.warned:
        details = {**(details or {}), **{WARNED + text: 1 for text in tried.warned}}
    return (
        *keys,
        *facts,
        result.variance,
        facts[_N_MATCHED],  # the scale
        *(result.quantiles or _NO_QUANTILES),
        result.resample_size,
        result.resamples_failed,
        details,
        tried.error,
    )


def facts_of(sample: Sample | None, fit: Fit | None) -> tuple[Any, ...]:
    """Return the columns from ``n_treated`` to ``estimate``."""
    if sample is None:
        return (None,) * 6
    if fit is None:
        return sample.n_treated, sample.n_control, None, None, None, None
    scored = fit.sample if fit.is_on_own_sample else sample
    effects = scored.effects
    if effects is not None and scored.weights is not None:
        effects = effects * masses(scored, fit.matched)
    if effects is not None and fit.n_matched < scored.n:
        effects = effects[fit.matched]
    in_sample = None if effects is None else np.add.reduce(effects) / fit.n_matched
    truth = number(scored.truth_of(fit.estimator.target), "truth")
    return sample.n_treated, sample.n_control, fit.n_matched, truth, in_sample, fit.estimate
