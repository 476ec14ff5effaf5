"""Greedy pairing on the Mahalanobis distance, by a k-d tree that forgets the controls taken.

The covariates are transformed so that the distance is Euclidean. The stratum becomes a further
coordinate, and so does the score or any column that has a caliper. These further coordinates add
nothing to the distance. They are scaled so that a gap above 1 rules a control out.

Ties are broken by giving each control a random *priority*, of which the lowest wins. A control that
is taken gets a priority beyond all others. Each node of the tree keeps the best priority below it,
so that a search can skip a node that has no free control, or none that could win a tie.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import inlined, kernel, subroutine
from matchboot.core.arrays import Floats, Ints
from matchboot.core.sample import Sample
from matchboot.matching.pairing_sets import CALIPER_MARGIN, PairingArm
from matchboot.models.columns import standardize

_MAX_LEAF_SIZE = 16  # controls
_TIE = 1e-12  # squared distances that differ by less than this share are equal
_MIN_EIGENVALUE = 1e-10  # a direction with less variance than this is taken to be collinear
_STRATUM_WIDTH = 0.5  # strata are whole numbers, so this caliper makes them agree
_MAX_STACK = 64  # a search holds at most one waiting node for each level of the tree
_FAR = 1e300  # beyond any squared distance, yet below the infinity that marks a control as unfit


class _ControlTree(NamedTuple):
    """A k-d tree over the controls. Node 1 is the root, and node i has the children 2i and 2i + 1.

    With L leaves, the leaves are the nodes from L to 2L - 1.
    """

    points: Floats  # a row for each control, leaf by leaf
    priority: Ints  # of each control; it is set to len(points) when the control is taken
    leaf_starts: Ints  # the first point of each leaf, and then the number of points
    low: Floats  # the lower corner of the box around each node's points
    high: Floats  # the upper corner
    best_priority: Ints  # the lowest priority among each node's points


def mahalanobis_coordinates(sample: Sample) -> Floats:
    """Return the covariates in coordinates whose covariance within the arms is the identity.

    That is z V L^(-1/2), where z holds the standardised covariates (N x k), and V L V' is their
    pooled covariance within the arms, as in MatchIt. Collinear directions are left out, which does
    not change the distance.
    """
    z = standardize(sample.terms("distance"))
    arm_means = np.array([z[sample.treatment == arm].mean(axis=0) for arm in (0, 1)])
    within = z - arm_means[sample.treatment.astype(np.int64)]
    eigenvalues, eigenvectors = np.linalg.eigh(within.T @ within / sample.n)
    varies = eigenvalues > _MIN_EIGENVALUE
    return np.asarray(z @ (eigenvectors[:, varies] / np.sqrt(eigenvalues[varies])))


def pair_on_mahalanobis(
    z: tuple[Floats, Floats],
    sides: tuple[PairingArm, PairingArm],
    widths: Floats,
    visit: Ints,
    ratio: int,
    rng: np.random.Generator,
) -> Ints:
    """Return a row for each treated unit with the positions of its ``ratio`` controls, or -1.

    ``z`` (the coordinates) and ``sides`` each hold the treated and then the controls. ``widths``
    has the caliper on the score, followed by those on the columns. Each is in its variable's own
    units, and is infinite for no caliper. ``visit`` orders the treated.
    """
    treated_z, control_z = z
    treated_arm, control_arm = sides
    all_widths = np.concatenate([[_STRATUM_WIDTH], widths * CALIPER_MARGIN])
    treated = _with_caliper_axes(treated_z, treated_arm, all_widths)
    controls = _with_caliper_axes(control_z, control_arm, all_widths)

    order, leaf_starts = _split_into_leaves(controls)
    points = controls[order]
    priority = rng.permutation(len(order))
    tree = _ControlTree(
        points=points,
        priority=priority,
        leaf_starts=leaf_starts,
        low=_reduce_by_node(np.minimum, points, leaf_starts),
        high=_reduce_by_node(np.maximum, points, leaf_starts),
        best_priority=_reduce_by_node(np.minimum, priority, leaf_starts),
    )
    partners = _pair_greedily(tree, np.ascontiguousarray(treated), treated_z.shape[1], visit, ratio)
    return np.where(partners < 0, -1, order[partners])


def _with_caliper_axes(z: Floats, arm: PairingArm, widths: Floats) -> Floats:
    """Append a coordinate for each finite caliper, in units of that caliper's width."""
    scaled = np.column_stack([arm.stratum, arm.score, arm.columns]) / widths
    return np.hstack([z, scaled[:, widths < np.inf]])


