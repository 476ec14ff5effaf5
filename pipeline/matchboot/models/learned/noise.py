"""The size and the shape of the noise, as both arms show them at each level of the fitted mean.

A small arm's own residuals usually miss the long tail of a skewed outcome, or the events of a rare
one. So its usual variance is too small just when its mean is too low. The units of both arms that
have a similar fitted mean show that tail much better.
"""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.models.learned.features import middle_ranks

_KNOTS_FOR_VARIANCE = 8
_KNOTS_FOR_KURTOSIS = 3  # That is noisier, so it is averaged more widely.
_TIED_DECIMALS = 7  # Predictions that differ only by rounding must tie.
_COMMON_LEVEL_DEGREES = 5  # what it counts for that the two arms' noise may be equally large


class NoiseMoments(NamedTuple):
    """The noise's moments at each unit."""

    variance: Floats
    kurtosis: Floats  # 3 for normal noise


def noise_moments(fitted: Floats, residuals: Floats, treated: Bools) -> NoiseMoments:
    """Smooth the powers of the residuals along the ranks of the fitted means."""
    ranks = middle_ranks((fitted / (fitted.std() or 1)).round(_TIED_DECIMALS))
    variance = _smoothed(residuals**2, ranks, _KNOTS_FOR_VARIANCE)
    squares = residuals**2 / np.maximum(variance, 1e-300)
    mean_squares = _smoothed(squares, ranks, _KNOTS_FOR_KURTOSIS)
    kurtosis = _smoothed(squares**2, ranks, _KNOTS_FOR_KURTOSIS) / np.maximum(
        mean_squares**2, 1e-100
    )

    # One arm may be noisier throughout. Its own residuals show that, unless the tail is long.
    for in_arm in (treated, ~treated):
        own_degrees = 2 * in_arm.sum() / max(kurtosis[in_arm].mean() - 1, 1e-9)
        own_share = own_degrees / (own_degrees + _COMMON_LEVEL_DEGREES)
        variance[in_arm] *= own_share * squares[in_arm].mean() + 1 - own_share
    return NoiseMoments(variance, kurtosis)


def _smoothed(values: Floats, ranks: Floats, n_knots: int) -> Floats:
    """Average the values around evenly spaced knots, with a normal kernel, and interpolate."""
    knots = np.linspace(0, 1, n_knots)
    kernels = (np.exp(-((n_knots * (ranks - knot)) ** 2) / 2) for knot in knots)
    means = [values @ kernel / kernel.sum() for kernel in kernels]
    return np.asarray(np.interp(ranks, knots, means))
