"""Choosing the size of an M-out-of-N resample from the covariates and the treatment alone.

The estimate is w'y for weights w, and a resample's is w*'y. With independent noise of one
variance, the true variance is proportional to |w|^2 and the bootstrap's mean to f E|w* - w|^2.
Pilot resamples measure the ratio of the two, in the arms that supply matches: any other arm is a
plain mean, which the bootstrap gets right. M is doubled or halved until the ratio passes 1, and
then interpolated. Often no M makes it exactly 1, so what remains is divided out as a calibration.

Small resamples centre on a difference of plain means, not on the estimate. So a share of about
M/N of the variance echoes the estimate's own error, the more so the less even the weights are, and
that makes intervals cover too often. M is kept low enough to hold the echo to 4%.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from matchboot.matching.base import Shape
from matchboot.matching.nearest import NearestFit
from matchboot.variance.base import MOST_FAILED, Case
from matchboot.variance.resampling import resample, strata_of
from matchboot.variance.sizes import Split, arm_sizes, factor_for, is_pooled, treated_share

_NEAR_ENOUGH, _TOO_FAR, _USELESS = 0.03, 0.4, 3.0  # absolute logs of the ratio
_MOST_ECHO = 0.04
_SEARCH_DRAWS, _FINAL_DRAWS = 2_000, 4_000  # units in all the resamples of one pilot


class Choice(NamedTuple):
    """A resample's shape, the factor that corrects its variance, and any cause for doubt."""

    shape: Shape
    calibration: float
    warning: str | None


def choose_size(fit: NearestFit, case: Case, split: Split, rng: np.random.Generator) -> Choice:
    """Choose M for this sample."""
    sample, rematching, share = fit.sample, fit.rematching, treated_share(case, fit.sample)
    weights, least = rematching.outcome_weights(), np.ones(2)
    reference = np.zeros(sample.n)
    for pool in fit.estimator.pools:
        reference[fit.arms[pool]] = weights[fit.arms[pool]]
        least[pool] = 3 * fit.estimator.neighbors + 3 + 6 * rematching.terms
    # A refitted regression makes the distances heavy-tailed, so its pilots must be longer.
    fewest_pilots = 40 if rematching.terms else 8

    def shape_of(size: float) -> Shape:
        controls, treated = (max(count, 1) for count in arm_sizes(size, share, split))
        return Shape(controls + treated, None if is_pooled(case) else controls)

    def log_ratio(size: float, draws: int = _SEARCH_DRAWS) -> float:
        shape = shape_of(size)
        pilots, strata = max(fewest_pilots, draws // max(shape.size, 25)), strata_of(sample, shape)
        distances = resample(
            lambda rows: rematching.distances(rows, reference), strata, pilots, rng
        )
        valid = distances[~np.isnan(distances)]
        if len(valid) < pilots * (1 - MOST_FAILED / 5):
            return np.inf
        ratio = factor_for(case, sample, shape) * valid.mean() / (reference @ reference)
        return float(np.log(max(ratio, 1e-9)))

    lowest = min(max(least[0] / (1 - share), least[1] / share) + 0.5, sample.n)
    if rematching.terms:  # a refitted regression is noisy in a small resample, so only go up
        lowest, highest = max(lowest, sample.n**0.55), float(sample.n)
    else:
        even = sum(1 / len(reference[fit.arms[pool]]) for pool in fit.estimator.pools)
        uneven = max(1 - even / float(reference @ reference), 1e-3)
        highest = min(max(_MOST_ECHO / uneven**2 * sample.n, lowest), sample.n)
    size = _search(log_ratio, min(max(sample.n**0.55, lowest), highest), lowest, highest)
    miss, shape = log_ratio(size, _FINAL_DRAWS), shape_of(size)  # afresh: the best pilot flatters
    calibration = float(np.exp(-miss)) if abs(miss) < _USELESS else 1.0
    if abs(miss) <= _TOO_FAR:
        return Choice(shape, calibration, None)
    warning = (
        f"No resample size gives the right variance for these matches. M = {shape.size:,} came "
        "nearest, but its standard error is not to be trusted."
    )
    return Choice(shape, calibration, warning)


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
