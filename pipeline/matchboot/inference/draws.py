"""From a bootstrap's draws to its variance, its quantiles and its intervals."""

from typing import Literal

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.intervals import Ends, Intervals
from matchboot.inference.base import Variance

Center = Literal["estimate", "mean"]

MOST_FAILED = 0.05
_MOST_COPIED = 1_000_000  # more draws than this are sorted in place, and lose their order


def from_draws(
    deviations: Floats, *, size: int, factor: float = 1.0, center: Center = "estimate"
) -> Variance:
    """Summarise the values of t* - t, which are NaN for resamples that failed."""
    if factor != 1:
        deviations *= factor**0.5
    ordered = deviations.copy() if len(deviations) <= _MOST_COPIED else deviations
    ordered.sort()
    valid, variance, quantiles = _summarize(ordered, center == "mean")
    failed = len(ordered) - valid
    if failed > MOST_FAILED * len(ordered):
        raise Unworkable(
            "resamples-failed",
            f"{failed:,} of {len(ordered):,} resamples of {size:,} units gave no estimate: an arm "
            "was too small, nothing matched, or a regression met collinearity or separation. "
            "Use fewer covariates, a larger gamma if there is one, or a method that does not "
            "resample.",
        )
    return Variance(variance, quantiles, size, failed, deviations)


def by_quantiles(estimate: float, errors: Floats) -> Intervals:
    """Return the intervals that take these draws for the distribution of the estimate's error."""
    ordered = np.sort(errors[np.isfinite(errors)])
    if (failed := len(errors) - len(ordered)) > MOST_FAILED * len(errors):
        raise Unworkable(
            "resamples-failed",
            f"{failed:,} of {len(errors):,} resamples have no standard error above 0 to studentise "
            "by. Use larger resamples, or another interval.",
        )

    def at(level: float) -> Ends:
        low, high = _quantile(ordered, (1 - level) / 2), _quantile(ordered, (1 + level) / 2)
        return estimate - high, estimate - low

    return at


@python_fallback
@in_place
def _summarize(
    ordered: Floats, centered: bool
) -> tuple[int, float, tuple[float, float, float, float]]:
    valid = len(ordered)
    while valid and np.isnan(ordered[valid - 1]):
        valid -= 1
    mean = squares = np.float64(0)
    if centered:
        for at in range(valid):
            mean += ordered[at]
        mean /= valid
    for at in range(valid):
        squares += (ordered[at] - mean) ** 2
    values = ordered[: max(valid, 1)]
    low, high = _quantile(values, 0.025), _quantile(values, 0.975)
    quantiles = (low, _quantile(values, 0.05), _quantile(values, 0.95), high)
    return valid, float(squares / (valid - centered)), quantiles


@python_fallback
@in_place
def _quantile(ordered: Floats, level: float) -> float:
    """Interpolate as ``np.quantile`` does, whose overhead exceeds a small bootstrap's cost."""
    place = level * (len(ordered) - 1)
    below = int(place)
    low, high = ordered[below], ordered[min(below + 1, len(ordered) - 1)]
    return float(low + (place - below) * (high - low))
