"""The interval that is shown and scored.

A method that gives no interval of its own has the normal interval at every level. A method that
gives its own has only those: the normal interval does not stand in at a level that it leaves out.

A ``level`` is a share, such as 0.95. Only ``LEVELS`` and the stored keys are in percent.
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

_SMALLEST_P = 1e-15
_BISECTIONS = 50
# Two levels count as the same if they differ by less than this, since a user may give a float32.
_SAME_LEVEL = 1e-7

Ends = tuple[float, float]
Intervals = Mapping[float, Ends] | Callable[[float], Ends]
"""A method's own intervals: for some levels, or as a function of any level."""


def critical_value(level: float) -> float:
    """Return z such that +-z holds this share of a standard normal."""
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_interval(estimate: Any, variance: Any, level: float) -> Any:
    """Return estimate -+ z sqrt(variance), as an array of the lower and the upper end.

    The estimate and the variance may be numbers, or arrays of one shape.
    """
    half_width = critical_value(level) * np.sqrt(variance)
    return np.array([estimate - half_width, estimate + half_width])


def interval(
    estimate: float, variance: float, level: float, intervals: Intervals | None
) -> Ends | None:
    """Return a method's interval, or None if it has ``intervals`` but only at other levels."""
    if intervals:
        return own_interval(intervals, level)
    lower, upper = normal_interval(estimate, variance, level).tolist()
    return lower, upper


def wilson(share: Any, size: Any, z: float) -> tuple[Any, Any]:
    """Return the ends of Wilson's interval for a share p among n units.

    With s = z^2 / n, they are (p + s/2 -+ sqrt(s p (1 - p) + s^2/4)) / (1 + s).
    """
    s = z * z / size
    centre = share + s / 2
    half_width = np.sqrt(s * share * (1 - share) + s**2 / 4)
    return (centre - half_width) / (1 + s), (centre + half_width) / (1 + s)


def p_value(estimate: float, variance: float, intervals: Intervals | None) -> float | None:
    """Return the two-sided p-value: the p at which the interval of level 1 - p just reaches 0.

    There is none if a method gives its intervals at only some levels.
    """
    if not intervals:
        return math.erfc(abs(estimate) / math.sqrt(2 * variance))
    if not callable(intervals):
        return None

    # Bisect on log p. The interval covers 0 if p is small, and excludes 0 if p is large.
    low = math.log(_SMALLEST_P)
    high = 0.0
    for _ in range(_BISECTIONS):
        log_p = (low + high) / 2
        lower, upper = intervals(-math.expm1(log_p))
        if lower <= 0 <= upper:
            low = log_p
        else:
            high = log_p
    return math.exp(high)


def own_interval(intervals: Intervals | None, level: float) -> Ends | None:
    """Return a method's own interval at a level, if it has one."""
    if callable(intervals):
        return intervals(level)
    for given_level, ends in (intervals or {}).items():
        if abs(given_level - level) < _SAME_LEVEL:
            return ends
    return None


def stored_keys(level: float) -> tuple[str, str]:
    """Name the entries of a row's ``details`` that hold an own interval, such as ``_lower_95``."""
    return f"_lower_{100 * level:.6g}", f"_upper_{100 * level:.6g}"


def as_details(intervals: Intervals) -> dict[str, float]:
    """Return a method's own intervals as entries of a row's ``details``."""
    levels = [percent / 100 for percent in LEVELS] if callable(intervals) else intervals
    details: dict[str, float] = {}
    for level in levels:
        ends = own_interval(intervals, level)
        if ends:
            details.update(zip(stored_keys(level), ends, strict=True))
    return details
