"""The interval that is shown and scored.

A method that gives no interval has the normal one at every level. A method that gives its own has
only those: nothing stands in at a level that it leaves out.
"""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

LEVELS = (90, 95)
"""The levels that a study scores, in percent."""

WARNED = "_warning: "
"""Starts the name of an entry of a row's ``details`` that holds the text of a warning."""

OWN_ESTIMATE = "_own_estimate"
"""The entry of a row's ``details`` that says that its estimate is the method's, not the fit's."""

END_PREFIXES = ("_lower_", "_upper_")
"""Start the names of the entries of a row's ``details`` that hold a method's own intervals."""

Ends = tuple[float, float]
Intervals = Mapping[float, Ends] | Callable[[float], Ends]
"""A method's own intervals: for some levels, or as a function of any level."""


def critical_value(level: float) -> float:
    """Return z such that +-z holds this share of a standard normal."""
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_interval(estimate: Any, variance: Any, level: float) -> Any:
    """Return estimate -+ z SE as an array of the lower and the upper ends, of numbers or arrays."""
    half = critical_value(level) * np.sqrt(variance)
    return np.array([estimate - half, estimate + half])


def interval(
    estimate: float, variance: float, level: float, intervals: Intervals | None
) -> Ends | None:
    """Return a method's interval, or None if it has ``intervals`` but only at other levels."""
    if intervals:
        return own_interval(intervals, level)
    lower, upper = normal_interval(estimate, variance, level).tolist()
    return lower, upper


def wilson(share: Any, size: Any, z: float) -> tuple[Any, Any]:
    """Return the ends of Wilson's interval for a share of so many units."""
    spread = z * z / size
    middle, half = share + spread / 2, np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return (middle - half) / (1 + spread), (middle + half) / (1 + spread)


def p_value(estimate: float, variance: float, intervals: Intervals | None) -> float | None:
    """Return 1 less the level at which the interval about an estimate reaches 0.

    There is none for intervals that are given at only some levels.
    """
    if not intervals:
        return math.erfc(abs(estimate) / math.sqrt(2 * variance))
    if not callable(intervals):
        return None
    low, high = math.log(1e-15), 0.0  # the logarithm of p lies between these
    for _ in range(50):
        lower, upper = intervals(-math.expm1(middle := (low + high) / 2))
        low, high = (middle, high) if lower <= 0 <= upper else (low, middle)
    return math.exp(high)


def own_interval(intervals: Intervals | None, level: float) -> Ends | None:
    """Return a method's own interval at a level, if it has one."""
    if callable(intervals):
        return intervals(level)
    return next((ends for at, ends in (intervals or {}).items() if abs(at - level) < 1e-7), None)


def stored_keys(level: float) -> tuple[str, str]:
    """Name the entries of a row's ``details`` that hold an own interval, such as ``_lower_95``."""
    return f"_lower_{100 * level:.6g}", f"_upper_{100 * level:.6g}"


def as_details(intervals: Intervals) -> dict[str, float]:
    """Return own intervals as they are stored."""
    levels = [percent / 100 for percent in LEVELS] if callable(intervals) else intervals
    return {
        key: end
        for level in levels
        for key, end in zip(stored_keys(level), own_interval(intervals, level) or (), strict=False)
    }