def _split_into_leaves(points: Floats) -> tuple[Ints, Ints]:
    """Halve each group of points along its widest axis, until the groups are small enough.

    Return the order that lists the points leaf by leaf, and the start of each leaf in that order.
    """
    n_points = len(points)
    order = np.arange(n_points)
    starts = np.array([0, n_points])
    n_leaves = 1
    while n_points > _MAX_LEAF_SIZE * n_leaves:
        ordered = points[order]
        leaf = np.repeat(np.arange(n_leaves), np.diff(starts))
        highest = np.maximum.reduceat(ordered, starts[:-1])
        lowest = np.minimum.reduceat(ordered, starts[:-1])
        widest_axis = (highest - lowest).argmax(axis=1)
        keys = ordered[np.arange(n_points), widest_axis[leaf]]
        order = order[np.lexsort((keys, leaf))]
        n_leaves *= 2
        starts = np.arange(n_leaves + 1) * n_points // n_leaves
    return order, starts


def _reduce_by_node(combine: np.ufunc, values: Floats | Ints, leaf_starts: Ints) -> Any:
    """Return the minimum or the maximum of the points' values for each node of the tree."""
    levels = [combine.reduceat(values, leaf_starts[:-1])]
    while len(levels[0]) > 1:
        children = levels[0]
        levels.insert(0, combine(children[::2], children[1::2]))
    return np.concatenate([levels[0], *levels])  # a copy of the root fills the unused entry 0


@subroutine
def _squared_distance(low: Floats, high: Floats, box: int, unit: Floats, n_axes: int) -> float:
    """Return a unit's squared distance from a box, or infinity if the box is beyond a caliper.

    The box has the corners ``low[box]`` and ``high[box]``, which are equal for a single control.
    The first ``n_axes`` coordinates make the distance, and the others are for the calipers.
    """
    total = 0.0
    for axis in range(len(unit)):
        gap = max(low[box, axis] - unit[axis], unit[axis] - high[box, axis], 0.0)
        if axis < n_axes:
            total += gap * gap
        elif gap > 1:
            return np.inf
    return total


@kernel
def _pair_greedily(
    tree: _ControlTree, treated: Floats, n_axes: int, visit: Ints, ratio: int
) -> Ints:
    """Give every treated unit its first control, then every unit its second, and so on."""
    points, priority, leaf_starts, low, high, best_priority = tree
    partners = np.full((len(treated), ratio), -1)
    taken = len(priority)  # the priority that marks a control as taken
    n_leaves = len(leaf_starts) - 1
    stack_nodes = np.empty(_MAX_STACK, np.int64)  # the nodes that are still to be searched
    stack_squares = np.empty(_MAX_STACK)  # their squared distances from the unit

    for turn in range(ratio):
        for row in visit:
            if turn > 0 and partners[row, turn - 1] < 0:
                continue
            unit = treated[row]
            chosen = -1
            chosen_leaf = 0
            chosen_priority = 0
            tie_low = _FAR  # squared distances from here to ``tie_high`` tie with the chosen one
            tie_high = _FAR

            stack_nodes[0] = 1
            stack_squares[0] = 0.0
            stack_size = 1
            while stack_size:
                stack_size -= 1
                node = stack_nodes[stack_size]
                node_square = stack_squares[stack_size]
                if best_priority[node] == taken or node_square > tie_high:
                    continue
                if node_square >= tie_low and best_priority[node] > chosen_priority:
                    continue  # the node can at best tie, and would lose the tie

                if node < n_leaves:
                    # Put the more promising child on top of the stack.
                    left = 2 * node
                    left_square = _squared_distance(low, high, left, unit, n_axes)
                    right_square = _squared_distance(low, high, left + 1, unit, n_axes)
                    right_wins_tie = (
                        left_square == right_square
                        and best_priority[left + 1] < best_priority[left]
                    )
                    nearer = left + (right_square < left_square or right_wins_tie)  # no branch
                    stack_nodes[stack_size] = nearer ^ 1  # its sibling
                    stack_squares[stack_size] = max(left_square, right_square)
                    stack_nodes[stack_size + 1] = nearer
                    stack_squares[stack_size + 1] = min(left_square, right_square)
                    stack_size += 2
                    continue

                for point in range(leaf_starts[node - n_leaves], leaf_starts[node - n_leaves + 1]):
                    if priority[point] == taken:
                        continue
                    square = _squared_distance(points, points, point, unit, n_axes)
                    if square < tie_low or (
                        square <= tie_high and priority[point] < chosen_priority
                    ):
                        chosen = point
                        chosen_leaf = node
                        chosen_priority = priority[point]
                        slack = _TIE * (square + _TIE)
                        tie_low = square - slack
                        tie_high = square + slack

            if chosen >= 0:
                partners[row, turn] = chosen
                _mark_taken(priority, best_priority, leaf_starts, chosen, chosen_leaf)
    return partners


@inlined
def _mark_taken(
    priority: Ints, best_priority: Ints, leaf_starts: Ints, control: int, node: int
) -> None:
    """Mark a control as taken, and update the best priorities from its leaf ``node`` upward."""
    taken = len(priority)
    leaf = node - (len(leaf_starts) - 1)
    priority[control] = taken
    best_priority[node] = taken
    for point in range(leaf_starts[leaf], leaf_starts[leaf + 1]):
        best_priority[node] = min(best_priority[node], priority[point])
    while node > 1:
        node >>= 1
        best_priority[node] = min(best_priority[2 * node], best_priority[2 * node + 1])
