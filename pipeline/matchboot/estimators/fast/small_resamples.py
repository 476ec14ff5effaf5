"""Small resamples by arm on one covariate, drawn and matched 32 at a time.

Every focal unit is compared with every candidate, by their places on the line as 16-bit integers.
In arithmetic that wraps around, the least of ``place - candidate`` belongs to the next candidate on
the left, and the greatest to the next on the right.
"""

from functools import lru_cache
from threading import get_ident
from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place, inlined, rarely
from matchboot.compiled.random import U, bound_of, draw, load, new_streams, save
from matchboot.compiled.vectors import aligned, as_bits, filled, gather, read, where, write
from matchboot.core.arrays import LANES, Floats, Indices, Words
from matchboot.estimators.fast.one_covariate import OneCovariate
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleRequest
from matchboot.resampling.strata import ByArm

_MOST_COMPARISONS = 80  # for each unit of a resample; beyond that, marking is quicker
_MOST_PLACES = 65_000
_PART = 8  # lanes whose floats are handled together
_ALL = U((1 << _PART) - 1)


class SmallResamples(OneCovariate):
    """Draws inside its kernel. If a unit lies midway between two candidates, it starts again."""

    rank = 5

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        scheme, n = request.scheme, fit.sample.n
        if not isinstance(scheme, ByArm) or not scheme.with_replacement or n > _MOST_PLACES:
            return False
        size, pairs = scheme.size, scheme.n_control * scheme.n_treated
        is_small = 0 < pairs <= _MOST_COMPARISONS * size and size < n
        return is_small and OneCovariate.applies(fit, request)

    def __init__(self, fit: NearestFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        scheme, line = request.scheme, fit.line
        assert isinstance(scheme, ByArm)
        assert line is not None
        pool, draws = line.pool, (scheme.n_control, scheme.n_treated)
        own = slice(line.offset) if pool else slice(len(line.slot_x) - 2, None)
        candidates, focal = (line.slot_x, line.slot_y), (line.x[own], line.y[own], line.slot[own])
        tables = _tables(max(draws) + 1, get_ident())  # the focal units are taken two at a time
        self._given = *candidates, line.slack, *focal, pool, draws[pool], draws[1 - pool], tables
        self._scheme = scheme

    def run(self, count: int) -> Repeats:
        scheme, streams, out = self._scheme, new_streams(self.rng, 2), np.empty(count + LANES)
        if _draw_and_match(*self._given, streams.copy(), out):
            return Repeats(out[:count])
        return self.on_all(scheme.draw_from(streams, scheme.strata(self.fit.sample), count), count)


@lru_cache(maxsize=64)
def _tables(rows: int, _thread: int) -> Any:
    return aligned(5 * rows * LANES // 4).view(np.uint16).reshape(5, -1)


@in_place
def _draw_and_match(
    slot_x: Floats,
    slot_y: Floats,
    slack: float,
    x: Floats,
    y: Floats,
    slot: Indices,
    pool: int,
    n_drawn: int,
    n_focal: int,
    tables: Any,
    streams: Words,
    estimates: Floats,
) -> bool:
    """Fill in the estimates, which have ``LANES`` to spare, unless some match may be a tie.

    The candidates come first among the arguments and the tables, and then the focal units. A table
    has a row of lanes for each draw. Spare lanes hold earlier draws, or zeros.
    """
    candidates, places, lefts, rights = len(slot_x) - 2, tables[2], tables[3], tables[4]
    drawn, focal, resamples = tables[0], tables[1], len(estimates) - LANES
    for at in range(len(drawn)):
        drawn[at] = focal[at] = 0
    for done in range(0, resamples, LANES):
        lanes = LANES if done + LANES <= resamples else resamples - done
        for arm in range(2):
            state, bound = load(streams[arm ^ pool]), bound_of(len(x) if arm else candidates)
            count, out = (n_focal, focal) if arm else (n_drawn, drawn)
            for lane in range(lanes):
                _, state = draw(state, bound, count, _append, out, U(lane))
            save(streams[arm ^ pool], state)
        for at in range(U(n_focal * LANES)):
            places[at] = slot[focal[at]]
        for at in range(0, n_focal * LANES, 2 * LANES):
            one, two = read(places, at, LANES), read(places, at + LANES, LANES)
            # They start from the sentinels, the slots 0 and ``candidates + 1``.
            least, most, least_two, most_two = (
                one,
                one - (candidates + 1),
                two,
                two - (candidates + 1),
            )
            for other in range(0, n_drawn * LANES, LANES):
                candidate = read(drawn, other, LANES)
                gap, gap_two = (one - 1) - candidate, (two - 1) - candidate
                least, most = where(gap < least, gap, least), where(gap > most, gap, most)
                least_two = where(gap_two < least_two, gap_two, least_two)
                most_two = where(gap_two > most_two, gap_two, most_two)
            write(lefts, at, one - least)
            write(rights, at, one - most)
            write(lefts, at + LANES, two - least_two)
            write(rights, at + LANES, two - most_two)
        for row in range(0, n_focal * LANES, LANES):  # the nearer of the two replaces the left
            for at in range(row, row + LANES, _PART):
                here = gather(x, focal, at, _PART)
                to_left = here - gather(slot_x, lefts, at, _PART)
                lead = to_left - (gather(slot_x, rights, at, _PART) - here)
                if rarely(as_bits(lead > slack) | as_bits(lead < -slack) != _ALL):
                    return False
                left, right = read(lefts, at, _PART), read(rights, at, _PART)
                write(lefts, at, where(lead > 0.0, right, left))
        for lane in range(0, lanes, _PART):
            total = filled(0.0, _PART)
            for at in range(lane, n_focal * LANES, LANES):
                total += gather(y, focal, at, _PART) - gather(slot_y, lefts, at, _PART)
            write(estimates, done + lane, total * ((1 - 2 * pool) / n_focal))
    return True


@inlined
def _append(out: Any, at: Any, unit: Any) -> Any:
    out[at] = unit
    return at + U(LANES)
