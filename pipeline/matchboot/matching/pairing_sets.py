"""Pairing on a score with exact strata, calipers on columns, or several controls for each unit.

The controls are sorted by stratum and then by score. In greedy pairing, a treated unit walks
outward from its score within its stratum. A control *fits* if it is free and inside the unit's
calipers. A binary tree over the controls stores the range of each caliper's column among the free
controls of each node, so the walk can skip a whole node in which no control fits.

Optimal pairing takes each stratum by itself, and enters each treated unit ``ratio`` times.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.random import load_state, new_stream, save_state, uniform_below
from matchboot.core.arrays import Floats, Ints, Words
from matchboot.core.errors import Unworkable
from matchboot.matching.pairing import AS_GIVEN, LARGEST, PairingRule, pair_on_score
from matchboot.matching.pairing_ties import tie_slack

CALIPER_MARGIN = 1 + 1e-12  # widens a caliper so that, despite rounding, 0.4 - 0.1 is within 0.3


class PairingArm(NamedTuple):
    """The units of one arm. The controls are sorted by stratum, and then by score."""

    stratum: Ints
    score: Floats
    columns: Floats  # a row for each unit, with its values in the columns that have calipers

    def bounds(self, strata: Ints) -> tuple[Ints, Ints]:
        """Return where each of these strata starts and ends, if the units are sorted by stratum."""
        return self.stratum.searchsorted(strata), self.stratum.searchsorted(strata, "right")


class _ControlSearch(NamedTuple):
    """What the walk over the controls needs to know for one treated unit."""

    boxes: Floats  # the tree from ``_build_boxes``
    control_scores: Floats
    score: float  # of the treated unit
    columns: Floats  # the treated unit's values in the columns that have calipers
    widths: Floats  # of those calipers


def pair_sets(
    treated: PairingArm,
    controls: PairingArm,
    rule: PairingRule,
    sd: float,
    widths: Floats,
    ratio: int,
    rng: np.random.Generator,
) -> Ints:
    """Return a row for each treated unit with the positions of its ``ratio`` controls, or -1.

    ``sd`` is the SD of the score. ``widths`` has the calipers on the columns, in their own units.
    Only greedy pairing uses them; ``Pairs`` refuses optimal pairing with such a caliper.
    """
    if rule.is_optimal:
        return _pair_optimally(treated, controls, rule, sd, ratio, new_stream(rng))
    visit = visiting_order(treated.score, rule, rng)
    stratum_starts, stratum_ends = controls.bounds(treated.stratum)
    return _pair_greedily(
        treated=treated,
        controls=controls,
        boxes=_build_boxes(controls.columns),
        visit=visit,
        stratum_starts=stratum_starts,
        stratum_ends=stratum_ends,
        sd=sd,
        max_distance=rule.caliper * sd if rule.caliper < np.inf else np.inf,
        squared_tolerance=rule.tolerance * sd * sd,
        widths=widths * CALIPER_MARGIN,
        ratio=ratio,
        stream=new_stream(rng),
    )


def visiting_order(scores: Floats, rule: PairingRule, rng: np.random.Generator) -> Ints:
    """Return the order in which greedy matching visits the treated."""
    if rule.visit == AS_GIVEN:
        return np.arange(len(scores))
    shuffled = rng.permutation(len(scores))
    if rule.visit == LARGEST:  # a stable sort leaves equal scores in their random order
        return shuffled[np.argsort(-scores[shuffled], kind="stable")]
    return shuffled


def _pair_optimally(
    treated: PairingArm,
    controls: PairingArm,
    rule: PairingRule,
    sd: float,
    ratio: int,
    stream: Words,
) -> Ints:
    partners = np.full((len(treated.score), ratio), -1)
    by_stratum = treated.stratum.argsort(kind="stable")
    boundaries = np.flatnonzero(np.diff(treated.stratum[by_stratum])) + 1
    for units in np.split(by_stratum, boundaries):
        starts, ends = controls.bounds(treated.stratum[units[:1]])
        start = starts[0]
        end = ends[0]
        n_controls = end - start
        if n_controls == 0:
            continue
        if ratio > 1 and n_controls < ratio * len(units):
            raise Unworkable(
                "small-arm",
                f"Optimal matching with ratio={ratio} needs {ratio * len(units):,} controls for "
                f"{len(units):,} treated units that have {n_controls:,}. Lower the ratio, or use "
                "algorithm=greedy.",
            )
        repeated_scores = treated.score[units].repeat(ratio)
        positions = pair_on_score(repeated_scores, controls.score[start:end], rule, sd, stream)
        partners[units] = np.where(positions < 0, -1, positions + start).reshape(-1, ratio)
    return partners


def _build_boxes(columns: Floats) -> Floats:
    """Return a binary tree over the controls in their order, with a row for each node.

    Node 1 is the root, node i has the children 2i and 2i + 1, and each leaf is one control. With k
    columns, a row has 1 + 2k entries. The first is 0 if the node has a free control. Then come the
    minimum of each column over those controls, and the negative of each maximum. A node with no
    free control is infinite throughout. So each entry is the minimum of the two children's entries.
    """
    n_controls = len(columns)
    n_leaves = 1 << n_controls.bit_length()
    boxes = np.full((2 * n_leaves, 1 + 2 * columns.shape[1]), np.inf)
    leaves = np.column_stack([np.zeros(n_controls), columns, -columns])
    boxes[n_leaves : n_leaves + n_controls] = leaves

    level_size = n_leaves // 2  # which is also the first node of that level
    while level_size > 0:
        children = boxes[2 * level_size : 4 * level_size]
        boxes[level_size : 2 * level_size] = np.minimum(children[::2], children[1::2])
        level_size //= 2
    return boxes


@kernel
def _pair_greedily(
    treated: PairingArm,
    controls: PairingArm,
    boxes: Floats,
    visit: Ints,
    stratum_starts: Ints,
    stratum_ends: Ints,
    sd: float,
    max_distance: float,
    squared_tolerance: float,
    widths: Floats,
    ratio: int,
    stream: Words,
) -> Ints:
    """Give every treated unit its first control, then every unit its second, and so on.

    A unit meets the controls that fit in the order of their distance, and draws one of those that
    tie with the nearest. For each treated unit, ``stratum_starts`` and ``stratum_ends`` give the
    range of its stratum among the controls. ``max_distance`` is the caliper in the score's units.
    """
    state = load_state(stream)
    scores = controls.score
    partners = np.full((len(visit), ratio), -1)
    for turn in range(ratio):
        for unit in visit:
            if turn > 0 and partners[unit, turn - 1] < 0:
                continue
            score = treated.score[unit]
            start = stratum_starts[unit]
            end = stratum_ends[unit]
            place = start + np.searchsorted(scores[start:end], score)
            slack = tie_slack(score, sd)
            search = _ControlSearch(boxes, scores, score, treated.columns[unit], widths)
            left = _next_fitting(search, place - 1, -1, start - 1, max_distance + slack)
            right = _next_fitting(search, place, 1, end, max_distance + slack)

            radius = max_distance
            chosen = -1
            n_tied = 0
            while left >= 0 or right >= 0:
                to_left = score - scores[left] if left >= 0 else np.inf
                to_right = scores[right] - score if right >= 0 else np.inf
                if to_left <= to_right + slack:
                    gap = to_left
                    control = left
                else:
                    gap = to_right
                    control = right
                if gap > radius:
                    break

                if n_tied == 0:  # the nearest control sets the radius within which others tie
                    tolerated = min(max_distance, np.sqrt(gap * gap + squared_tolerance))
                    radius = max(gap, tolerated) + slack
                    chosen = control
                else:  # the j-th tied control wins with chance 1/j, so all are equally likely
                    draw, state = uniform_below(state, n_tied + 1)
                    if not draw:
                        chosen = control
                n_tied += 1

                if control == left:
                    left = _next_fitting(search, control - 1, -1, start - 1, radius + slack)
                else:
                    right = _next_fitting(search, control + 1, 1, end, radius + slack)
            if chosen >= 0:
                partners[unit, turn] = chosen
                _mark_taken(boxes, chosen)
    save_state(stream, state)
    return partners


@subroutine
def _next_fitting(
    search: _ControlSearch, control: int, direction: int, end: int, radius: float
) -> int:
    """Return the first control from ``control`` on that fits the treated unit, or else -1.

    ``direction`` is 1 or -1. The walk stops before the position ``end``, or at a score that is more
    than ``radius`` from the treated unit's.
    """
    boxes, scores, score, columns, widths = search
    # Throughout, ``control`` is the first of the node's controls in the direction of the walk.
    node = len(boxes) // 2 + control
    node_size = 1
    first_child = int(direction < 0)  # 0 for the left child, and 1 for the right
    while direction * (end - control) > 0 and direction * (scores[control] - score) <= radius:
        may_fit = boxes[node, 0] == 0  # whether the node has a free control
        for column in range(len(widths)):
            may_fit &= boxes[node, 1 + column] - columns[column] <= widths[column]
            may_fit &= boxes[node, 1 + len(widths) + column] + columns[column] <= widths[column]
        if may_fit and node_size == 1:
            return control
        if may_fit:
            node = 2 * node + first_child
            node_size //= 2
            continue
        # Skip this node, and climb to the largest node that starts at the next control.
        control += direction * node_size
        node += direction
        while node > 1 and node % 2 == first_child:
            node //= 2
            node_size *= 2
    return -1


@subroutine
def _mark_taken(boxes: Floats, control: int) -> None:
    """Remove a control from the tree, and update each minimum upward for as long as it changes."""
    leaf = len(boxes) // 2 + control
    for column in range(boxes.shape[1]):
        node = leaf
        minimum = np.inf
        while node and boxes[node, column] != minimum:
            boxes[node, column] = minimum
            sibling = node ^ 1
            minimum = min(minimum, boxes[sibling, column])
            node //= 2
