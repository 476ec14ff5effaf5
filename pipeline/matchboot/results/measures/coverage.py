"""How often intervals cover the truth, on which side they miss it, and how long they are."""

import numpy as np

from matchboot.core.intervals import critical_value
from matchboot.results.measures.base import Measured, Replications, mean, measure, share

_QUANTILES = {90: ("q05", "q95"), 95: ("q025", "q975")}


@measure(proportion=True)
def coverage(rows: Replications, level: int) -> Measured:
    """The coverage of estimate -+ z SE, whether or not the method has an interval of its own."""
    half_width = critical_value(level / 100) * np.sqrt(rows["variance"])
    return share(np.abs(rows.error) <= half_width, rows.error, half_width)


@measure(proportion=True)
def quantile_coverage(rows: Replications, level: int) -> Measured:
    """The coverage of the basic bootstrap interval, from the stored quantiles of t* - t."""
    low, high = (rows[name] for name in _QUANTILES[level])
    return share((low <= rows.error) & (rows.error <= high), rows.error, low)


@measure(proportion=True)
def interval_coverage(rows: Replications, level: int) -> Measured:
    """The coverage of the method's interval: its own if it gives any, or else the normal one."""
    lower, upper = rows.interval(level)
    return share((lower <= rows.truth) & (rows.truth <= upper), rows.truth, lower)


@measure(proportion=True)
def centered_coverage(rows: Replications, level: int) -> Measured:
    """The coverage that the method's interval would have with no bias, of truth + bias."""
    lower, upper = rows.interval(level)
    bias, _ = mean(rows.error)
    center = rows.truth + bias
    return share((lower <= center) & (center <= upper), center, lower)


@measure(may_be_infinite=True)
def interval_length(rows: Replications, level: int) -> Measured:
    """The mean length of the method's interval, which is infinite if any interval is."""
    lower, upper = rows.interval(level)
    return mean(upper - lower)


@measure(proportion=True)
def infinite_share(rows: Replications, level: int) -> Measured:
    """The share of the method's intervals that have an infinite end."""
    lower, upper = rows.interval(level)
    return share(np.isinf(lower) | np.isinf(upper), lower)


@measure(proportion=True)
def miss_below(rows: Replications, level: int) -> Measured:
    """The share of the method's intervals that lie wholly below the truth."""
    _, upper = rows.interval(level)
    return share(upper < rows.truth, rows.truth, upper)


@measure(proportion=True)
def miss_above(rows: Replications, level: int) -> Measured:
    """The share of the method's intervals that lie wholly above the truth."""
    lower, _ = rows.interval(level)
    return share(lower > rows.truth, rows.truth, lower)
