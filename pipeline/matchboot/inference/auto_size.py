"""Choosing the size M of an M-out-of-N resample from the covariates and the treatment alone.

The estimate is w'Y for a vector w of N weights, and a resample's estimate is w*'Y. If the noise is
independent and equally large everywhere, the true variance is proportional to |w|^2, and the mean
of the bootstrap's variance to f E|w* - w|^2. So the bootstrap is unbiased if the *variance ratio*

    f E|w* - w|^2 / |w|^2

is 1 (docs/methods.md, gamma = "auto"). Here f is the fraction of the units that a resample holds,
as ``resampled_fraction`` in ``sizes.py`` defines it.

A few trial resamples, the *pilots*, measure the ratio over the arms that supply matches, which the
code calls pools. Any other arm enters as a plain mean, which the bootstrap gets right. M is doubled
or halved until the ratio passes 1, and is then interpolated. Often no M makes the ratio exactly 1,
so the variance is also divided by the ratio that remains. That step is the *calibration*.

Small resamples centre on a difference of plain means, and not on the estimate. So a share of about
M/N of their variance is the estimate's own squared error, the more so the less even the weights
are. An interval then widens just when the estimate is far off, and covers too often. So M is kept
low enough to hold that share to 4%, unless the neighbours need more units or a regression is
refitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Case
from matchboot.inference.draws import MAX_FAILED_SHARE
from matchboot.inference.sizes import Split, arm_sizes, is_pooled, resampled_fraction, treated_share
from matchboot.resampling.strata import ByArm, Pooled, Stratified

# These three are absolute logarithms of the variance ratio.
_NEAR_ENOUGH = 0.03  # the search stops within about 3% of the target
_WARN_BEYOND = 0.4  # a factor of about 1.5
_CALIBRATE_WITHIN = 3.0  # beyond a factor of about 20, the measured ratio is of no use

_MAX_OWN_ERROR_SHARE = 0.04  # of the variance; see the module's docstring
_STARTING_GAMMA = 0.55  # the search starts at M = N^0.55

# One measurement of the ratio draws about this many units, in all of its pilot resamples together.
_UNITS_PER_SEARCH_STEP = 2_000
_UNITS_IN_FINAL_MEASUREMENT = 4_000
_MIN_COUNTED_SIZE = 25  # a smaller resample counts as this many units, which caps the pilots
_MIN_PILOTS = 8
_MIN_PILOTS_WITH_REGRESSION = 40  # a refitted regression makes |w* - w|^2 heavy-tailed
# The pilots must fail far more rarely than the bootstrap may, so that the chosen size is safe.
_MAX_FAILED_PILOT_SHARE = MAX_FAILED_SHARE / 5


class ChosenSize(NamedTuple):
    """The resamples, the factor that corrects their variance, and any cause for doubt."""

    scheme: Stratified
    calibration: float
    warning: str | None


def choose_size(fit: NearestFit, case: Case, split: Split, rng: np.random.Generator) -> ChosenSize:
    """Choose M for this sample."""
    if fit.estimator.bounded:
        raise Unworkable(
            "no-size", "gamma=auto cannot allow for bounded=true. Give gamma a number."
        )
    if not fit.suits_kernels:
        raise Unworkable(
            "no-size",
            "gamma=auto needs units that tie in the distance to share the correction's terms too. "
            "Give gamma a number.",
        )
    pilots = _PilotResamples(fit, case, split, rng)
    lowest, highest = pilots.size_range()
    start = min(max(fit.sample.n**_STARTING_GAMMA, lowest), highest)
    size = _search_size(pilots.log_variance_ratio, start, lowest, highest)

    # Measure again, because the best of several noisy measurements is biased toward the target.
    log_ratio = pilots.log_variance_ratio(size, _UNITS_IN_FINAL_MEASUREMENT)
    scheme = pilots.scheme(size)
    calibration = float(np.exp(-log_ratio)) if abs(log_ratio) < _CALIBRATE_WITHIN else 1.0
    if abs(log_ratio) <= _WARN_BEYOND:
        return ChosenSize(scheme, calibration, warning=None)
    warning = (
        f"No resample size gives the right variance for these matches. M = {scheme.size:,} came "
        "nearest, but its standard error is not to be trusted."
    )
    return ChosenSize(scheme, calibration, warning)


class _PilotResamples:
    """Measures the variance ratio of one fit at any resample size."""

    def __init__(self, fit: NearestFit, case: Case, split: Split, rng: np.random.Generator) -> None:
        self._fit = fit
        self._case = case
        self._split = split
        self._rng = rng
        self._share = treated_share(case, fit.sample)
        self._rematching = fit.rematching

        # This is w, with 0 in any arm that supplies no matches.
        self._weights = np.zeros(fit.sample.n)
        outcome_weights = self._rematching.outcome_weights()
        for pool in fit.estimator.pools:
            self._weights[fit.arms[pool]] = outcome_weights[fit.arms[pool]]

    def scheme(self, size: float) -> Stratified:
        """Return the scheme for about ``size`` units, with at least one for each arm."""
        sizes = arm_sizes(size, self._share, self._split)
        controls = max(sizes.controls, 1)
        treated = max(sizes.treated, 1)
        if is_pooled(self._case):
            return Pooled(controls + treated)
        return ByArm(controls, treated)

    def size_range(self) -> tuple[float, float]:
        """Return the lowest and the highest M that the search may choose."""
        fit = self._fit
        n = fit.sample.n
        n_terms = self._rematching.terms

        # An arm that supplies matches needs enough units for the neighbours and the regression.
        needed = np.ones(2)
        for pool in fit.estimator.pools:
            needed[pool] = 3 * fit.neighbors + 3 + 6 * n_terms
        size_for_controls = needed[0] / (1 - self._share)
        size_for_treated = needed[1] / self._share
        lowest = min(max(size_for_controls, size_for_treated) + 0.5, n)
        if n_terms:
            # A refitted regression is noisy in a small resample, so the search only goes up.
            return max(lowest, n**_STARTING_GAMMA), float(n)

        # The estimate's own error makes up a share of about unevenness^2 M/N of the variance.
        # The unevenness is 0 if each pool's weights are equal, and nears 1 if a few units dominate.
        square_if_even = sum(1 / len(self._weights[fit.arms[pool]]) for pool in fit.estimator.pools)
        unevenness = max(1 - square_if_even / float(self._weights @ self._weights), 1e-3)
        highest = _MAX_OWN_ERROR_SHARE / unevenness**2 * n
        return lowest, min(max(highest, lowest), n)

    def log_variance_ratio(self, size: float, total_units: int = _UNITS_PER_SEARCH_STEP) -> float:
        """Estimate log(f E|w* - w|^2 / |w|^2), or return infinity if too many pilots fail."""
        sample = self._fit.sample
        scheme = self.scheme(size)
        fewest = _MIN_PILOTS_WITH_REGRESSION if self._rematching.terms else _MIN_PILOTS
        n_pilots = max(fewest, total_units // max(scheme.size, _MIN_COUNTED_SIZE))

        batches = scheme.draw(sample, self._fit.order, n_pilots, self._rng)
        squared_distances = np.concatenate(
            [self._rematching.distances(batch, scheme.size, self._weights) for batch in batches]
        )
        valid = squared_distances[~np.isnan(squared_distances)]
        if len(valid) < n_pilots * (1 - _MAX_FAILED_PILOT_SHARE):
            return np.inf
        fraction = resampled_fraction(self._case, sample, scheme)
        ratio = fraction * valid.mean() / (self._weights @ self._weights)
        return float(np.log(max(ratio, 1e-9)))  # the floor keeps the logarithm finite


def _search_size(
    log_ratio_at: Callable[[float], float], size: float, lowest: float, highest: float
) -> float:
    """Find the size at which the log ratio is nearest to 0, starting from ``size``.

    Keep halving the size if the first log ratio is positive, and otherwise keep doubling it. An
    infinite log ratio means that too many pilots failed, and also leads to doubling. Stop when the
    log ratio gets no nearer to 0. If it changes sign, interpolate linearly in the log of the size.
    """
    log_ratio = log_ratio_at(size)
    step = 0.5 if 0 < log_ratio < np.inf and size > lowest else 2.0
    while abs(log_ratio) > _NEAR_ENOUGH:
        next_size = min(max(size * step, lowest), highest)
        if next_size == size:
            break
        next_log_ratio = log_ratio_at(next_size)
        changes_sign = -np.inf < log_ratio * next_log_ratio < 0
        if changes_sign:
            return float(size * (next_size / size) ** (log_ratio / (log_ratio - next_log_ratio)))
        if abs(next_log_ratio) >= abs(log_ratio) and log_ratio < np.inf:
            break
        size = next_size
        log_ratio = next_log_ratio
    return size
