"""Choosing the size of an M-out-of-N resample from the covariates and the treatment alone.

The estimate is w'y for weights w, and a resample's is w*'y. With independent noise of one
variance, the true variance is proportional to |w|^2 and the bootstrap's mean to f E|w* - w|^2.
Pilot resamples measure the ratio of the two. M is doubled from about sqrt(N) while that brings
the ratio nearer to 1. No M makes it exactly 1, so what remains is divided out as a calibration.
"""

from typing import NamedTuple

import numpy as np

from matchboot.matching.base import Shape
from matchboot.matching.nearest import NearestFit
from matchboot.variance.base import MOST_FAILED, Case
from matchboot.variance.resampling import resample, strata_of
from matchboot.variance.sizes import Split, arm_sizes, factor_for, is_pooled, treated_share

_NEAR_ENOUGH = 0.1
_TOO_FAR = 0.4
_SEARCH_DRAWS, _FINAL_DRAWS = 2_000, 6_000  # units in all the resamples of one pilot


class Choice(NamedTuple):
    """A resample's shape, the factor that corrects its variance, and any cause for doubt."""

    shape: Shape
    calibration: float
    warning: str | None


def choose_size(fit: NearestFit, case: Case, split: Split, rng: np.random.Generator) -> Choice:
    """Choose M for this sample."""
    sample, rematching = fit.sample, fit.rematching
    weights = rematching.outcome_weights()
    share = treated_share(case, sample)
    # A refitted regression makes the distances heavy-tailed, so its pilots must be longer.
    fewest_pilots = 40 if rematching.terms else 12

    def shape_of(size: float) -> Shape:
        controls, treated = arm_sizes(size, share, split)
        controls, treated = max(controls, 1), max(treated, 1)
        return Shape(controls + treated, None if is_pooled(case) else controls)

    def log_ratio(shape: Shape, draws: int) -> float:
        pilots = max(fewest_pilots, draws // max(shape.size, 25))
        distances = resample(
            lambda rows: rematching.distances(rows, weights), strata_of(sample, shape), pilots, rng
        )
        if np.isnan(distances).mean() > MOST_FAILED / 5:
            return np.inf
        ratio = factor_for(case, sample, shape) * distances[distances >= 0].mean()
        return float(np.log(max(ratio / (weights @ weights), 1e-9)))

    per_arm = np.array(fit.estimator.fewest_units) * 3 + 3
    per_arm[list(fit.estimator.pools)] += 6 * rematching.terms
    size = min(max(sample.n**0.5, per_arm[0] / (1 - share), per_arm[1] / share), sample.n)
    best, best_miss = size, np.inf
    while True:
        miss = abs(log_ratio(shape_of(size), _SEARCH_DRAWS))
        if miss < best_miss or best_miss == np.inf:
            best, best_miss = size, miss
        if best_miss < _NEAR_ENOUGH or size > best or size == sample.n:
            break
        size = min(2 * size, sample.n)
    shape = shape_of(best)
    miss = log_ratio(shape, _FINAL_DRAWS)  # afresh: the best of several pilots is too good
    if abs(miss) <= _TOO_FAR:
        return Choice(shape, float(np.exp(-miss)), None)
    usable = abs(miss) < 3
    how = f"rescaled by {np.exp(-miss):.2f}" if usable else "not rescaled"
    warning = (
        f"No resample size gives the right variance for these weights. M = {shape.size:,} came "
        f"nearest, and its variance is {how}. Prefer abadie-imbens here."
    )
    return Choice(shape, float(np.exp(-miss)) if usable else 1.0, warning)
