"""Match sets as links between points, and sums over those sets.

A *point* stands for all units of one arm with equal covariates; see ``space.py``. Arrays over the
units are in the order of the space.
"""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.matching.space import Space


class Links(NamedTuple):
    """Match sets. Link j says that the point ``target[j]`` is in the set of ``source[j]``."""

    source: Ints
    target: Ints
    size: Ints  # for each point of the space, the number of units in its set, or 0 if it has none


def join_links(first: Links, second: Links) -> Links:
    """Put together two collections of links that have different source points."""
    return Links(
        source=np.concatenate([first.source, second.source]),
        target=np.concatenate([first.target, second.target]),
        size=first.size + second.size,
    )


def set_means(links: Links, space: Space, values: Floats) -> Floats:
    """Return the mean of the units' ``values`` over each point's match set, or 0 for no set."""
    point_totals = _sum_by_point(space.point, values, links)
    shares = point_totals.take(links.target) / links.size.take(links.source)
    return _sum_by_point(links.source, shares, links)


def set_squares(links: Links, space: Space, values: Floats) -> Floats:
    """Return sum (value - the set's mean)^2 over the units in each point's match set."""
    source = links.source
    target = links.target
    means = set_means(links, space, values)
    if len(space.row) == len(values):  # each unit is a point of its own
        return _sum_by_point(source, (values.take(target) - means.take(source)) ** 2, links)

    # Split the sum of squares into the parts within and between the points of a set.
    point_means = _sum_by_point(space.point, values / space.counts[space.point], links)
    within = _sum_by_point(space.point, (values - point_means[space.point]) ** 2, links)
    between = space.counts[target] * (point_means[target] - means[source]) ** 2
    return _sum_by_point(source, within[target] + between, links)


def uses(links: Links, space: Space, power: int, mass: Floats | None = None) -> Floats:
    """Return each unit's K if ``power`` is 1, or its K' if ``power`` is 2 (docs/methods.md).

    For unit j that is sum_i (s_i / |J_i|)^power, over the units i whose match set J_i holds j.
    Here s is ``mass``, which has a survey weight for each unit, or is None for weights of 1. So K
    counts a unit's *uses* as a match, where a place in a set of three counts as a third of a use.
    """
    size = links.size.take(links.source)
    served = space.counts if mass is None else _sum_by_point(space.point, mass**power, links)
    divisor = size if power == 1 else size * size
    link_weights = served.take(links.source) / divisor
    return _sum_by_point(links.target, link_weights, links).take(space.point)


def _sum_by_point(points: Ints, values: Floats, links: Links) -> Floats:
    """Add each value to its point, and return a total for every point of the space."""
    n_points = len(links.size)
    return np.asarray(np.bincount(points, values, n_points), dtype=np.float64)
