"""The checks of an estimator: that it is repeatable, and that its fits hold what it declares."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from matchboot.core.arms import averaging_weights
from matchboot.core.sample import Sample
from matchboot.estimators.base import Estimator, Fit
from matchboot.study.conformance.common import (
    as_component,
    declares_what_it_accepts,
    fit_if_workable,
    is_unchanged,
    require,
    wrong_results_as_assertions,
)
from matchboot.study.conformance.fast_paths import compare_fast_paths
from matchboot.study.conformance.samples import (
    default_samples,
    sample_with_design_effect,
    seeded_rng,
)

_N_RESAMPLES = 40  # to find an estimator's SD, and whether it draws random numbers
# An SE may be this many times too large or too small. That passes an SE that is only rough, and
# fails one that is on the wrong scale.
_SE_FACTOR = 4
_SUM_TOLERANCE = 1e-6  # for the sum of influence values, as a share of the sum of their sizes


@wrong_results_as_assertions()
def check_estimator(estimator: Any, samples: Iterable[Sample] | None = None) -> set[str]:
    """Raise ``AssertionError`` unless an estimator keeps the rules that methods rely on.

    Parameters
    ----------
    estimator : str, function or class
        As text, a label such as ``"mine.py:ipw(trim=0.1)"``.
    samples : list of Sample, optional
        By default with one covariate, three, two with many ties, and a weighted 0/1 outcome.

    Returns
    -------
    set of str
        The fast paths that were compared with a plain loop over resamples.

    Examples
    --------
    >>> matchboot.extend.check_estimator("ipw")
    set()
    """
    estimator = as_component("estimator", estimator)
    if samples is None:
        samples = default_samples()
    compared_paths: set[str] = set()
    has_fitted = False
    for sample in samples:
        original = copy.deepcopy(sample)
        fit = fit_if_workable(estimator, sample)
        if fit is None:
            continue
        has_fitted = True
        second_fit = estimator.fit(sample, seeded_rng())
        require(estimator, is_unchanged(sample, original), "must not change the sample")
        require(estimator, second_fit.estimate == fit.estimate, "must draw from rng alone")
        compared_paths |= _check_fit(estimator, fit)
    require(estimator, has_fitted, "gave no estimate on any sample")
    if declares_what_it_accepts(estimator) and "weights" in estimator.__capabilities__.accepts:
        _check_uses_weights(estimator)
    return compared_paths


def _check_fit(estimator: Estimator, fit: Fit) -> set[str]:
    """Check a fit against its own bootstrap. Return the fast paths that were compared."""
    n = fit.sample.n
    resamples = seeded_rng().integers(0, n, (_N_RESAMPLES, n))
    estimates = fit.reestimate(resamples, rng=seeded_rng(1))
    with_other_seed = fit.reestimate(resamples, rng=seeded_rng(2))
    require(estimator, np.isfinite(estimates).any(), "must give estimates on resamples")
    is_random = not np.allclose(estimates, with_other_seed, equal_nan=True)

    _check_capabilities(fit, bootstrap_sd=float(np.nanstd(estimates)))
    _check_reestimate(fit, is_random=is_random)
    return compare_fast_paths(fit, is_random=is_random)


def _check_capabilities(fit: Fit, *, bootstrap_sd: float) -> None:
    """Check each thing that the estimator says its fits provide, and any SE."""
    estimator = fit.estimator
    provides = estimator.__capabilities__.provides
    if "influence" in provides:
        influence = np.asarray(fit.influence, dtype=np.float64)
        is_centered = abs(influence.sum()) <= _SUM_TOLERANCE * np.abs(influence).sum()
        require(estimator, is_centered, "must give influence values that sum to 0")
        norm = float(np.linalg.norm(influence))
        _check_scale(estimator, "influence values whose norm is", norm, bootstrap_sd)
    if "pairs" in provides:
        pair_weights = averaging_weights(fit.sample, fit.matched)[fit.matched]
        mean_difference = (pair_weights * vars(fit)["differences"]).mean()
        is_estimate = np.isclose(mean_difference, fit.estimate)
        require(estimator, is_estimate, "must give differences whose mean is the estimate")
    if "matches" in provides:
        require(estimator, _matches_across_arms(fit), "must give matches that lie in the other arm")
    if "score" in provides:
        is_score = fit.score is not None and 0 <= fit.score.min() <= fit.score.max() <= 1
        require(estimator, is_score, "declares a score, so must set fit.score to probabilities")
    if fit.se is not None:
        _check_scale(estimator, "the SE", fit.se, bootstrap_sd)


def _matches_across_arms(fit: Fit) -> bool:
    links = fit.matches()
    if links is None:
        return False
    units, matches, *_ = links
    treatment = fit.sample.treatment
    return bool((treatment[units] != treatment[matches]).all())


def _check_scale(estimator: Estimator, what: str, value: float, sd: float) -> None:
    rule = f"gives {what} {value:.3g}, but its SD over resamples is {sd:.3g}"
    require(estimator, sd / _SE_FACTOR <= value <= sd * _SE_FACTOR, rule)


def _check_reestimate(fit: Fit, *, is_random: bool) -> None:
    """Check the estimates on three resamples: every unit, only the treated, and only controls."""
    treatment = fit.sample.treatment
    resamples = [np.arange(len(treatment)), np.flatnonzero(treatment), np.flatnonzero(~treatment)]
    on_all_units, on_treated, on_controls = fit.reestimate(resamples)
    refuses_one_arm = np.isnan([on_treated, on_controls]).all()
    require(fit.estimator, refuses_one_arm, "must give no estimate from one arm")
    is_same = np.isfinite(on_all_units) if is_random else np.isclose(on_all_units, fit.estimate)
    require(fit.estimator, is_same, "must give the same estimate on a copy of the sample")


def _check_uses_weights(estimator: Estimator) -> None:
    """Check that an estimator uses survey weights.

    One unit in six has nearly all the weight and an effect of 6, and the others have no effect. So
    a weighted estimate is near 6, and an unweighted estimate is near 1.
    """
    sample = sample_with_design_effect("weights")
    has_effect = sample.treatment & (sample.weights == 1)
    outcome = np.where(has_effect, 6.0, 0.0) + sample.outcome / 100
    fit = fit_if_workable(estimator, replace(sample, outcome=outcome))
    rule = "must use sample.weights, or leave 'weights' out of what it accepts"
    require(estimator, fit is None or fit.estimate > 3, rule)
