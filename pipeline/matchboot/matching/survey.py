"""Matches that stand for the population, where the chance of being sampled foretells the outcome.

A match inherits the weight of the unit that it serves. That alone makes it stand for the sample's
units of its kind. So it also counts by its *ratio*: its own weight, over the mean weight of the
sqrt(N) nearest other units of its arm. With its own weight in that mean, heavy units would count
too little, which leaves a bias of the size of the standard error.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.matching.search import match_sets, set_means
from matchboot.matching.space import Space

_FEWEST, _MOST = 10, 64  # neighbours
_POINTS_AT_ONCE = 1 << 17


def weight_ratios(space: Space, arm: int, weights: Floats, uses: Floats) -> Floats:
    """Return each unit's ratio, and 1 in the other arm. Arrays are in the order of the space.

    The ratios are scaled so that they leave the sum of the arm's ``uses`` as it is.
    """
    points, ratios = space.arm(arm), np.ones(len(weights))
    own = (space.point >= space.first_treated) == arm
    wanted = 1 + int(np.clip(np.sqrt(np.count_nonzero(own)), _FEWEST, _MOST))
    size, total = np.zeros((2, len(space.row)))
    for some in np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE):
        links = match_sets(space, some, points, wanted, space.width)
        size, total = size + links.size, total + links.size * set_means(links, space, weights)
    at, weight = space.point[own], weights[own]
    # Where the neighbours are a whole stratum, or all alike, they share their uses by weight.
    is_left_out = (size[at] >= wanted) & (size[at] > space.counts[at])
    mean = (total[at] - is_left_out * weight) / (size[at] - is_left_out)
    ratios[own] = weight / np.where(mean > 1e-9 * weight, mean, weight + (weight == 0))
    if not (reweighted := uses[own] @ ratios[own]):
        raise Unworkable("small-arm", "Every match has weight 0.")
    ratios[own] *= uses[own].sum() / reweighted
    return ratios


def stretched(values: Floats, ratios: Floats, uses: Floats) -> Floats:
    """Return the values whose mean under ``uses`` is that of ``values`` under uses times ratios.

    Each is moved from that mean by its ratio. So a formula for matches that only inherit their
    weights holds for these values, and sees the noise that the ratios add.
    """
    center = np.average(values, weights=uses * ratios)
    return np.asarray(center + ratios * (values - center))


def thin_strata(sample: Sample, exact: Sequence[str], uses: Floats) -> Iterator[Diagnostic]:
    """Fail if many matches have too few others in their stratum to be weighted against."""
    cells = 2 * strata(sample, exact) + sample.treatment
    is_thin = np.bincount(cells)[cells] < _FEWEST
    share = np.average(is_thin, weights=uses)
    if share > 0.25:
        yield failure(
            "weights-in-thin-strata",
            f"{share:.0%} of the matches are in exact strata with under {_FEWEST} units of their "
            "arm. Their own survey weights then hardly count, which leaves a bias if the sampling "
            "is informative. Match exactly on fewer or coarser columns.",
        )
