"""Outcomes in which little happens, such as a rare 0/1 event."""

import numpy as np

from matchboot.core.arrays import Floats


def count_events(outcome: Floats) -> int:
    """Count the units that differ from the median: for a 0/1 outcome, those of the rarer value."""
    if not len(outcome):
        return 0
    return int(np.count_nonzero(outcome != np.quantile(outcome, 0.5, method="lower")))


def has_two_values(outcome: Floats) -> bool:
    """Whether an outcome takes exactly two values, whatever they are."""
    low = outcome.min()
    high = outcome.max()
    return bool(low < high and ((outcome == low) | (outcome == high)).all())


def is_binary(outcome: Floats) -> bool:
    """Whether every outcome is 0 or 1."""
    return bool(((outcome == 0) | (outcome == 1)).all())
