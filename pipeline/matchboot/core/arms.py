"""The two arms, and the units that an estimand averages over."""

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample

ARMS = ("control", "treated")
POOLS = {"att": (0,), "atc": (1,), "ate": (0, 1), "ato": (0, 1)}
"""For each estimand, its pools: the arms that supply the matches. 0 is control, and 1 treated."""


def averaged_over(sample: Sample, estimand: str) -> Bools:
    """Mark the units that an estimand averages over."""
    if estimand in ("ate", "ato"):
        return np.ones(sample.n, dtype=np.bool_)
    return sample.treatment if estimand == "att" else ~sample.treatment


def averaging_weights(sample: Sample, averaged: Bools) -> Floats:
    """Return each unit's weight in an average over the units that are marked as ``averaged``.

    For those units it is the survey weight, scaled to have the mean 1. For the others it is 0.
    """
    if sample.weights is None or not sample.is_weighted:
        return averaged.astype(np.float64)
    total_weight = sample.weights @ averaged
    if not total_weight:
        raise Unworkable("small-arm", "Every unit that the estimate averages over has weight 0.")
    return np.asarray(averaged * sample.weights * (np.count_nonzero(averaged) / total_weight))
