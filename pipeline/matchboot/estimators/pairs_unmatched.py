"""Explaining why ``pairs`` left treated units without a control."""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.estimators.pairs_options import PairsOptions
from matchboot.matching.calipers import parse_calipers
from matchboot.matching.pairing_sets import PairingArm
from matchboot.matching.unmatched import describe_causes, describe_range

_ROUNDING = 1e-12  # A gap must exceed a caliper by this share of its width to count as outside.


class _CaliperGaps(NamedTuple):
    """One caliper, and each treated unit's distance to the nearest control of its stratum."""

    scale: str  # the words that follow a distance, such as "SD of the score" or "in age"
    width: float
    gaps: Floats


def why_no_pair(
    estimator: PairsOptions, treated: PairingArm, controls: PairingArm, sd: float
) -> str:
    """Explain that no treated unit has a control within the calipers. ``sd`` is the score's."""
    caliper_gaps = _caliper_gaps(estimator, treated, controls, sd)
    least = ", and ".join(f"{caliper.gaps.min():.3g} {caliper.scale}" for caliper in caliper_gaps)
    if all(caliper.gaps.min() <= caliper.width for caliper in caliper_gaps):
        least += ", but no pair meets all at once"
    return (
        f"No treated unit has a control within caliper={estimator.caliper}: the least "
        f"distance is {least}. Widen the caliper."
    )


def why_unpaired(
    estimator: PairsOptions, treated: PairingArm, controls: PairingArm, sd: float, dropped: Bools
) -> str:
    """Count the ``dropped`` treated units by cause. Each counts under the first cause that fits."""
    start, stop = controls.bounds(treated.stratum)
    stratum_is_empty = start == stop
    counts = {
        "found no control with the same exact values": int((dropped & stratum_is_empty).sum())
    }
    unexplained = dropped & ~stratum_is_empty

    for caliper in _caliper_gaps(estimator, treated, controls, sd):
        too_far = unexplained & (caliper.gaps > caliper.width * (1 + _ROUNDING))
        nearest = describe_range(caliper.gaps[too_far])
        cause = f"found no match inside the caliper (the nearest is {nearest} {caliper.scale})"
        counts[cause] = int(too_far.sum())
        unexplained &= ~too_far

    candidates = "those inside the caliper" if estimator.caliper else "they"
    cause = f"found no match because each control is used once, and {candidates} ran out"
    if estimator.__uses_row_order__:
        cause += " (so the order of the rows decides who is left; nearest keeps all)"
    counts[cause] = int(unexplained.sum())
    return describe_causes(counts)


def _caliper_gaps(
    estimator: PairsOptions, treated: PairingArm, controls: PairingArm, sd: float
) -> list[_CaliperGaps]:
    """Return the gaps for the caliper on the score, if any, and then for each one on a column."""
    widths = parse_calipers(estimator.caliper)
    caliper_gaps = []
    if widths.score < np.inf:
        gaps = _nearest_gaps(treated, controls, treated.score / sd, controls.score / sd)
        caliper_gaps.append(_CaliperGaps("SD of the score", widths.score, gaps))
    for j, (name, width) in enumerate(widths.columns.items()):
        if width < np.inf:
            gaps = _nearest_gaps(treated, controls, treated.columns[:, j], controls.columns[:, j])
            caliper_gaps.append(_CaliperGaps(f"in {name}", width, gaps))
    return caliper_gaps


def _nearest_gaps(
    treated: PairingArm, controls: PairingArm, treated_values: Floats, control_values: Floats
) -> Floats:
    """Return how far each treated unit's value is from the nearest control's in its stratum.

    The gap is infinite if the stratum has no control.
    """
    # One integer key sorts the units by stratum, and then by value.
    _, ranks = np.unique(np.concatenate([treated_values, control_values]), return_inverse=True)
    keys = np.concatenate([treated.stratum, controls.stratum]) * len(ranks) + ranks
    treated_keys, control_keys = np.split(keys, [len(treated_values)])
    control_order = control_keys.argsort()
    sorted_values = control_values[control_order]

    # The nearest control lies just below or just above. In an empty stratum the clipped position
    # means nothing, and the % only keeps it a valid index.
    start, stop = controls.bounds(treated.stratum)
    insertion = control_keys[control_order].searchsorted(treated_keys)
    below = (insertion - 1).clip(start, stop - 1) % len(sorted_values)
    above = insertion.clip(start, stop - 1) % len(sorted_values)
    gaps = np.minimum(
        np.abs(treated_values - sorted_values[below]), np.abs(treated_values - sorted_values[above])
    )
    return np.where(stop > start, gaps, np.inf)
