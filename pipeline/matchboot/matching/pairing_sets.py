"""Pairing in general: within strata and calipers on columns, with several controls for a unit."""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.random import below, load, new_stream, save
from matchboot.core.arrays import Floats, Ints, Words
from matchboot.core.errors import Unworkable
from matchboot.matching.pairing import AS_GIVEN, LARGEST, Rule, pair, slack


class PairingArm(NamedTuple):
    """The units of one arm. The controls are sorted by stratum, and then by score."""

    stratum: Ints
    score: Floats
    columns: Floats  # that have calipers of their own

    def bounds(self, strata: Ints) -> tuple[Ints, Ints]:
        """Return where each of these strata starts and ends."""
        return self.stratum.searchsorted(strata), self.stratum.searchsorted(strata, "right")


def pair_sets(
    treated: PairingArm,
    controls: PairingArm,
    rule: Rule,
    sd: float,
    widths: Floats,
    ratio: int,
    rng: np.random.Generator,
) -> Ints:
    """Return a row for each treated unit, with its controls' positions, and -1 for any it lacks."""
    if rule.is_optimal:
        return _optimal(treated, controls, rule, sd, ratio, new_stream(rng))
    visit = visiting_order(treated.score, rule, rng)
    width = rule.caliper * sd if rule.caliper < np.inf else np.inf
    limits = (sd, width, rule.tolerance * sd * sd, widths * (1 + 1e-12))  # 0.4 - 0.1 is within 0.3
    low, high = controls.bounds(treated.stratum)
    boxes = _boxes(controls.columns)
    return _greedy(treated, controls, boxes, visit, low, high, *limits, ratio, new_stream(rng))


def _boxes(columns: Floats) -> Floats:
    """Return a tree over the controls in their order. Node i has the children 2i and 2i + 1.

    A node holds the least of 0, of each column and of its negative, over its free controls.
    """
    leaves = 1 << len(columns).bit_length()
    boxes = np.full((2 * leaves, 1 + 2 * columns.shape[1]), np.inf)
    boxes[leaves : leaves + len(columns)] = np.c_[np.zeros(len(columns)), columns, -columns]
    while leaves := leaves // 2:
        children = boxes[2 * leaves : 4 * leaves]
        boxes[leaves : 2 * leaves] = np.minimum(children[::2], children[1::2])
    return boxes


def visiting_order(scores: Floats, rule: Rule, rng: np.random.Generator) -> Ints:
    """Return the order in which greedy matching visits the treated."""
    visit = np.arange(len(scores)) if rule.visit == AS_GIVEN else rng.permutation(len(scores))
    return visit[np.argsort(-scores[visit], kind="stable")] if rule.visit == LARGEST else visit


def _optimal(
    treated: PairingArm, controls: PairingArm, rule: Rule, sd: float, ratio: int, stream: Words
) -> Ints:
    partners, order = (
        np.full((len(treated.score), ratio), -1),
        treated.stratum.argsort(kind="stable"),
    )
    for units in np.split(order, np.flatnonzero(np.diff(treated.stratum[order])) + 1):
        (low,), (high,) = controls.bounds(treated.stratum[units[:1]])
        if ratio > 1 and 0 < high - low < ratio * len(units):
            raise Unworkable(
                "small-arm",
                f"Optimal matching with ratio={ratio} needs {ratio * len(units):,} controls for "
                f"{len(units):,} treated units that have {high - low:,}. Lower the ratio, or use "
                "algorithm=greedy.",
            )
        if high > low:
            found = pair(
                treated.score[units].repeat(ratio), controls.score[low:high], rule, sd, stream
            )
            partners[units] = np.where(found < 0, -1, found + low).reshape(-1, ratio)
    return partners


@kernel
def _greedy(
    treated: PairingArm,
    controls: PairingArm,
    boxes: Floats,
    visit: Ints,
    lows: Ints,
    highs: Ints,
    sd: float,
    width: float,
    tolerance: float,
    widths: Floats,
    ratio: int,
    stream: Words,
) -> Ints:
    """Give every unit its first control, then its second, and so on.

    Each walks outward from its score over the free controls that fit, and draws one of the nearest.
    """
    state, line, partners = load(stream), controls.score, np.full((len(visit), ratio), -1)
    for turn in range(ratio):
        for unit in visit:
            if turn and partners[unit, turn - 1] < 0:
                continue
            score, low, high = treated.score[unit], lows[unit], highs[unit]
            place, near = low + np.searchsorted(line[low:high], score), slack(score, sd)
            search = boxes, line, score, treated.columns[unit], widths
            left = _next_fitting(search, place - 1, -1, low - 1, width + near)
            right = _next_fitting(search, place, 1, high, width + near)
            radius, pick, tied = width, -1, 0
            while left >= 0 or right >= 0:
                to_left = score - line[left] if left >= 0 else np.inf
                to_right = line[right] - score if right >= 0 else np.inf
                gap, at = (to_left, left) if to_left <= to_right + near else (to_right, right)
                if gap > radius:
                    break
                if tied:
                    drawn, state = below(state, tied + 1)
                    pick = pick if drawn else at
                else:
                    radius, pick = max(gap, min(width, np.sqrt(gap * gap + tolerance))) + near, at
                tied += 1
                if at == left:
                    left = _next_fitting(search, at - 1, -1, low - 1, radius + near)
                else:
                    right = _next_fitting(search, at + 1, 1, high, radius + near)
            if pick >= 0:
                partners[unit, turn] = pick
                _take_out(boxes, pick)
    save(stream, state)
    return partners


@subroutine
def _next_fitting(search: Any, at: int, direction: int, end: int, radius: float) -> int:
    """Return the first free control from ``at`` on that fits a unit's calipers, or else -1."""
    boxes, line, score, own, widths = search
    node, span = len(boxes) // 2 + at, 1  # ``at`` is the node's first control in this direction
    while direction * (end - at) > 0 and direction * (line[at] - score) <= radius:
        may_fit = boxes[node, 0] == 0
        for column in range(len(widths)):
            may_fit &= boxes[node, 1 + column] - own[column] <= widths[column]
            may_fit &= boxes[node, 1 + len(widths) + column] + own[column] <= widths[column]
        if may_fit and span == 1:
            return at
        if may_fit:
            node, span = 2 * node + (direction < 0), span // 2
            continue
        at, node = at + direction * span, node + direction
        while node > 1 and node % 2 == (direction < 0):
            node, span = node // 2, 2 * span
    return -1


@subroutine
def _take_out(boxes: Floats, control: int) -> None:
    leaf = len(boxes) // 2 + control
    for column in range(boxes.shape[1]):
        node, least = leaf, np.inf
        while node and boxes[node, column] != least:
            boxes[node, column] = least
            node, least = node // 2, min(least, boxes[node ^ 1, column])
