"""Greedy pairs on the Mahalanobis distance, from a k-d tree that forgets the controls taken."""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel, subroutine
from matchboot.core.arrays import Floats, Ints
from matchboot.core.sample import Sample
from matchboot.matching.pairing_sets import PairingArm
from matchboot.models.columns import standardize

_LEAF = 16  # controls, at most
_TIE = 1e-12  # squared distances that differ by less than this share are equal


class _Tree(NamedTuple):
    """Node 1 is the root, and node i has the children 2i and 2i + 1."""

    points: Floats  # leaf by leaf: the coordinates, and then the columns that have calipers
    lots: Ints  # of each point. Among ties the lowest wins; a taken one has their number
    starts: Ints  # of each leaf's points, and their end
    low: Floats  # the corners of each node's box
    high: Floats
    least: Ints  # the lowest lot in each node


def coordinates(sample: Sample) -> Floats:
    """Return the covariates so turned that their covariance within the arms is the identity."""
    z = standardize(sample.terms("distance"))
    means = np.array([z[sample.treatment == arm].mean(axis=0) for arm in (0, 1)])
    within = z - means[sample.treatment * 1]
    values, vectors = np.linalg.eigh(within.T @ within / sample.n)
    varies = values > 1e-10  # the distance is the same whichever collinear columns are left out
    return np.asarray(z @ (vectors[:, varies] / np.sqrt(values[varies])))


def pair_nearest(
    z: tuple[Floats, Floats],
    sides: tuple[PairingArm, PairingArm],
    widths: Floats,
    visit: Ints,
    ratio: int,
    rng: np.random.Generator,
) -> Ints:
    """Like ``pair_sets``. ``widths`` are the calipers on the score, and then on the columns."""
    widths = np.r_[0.5, widths * (1 + 1e-12)]  # strata are whole numbers
    bounded = widths < np.inf
    treated, controls = (
        np.hstack([own, (np.c_[side.stratum, side.score, side.columns] / widths)[:, bounded]])
        for own, side in zip(z, sides, strict=True)
    )
    order, starts = _split(controls)
    lots = rng.permutation(len(order))
    low, high = (_by_node(way, controls[order], starts) for way in (np.minimum, np.maximum))
    tree = _Tree(controls[order], lots, starts, low, high, _by_node(np.minimum, lots, starts))
    partners = _greedy(tree, np.ascontiguousarray(treated), z[0].shape[1], visit, ratio)
    return np.where(partners < 0, -1, order[partners])


def _split(points: Floats) -> tuple[Ints, Ints]:
    """Halve the points along their widest axis, again and again. Return their order and cuts."""
    order, starts = np.arange(len(points)), np.array([0, len(points)])
    while len(points) > _LEAF * (leaves := len(starts) - 1):
        own, node = points[order], np.repeat(np.arange(leaves), np.diff(starts))
        extent = np.maximum.reduceat(own, starts[:-1]) - np.minimum.reduceat(own, starts[:-1])
        order = order[np.lexsort((own[np.arange(len(own)), extent.argmax(axis=1)[node]], node))]
        starts = np.arange(2 * leaves + 1) * len(points) // (2 * leaves)
    return order, starts


def _by_node(way: np.ufunc, values: Floats | Ints, starts: Ints) -> Any:
    levels = [way.reduceat(values, starts[:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, way(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@subroutine
def _square(low: Floats, high: Floats, at: int, unit: Floats, axes: int) -> float:
    """Return a unit's squared distance from a box, or infinity if that is beyond a caliper."""
    total = 0.0
    for axis in range(len(unit)):
        gap = max(low[at, axis] - unit[axis], unit[axis] - high[at, axis], 0.0)
        if axis < axes:
            total += gap * gap
        elif gap > 1:
            return np.inf
    return total


@kernel
def _greedy(tree: _Tree, treated: Floats, axes: int, visit: Ints, ratio: int) -> Ints:
    """Give every unit its first control, then its second, and so on."""
    points, lots, starts, low, high, least = tree
    partners, taken, leaves = np.full((len(treated), ratio), -1), len(lots), len(starts) - 1
    nodes, bounds = np.empty(64, np.int64), np.empty(64)  # those still to search
    for turn in range(ratio):
        for row in visit:
            if turn and partners[row, turn - 1] < 0:
                continue
            unit, pick, leaf, lot = treated[row], -1, 0, 0
            below = above = 1e300  # the squares that tie with the best so far
            nodes[0], bounds[0], waiting = 1, 0.0, 1
            while waiting:
                waiting -= 1
                node, bound = nodes[waiting], bounds[waiting]
                if least[node] == taken or bound > above or (bound >= below and least[node] > lot):
                    continue
                if node < leaves:
                    left = _square(low, high, 2 * node, unit, axes)
                    right = _square(low, high, 2 * node + 1, unit, axes)
                    is_level = left == right and least[2 * node + 1] < least[2 * node]
                    first = 2 * node + (right < left or is_level)
                    nodes[waiting], bounds[waiting] = first ^ 1, max(left, right)
                    nodes[waiting + 1], bounds[waiting + 1] = first, min(left, right)
                    waiting += 2
                    continue
                for at in range(starts[node - leaves], starts[node - leaves + 1]):
                    square = _square(points, points, at, unit, axes) if lots[at] < taken else np.inf
                    if square < below or (square <= above and lots[at] < lot):
                        slack = _TIE * (square + _TIE)
                        pick, leaf, lot, below, above = (
                            at,
                            node,
                            lots[at],
                            square - slack,
                            square + slack,
                        )
            if pick >= 0:
                partners[row, turn], lots[pick], least[leaf] = pick, taken, taken
                for at in range(starts[leaf - leaves], starts[leaf - leaves + 1]):
                    least[leaf] = min(least[leaf], lots[at])
                while leaf > 1:
                    leaf >>= 1
                    least[leaf] = min(least[2 * leaf], least[2 * leaf + 1])
    return partners
