"""Choosing the size of an M-out-of-N resample from the covariates and the treatment alone.

The estimate is w'y for weights w, and a resample's is w*'y. With independent noise of one
variance, the true variance is proportional to |w|^2 and the bootstrap's mean to f E|w* - w|^2.
Pilot resamples measure the ratio of the two, in the arms that supply matches: any other arm is a
plain mean, which the bootstrap gets right. M is doubled or halved until the ratio passes 1, and
then interpolated. Often no M makes it exactly 1, so what remains is divided out as a calibration.

Small resamples centre on a difference of plain means, not on the estimate. So a share of about
M/N of their variance is the estimate's own squared error, the more so the less even the weights
are. An interval then widens just when the estimate is far off, and covers too often. M is kept low
enough to hold that share to 4%.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Case
from matchboot.inference.draws import MOST_FAILED
from matchboot.inference.sizes import Split, arm_sizes, fraction_of, is_pooled, treated_share
from matchboot.resampling.strata import ByArm, Pooled, Stratified

_NEAR_ENOUGH, _TOO_FAR, _USELESS = 0.03, 0.4, 3.0  # absolute logs of the ratio
_MOST_OWN_ERROR = 0.04
_SEARCH_DRAWS, _FINAL_DRAWS = 2_000, 4_000  # units in all the resamples of one pilot


class ChosenSize(NamedTuple):
    """The resamples, the factor that corrects their variance, and any cause for doubt."""

    scheme: Stratified
    calibration: float
    warning: str | None


def choose_size(fit: NearestFit, case: Case, split: Split, rng: np.random.Generator) -> ChosenSize:
    """Choose M for this sample."""
    if not fit.suits_kernels:
        raise Unworkable(
            "no-size",
            "gamma=auto needs units that tie in the distance to share the correction's terms too. "
            "Give gamma a number.",
        )
    sample, rematching, share = fit.sample, fit.rematching, treated_share(case, fit.sample)
    weights, least = rematching.outcome_weights(), np.ones(2)
    reference = np.zeros(sample.n)
    for pool in fit.estimator.pools:
        reference[fit.arms[pool]] = weights[fit.arms[pool]]
        least[pool] = 3 * fit.neighbors + 3 + 6 * rematching.terms
    # A refitted regression makes the distances heavy-tailed, so its pilots must be longer.
    fewest_pilots = 40 if rematching.terms else 8

    def scheme_of(size: float) -> Stratified:
        controls, treated = (max(count, 1) for count in arm_sizes(size, share, split))
        return Pooled(controls + treated) if is_pooled(case) else ByArm(controls, treated)

    def log_ratio(size: float, draws: int = _SEARCH_DRAWS) -> float:
        scheme = scheme_of(size)
        pilots = max(fewest_pilots, draws // max(scheme.size, 25))
        batches = scheme.draw(sample, fit.order, pilots, rng)
        distances = np.concatenate(
            [rematching.distances(b, scheme.size, reference) for b in batches]
        )
        valid = distances[~np.isnan(distances)]
        if len(valid) < pilots * (1 - MOST_FAILED / 5):
            return np.inf
        ratio = fraction_of(case, sample, scheme) * valid.mean() / (reference @ reference)
        return float(np.log(max(ratio, 1e-9)))

    lowest = min(max(least[0] / (1 - share), least[1] / share) + 0.5, sample.n)
    if rematching.terms:  # a refitted regression is noisy in a small resample, so only go up
        lowest, highest = max(lowest, sample.n**0.55), float(sample.n)
    else:
        even = sum(1 / len(reference[fit.arms[pool]]) for pool in fit.estimator.pools)
        uneven = max(1 - even / float(reference @ reference), 1e-3)
        highest = min(max(_MOST_OWN_ERROR / uneven**2 * sample.n, lowest), sample.n)
    size = _search(log_ratio, min(max(sample.n**0.55, lowest), highest), lowest, highest)
    # Measure again: the best of several noisy pilots is biased toward the target.
    miss, scheme = log_ratio(size, _FINAL_DRAWS), scheme_of(size)
    calibration = float(np.exp(-miss)) if abs(miss) < _USELESS else 1.0
    if abs(miss) <= _TOO_FAR:
        return ChosenSize(scheme, calibration, None)
    warning = (
        f"No resample size gives the right variance for these matches. M = {scheme.size:,} came "
        "nearest, but its standard error is not to be trusted."
    )
    return ChosenSize(scheme, calibration, warning)


def _search(miss_at: Callable[[float], float], size: float, lowest: float, highest: float) -> float:
    """Step by factors of two while the miss shrinks, and interpolate where it changes sign."""
    miss = miss_at(size)
    step = 0.5 if 0 < miss < np.inf and size > lowest else 2.0
    while abs(miss) > _NEAR_ENOUGH and (other := min(max(size * step, lowest), highest)) != size:
        new = miss_at(other)
        if -np.inf < miss * new < 0:
            return float(size * (other / size) ** (miss / (miss - new)))
        if abs(new) >= abs(miss) and miss < np.inf:
            break
        size, miss = other, new
    return size
