"""Pairing in general: within strata and calipers on columns, with several controls for a unit."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.compiled.random import below, load, new_stream, save
from matchboot.core.arrays import Floats, Ints, Words
from matchboot.core.errors import Unworkable
from matchboot.matching.pairing import AS_GIVEN, LARGEST, Rule, next_free, pair, slack


class Side(NamedTuple):
    """The units of one arm. The controls are sorted by stratum, and then by score."""

    stratum: Ints
    score: Floats
    columns: Floats  # that have calipers of their own

    def bounds(self, strata: Ints) -> tuple[Ints, Ints]:
        """Return where each of these strata starts and ends."""
        return self.stratum.searchsorted(strata), self.stratum.searchsorted(strata, "right")


def pair_sets(
    treated: Side,
    controls: Side,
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
    return _greedy(treated, controls, visit, low, high, *limits, ratio, new_stream(rng))


def visiting_order(scores: Floats, rule: Rule, rng: np.random.Generator) -> Ints:
    """Return the order in which greedy matching visits the treated."""
    visit = np.arange(len(scores)) if rule.visit == AS_GIVEN else rng.permutation(len(scores))
    return visit[np.argsort(-scores[visit], kind="stable")] if rule.visit == LARGEST else visit


def _optimal(
    treated: Side, controls: Side, rule: Rule, sd: float, ratio: int, stream: Words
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
    treated: Side,
    controls: Side,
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

    Each walks outward from its score over the free controls, and draws one among the nearest that
    fit. The jumps over taken controls are numbered from 1, between two ends that are always free.
    """
    state, size, line = load(stream), len(controls.score), controls.score
    partners = np.full((len(visit), ratio), -1)
    up, down = np.zeros(size + 2, np.int32), np.zeros(size + 2, np.int32)
    for turn in range(ratio):
        for unit in visit:
            if turn and partners[unit, turn - 1] < 0:
                continue
            score, low, high = treated.score[unit], lows[unit], highs[unit]
            place = low + np.searchsorted(line[low:high], score)
            left, right = next_free(down, place) - 1, next_free(up, place + 1) - 1
            radius, pick, tied = width, -1, 0
            while left >= low or right < high:
                to_left = score - line[left] if left >= low else np.inf
                to_right = line[right] - score if right < high else np.inf
                gap, at = (
                    (to_left, left) if to_left <= to_right + slack(score, sd) else (to_right, right)
                )
                if gap > radius:
                    break
                if at == left:
                    left = next_free(down, left) - 1
                else:
                    right = next_free(up, right + 2) - 1
                fits = True
                for column in range(len(widths)):
                    apart = treated.columns[unit, column] - controls.columns[at, column]
                    fits = fits and abs(apart) <= widths[column]
                if fits and not tied:
                    radius = max(gap, min(width, np.sqrt(gap * gap + tolerance)))
                    radius, pick, tied = radius + slack(score, sd), at, 1
                elif fits:
                    tied += 1
                    drawn, state = below(state, tied)
                    pick = pick if drawn else at
            if pick >= 0:
                partners[unit, turn], up[pick + 1], down[pick + 1] = pick, 1, -1
    save(stream, state)
    return partners
