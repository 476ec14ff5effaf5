"""Turning a bootstrap's draws into its variance, its quantiles and its intervals.

Here t is the estimate, and t* its value on a resample. The factor f turns the variance of t* into
that of t.
"""

from typing import Literal

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Ends, Intervals
from matchboot.inference.base import Variance

Center = Literal["estimate", "mean"]

MAX_FAILED_SHARE = 0.05  # of the resamples; if more fail, the method gives no result
_MAX_DRAWS_COPIED = 1_000_000  # more draws than this are sorted in place, and lose their order


def from_draws(
    deviations: Floats, *, size: int, factor: float = 1.0, center: Center = "estimate"
) -> Variance:
    """Return the bootstrap variance, with the quantiles of the draws D = sqrt(f) (t* - t).

    With B resamples that gave an estimate, the variance is (docs/methods.md, "efron")

        sum D^2 / B                     if ``center`` is "estimate",
        sum (D - mean D)^2 / (B - 1)    if ``center`` is "mean".

    ``deviations`` has t* - t for each resample, or NaN where the resample failed. It is changed in
    place. ``factor`` is f, and ``size`` is the number of units in a resample.
    """
    draws = deviations
    if factor != 1:
        draws *= factor**0.5
    ordered = draws.copy() if len(draws) <= _MAX_DRAWS_COPIED else draws
    ordered.sort()

    n_valid, variance, quantiles = _variance_and_quantiles(ordered, center == "mean")
    n_failed = len(ordered) - n_valid
    if n_failed > MAX_FAILED_SHARE * len(ordered):
        raise Unworkable(
            "resamples-failed",
            f"{n_failed:,} of {len(ordered):,} resamples of {size:,} units gave no estimate: an "
            "arm was too small, nothing matched, or a regression met collinearity or separation. "
            "Use fewer covariates, a larger gamma if there is one, or a method that does not "
            "resample.",
        )
    return Variance(variance, quantiles, resample_size=size, resamples_failed=n_failed, draws=draws)


def quantile_intervals(estimate: float, errors: Floats) -> Intervals:
    """Return the function that gives [t - q((1 + level)/2), t - q((1 - level)/2)] for a level.

    Here q is the quantile function of ``errors``, a vector of draws that stand for the
    distribution of the estimate's error. Draws that are not finite count as failed.
    """
    ordered = np.sort(errors[np.isfinite(errors)])
    n_failed = len(errors) - len(ordered)
    if n_failed > MAX_FAILED_SHARE * len(errors):
        raise Unworkable(
            "resamples-failed",
            f"{n_failed:,} of {len(errors):,} resamples have no standard error above 0 to "
            "studentise by. Use larger resamples, or another interval.",
        )

    def interval(level: float) -> Ends:
        low = _quantile(ordered, (1 - level) / 2)
        high = _quantile(ordered, (1 + level) / 2)
        return estimate - high, estimate - low

    return interval


@python_fallback
@in_place
def _variance_and_quantiles(
    ordered: Floats, about_mean: bool
) -> tuple[int, float, tuple[float, float, float, float]]:
    """Return the number of valid draws, their variance, and the four quantiles that are stored.

    ``ordered`` is sorted, so any NaNs are at its end.
    """
    n_valid = len(ordered)
    while n_valid > 0 and np.isnan(ordered[n_valid - 1]):
        n_valid -= 1

    # These are NumPy floats, so that dividing by 0 raises no error when this runs as plain Python.
    center = np.float64(0)
    sum_of_squares = np.float64(0)
    degrees_of_freedom = n_valid
    if about_mean:
        for draw in range(n_valid):
            center += ordered[draw]
        center /= n_valid
        degrees_of_freedom -= 1
    for draw in range(n_valid):
        sum_of_squares += (ordered[draw] - center) ** 2

    valid = ordered[: max(n_valid, 1)]
    quantiles = (
        _quantile(valid, 0.025),
        _quantile(valid, 0.05),
        _quantile(valid, 0.95),
        _quantile(valid, 0.975),
    )
    return n_valid, float(sum_of_squares / degrees_of_freedom), quantiles


@python_fallback
@in_place
def _quantile(ordered: Floats, level: float) -> float:
    """Interpolate as ``np.quantile`` does, whose overhead exceeds a small bootstrap's cost."""
    position = level * (len(ordered) - 1)
    below = int(position)
    low = ordered[below]
    high = ordered[min(below + 1, len(ordered) - 1)]
    return float(low + (position - below) * (high - low))
