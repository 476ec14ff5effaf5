"""The stored row of one cell in one replication, and how it is put together."""

from typing import NamedTuple

import numpy as np

from matchboot.core.arms import averaging_weights
from matchboot.core.intervals import OWN_ESTIMATE, WARNED, as_details
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.inference.base import Variance
from matchboot.store.plan import Cell, Design
from matchboot.store.row import Row
from matchboot.study.stages import StageResult
from matchboot.study.usercode.contract import as_number

_NO_VARIANCE = Variance(np.nan)
_NO_QUANTILES = (None, None, None, None)


class FitColumns(NamedTuple):
    """The columns that all methods share on one fit.

    All are None if the draw failed, and all but the sizes of the arms if the fit failed.
    """

    n_treated: int | None = None
    n_control: int | None = None
    n_matched: int | None = None  # the number of units that the estimate averages over
    truth: float | None = None  # the true value of the estimand, as the DGP gives it
    sample_truth: float | None = None  # the mean true effect of those n_matched units
    estimate: float | None = None
    details: dict[str, float] | None = None


def fit_columns(sample: Sample | None, fit: Fit | None) -> FitColumns:
    """Return what a row says of its sample and its fit."""
    if sample is None:
        return FitColumns()
    if fit is None:
        return FitColumns(sample.n_treated, sample.n_control)

    # An estimator that trims the sample is scored against the effect among the units that it kept.
    scored_sample = fit.sample if fit.has_prepared_sample else sample
    return FitColumns(
        n_treated=sample.n_treated,
        n_control=sample.n_control,
        n_matched=fit.n_matched,
        truth=as_number(scored_sample.truth_of(fit.estimator.target), "truth"),
        sample_truth=_effect_in_sample(scored_sample, fit),
        estimate=fit.estimate,
        details=fit.__details__(),
    )


def _effect_in_sample(sample: Sample, fit: Fit) -> float | None:
    """Return the mean true effect of the units that the estimate averages over, if it is known."""
    effects = sample.effects
    if effects is None:
        return None
    if sample.weights is not None:
        effects = effects * averaging_weights(sample, fit.matched)
    if fit.n_matched < sample.n:
        effects = effects[fit.matched]
    mean_effect: float = np.add.reduce(effects) / fit.n_matched
    return mean_effect


def with_intervals_in_details(result: Variance) -> Variance:
    """Put a method's own intervals among its details, which is where a row stores them.

    Every Parquet file of rows then has the same columns. That matters because pandas, when it reads
    a folder, drops a column that the folder's first file lacks.
    """
    if result.intervals is None:
        return result
    details = {**(result.details or {}), **as_details(result.intervals)}
    return result._replace(details=details)


def make_row(
    design: Design,
    cell: Cell,
    replication: int,
    columns: FitColumns,
    method_stage: StageResult,
) -> Row:
    """Put together a row. A method's own estimate takes the place of the fit's."""
    result: Variance = method_stage.value or _NO_VARIANCE

    estimate = columns.estimate
    details = result.details
    if result.estimate is not None and result.estimate != estimate:
        estimate = result.estimate
        details = {**(details or {}), OWN_ESTIMATE: 1}
    if columns.details:
        details = {**(details or {}), **columns.details}
    for warning in method_stage.warnings:
        details = {**(details or {}), WARNED + warning: 1}

    q025, q05, q95, q975 = result.quantiles or _NO_QUANTILES
    return Row(
        dgp=design.dgp.label,
        estimator=cell.estimator.label,
        method=cell.method.label,
        n=design.n,
        alpha=design.alpha,
        replication=replication,
        n_treated=columns.n_treated,
        n_control=columns.n_control,
        n_matched=columns.n_matched,
        truth=columns.truth,
        sample_truth=columns.sample_truth,
        estimate=estimate,
        variance=result.variance,
        scale=columns.n_matched,
        q025=q025,
        q05=q05,
        q95=q95,
        q975=q975,
        resample_size=result.resample_size,
        resamples_failed=result.resamples_failed,
        details=details,
        error=method_stage.error,
    )
