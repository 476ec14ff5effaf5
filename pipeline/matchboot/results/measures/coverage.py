"""How often intervals cover the truth, on which side they miss it, and how long they are."""

import numpy as np

from matchboot.core.intervals import critical_value
from matchboot.results.measures.base import Found, Replications, mean, measure, share

_QUANTILES = {90: ("q05", "q95"), 95: ("q025", "q975")}


@measure(proportion=True)
def coverage(rows: Replications, level: int) -> Found:
    """Of the normal interval, whether or not the method has one of its own."""
    half = critical_value(level / 100) * np.sqrt(rows["variance"])
    return share(np.abs(rows.error) <= half, rows.error, half)


@measure(proportion=True)
def quantile_coverage(rows: Replications, level: int) -> Found:
    """Of the basic bootstrap interval, from the stored quantiles."""
    low, high = (rows[name] for name in _QUANTILES[level])
    return share((low <= rows.error) & (rows.error <= high), rows.error, low)


@measure(proportion=True)
def interval_coverage(rows: Replications, level: int) -> Found:
    """Of the method's interval."""
    lower, upper = rows.interval(level)
    return share((lower <= rows.truth) & (rows.truth <= upper), rows.truth, lower)


@measure(proportion=True)
def centered_coverage(rows: Replications, level: int) -> Found:
    """Of the method's interval, were there no bias: how often it holds the mean estimate."""
    (lower, upper), center = rows.interval(level), rows.truth + mean(rows.error)[0]
    return share((lower <= center) & (center <= upper), center, lower)


@measure(may_be_infinite=True)
def interval_length(rows: Replications, level: int) -> Found:
    """The mean length of the method's interval, which is infinite if any interval is."""
    lower, upper = rows.interval(level)
    return mean(upper - lower)


@measure(proportion=True)
def infinite_share(rows: Replications, level: int) -> Found:
    """The share of the method's intervals that have an infinite end."""
    lower, upper = rows.interval(level)
    return share(np.isinf(lower) | np.isinf(upper), lower)


@measure(proportion=True)
def miss_below(rows: Replications, level: int) -> Found:
    """The share of the method's intervals that lie wholly below the truth."""
    _, upper = rows.interval(level)
    return share(upper < rows.truth, rows.truth, upper)


@measure(proportion=True)
def miss_above(rows: Replications, level: int) -> Found:
    """The share that lie wholly above it."""
    lower, _ = rows.interval(level)
    return share(lower > rows.truth, rows.truth, lower)
