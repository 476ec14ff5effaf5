"""Small resamples by arm on one covariate, drawn and matched 32 at a time.

Every focal unit is compared with every candidate, by their places on the line as 16-bit integers.
In arithmetic that wraps around, the least of ``place - candidate`` belongs to the next candidate on
the left, and the greatest to the next on the right.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import either, inlined, kernel, subroutine
from matchboot.compiled.random import U, bound_of, draw, load, new_streams, save
from matchboot.compiled.vectors import Vector, aligned, read, where, write
from matchboot.core.arrays import LANES, Floats, Words
from matchboot.matching.base import Fit
from matchboot.matching.fast.one_covariate import OneCovariate
from matchboot.matching.line import Line
from matchboot.matching.repeat import Repeats, Request
from matchboot.resampling.strata import ByArm

_MOST_COMPARISONS = 80  # for each unit of a resample; beyond that, marking is quicker
_MOST_PLACES = 65_000


class SmallResamples(OneCovariate):
    """Draws inside its kernel. If a unit lies midway between two candidates, it starts again."""

    rank = 5

    @staticmethod
    def applies(fit: Fit, request: Request) -> bool:
        scheme, n = request.scheme, fit.sample.n
        if not isinstance(scheme, ByArm) or not scheme.with_replacement or n > _MOST_PLACES:
            return False
        size, pairs = scheme.size, scheme.n_control * scheme.n_treated
        is_small = 0 < pairs <= _MOST_COMPARISONS * size and size < n
        return is_small and OneCovariate.applies(fit, request)

    def run(self, count: int) -> Repeats:
        line, scheme, streams = self.fit.line, self.request.scheme, new_streams(self.rng, 2)
        assert isinstance(scheme, ByArm)
        assert line is not None
        estimates = _draw_and_match(
            line, streams.copy(), (scheme.n_control, scheme.n_treated), count
        )
        if len(estimates):
            return Repeats(estimates)
        return self.on_all(scheme.draw_from(streams, scheme.strata(self.fit.sample), count), count)


@kernel
def _draw_and_match(line: Line, streams: Words, draws: tuple[int, int], count: int) -> Floats:
    """Return the estimates, or none if some match may be a tie."""
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    candidates, n_drawn, n_focal = len(slot_x) - 2, draws[pool], draws[1 - pool]
    first, last = (0, offset) if pool else (candidates, len(x))
    x, y, slot = x[first:last], y[first:last], slot[first:last]
    size = (n_focal + 1) * LANES  # the focal units are taken two at a time
    focal, places, drawn = _zeros(size), _zeros(size), _zeros(n_drawn * LANES)
    lefts, rights = _zeros(size), _zeros(size)
    bounds, estimates = (bound_of(candidates), bound_of(last - first)), np.empty(count)
    for done in range(0, count, LANES):
        lanes = min(LANES, count - done)
        _draw_lanes(streams[pool], bounds[0], n_drawn, lanes, drawn)
        _draw_lanes(streams[1 - pool], bounds[1], n_focal, lanes, focal)
        for at in range(size):
            places[at] = slot[focal[at]]
        for at in range(0, n_focal * LANES, 2 * LANES):
            one, two = read(places, at, LANES) - 1, read(places, at + LANES, LANES) - 1
            # They start from the sentinels, which stand for the candidates -1 and ``candidates``.
            gaps, more = (one + 1, one - candidates), (two + 1, two - candidates)
            for other in range(0, n_drawn * LANES, LANES):
                candidate = read(drawn, other, LANES)
                gaps, more = _extremes(gaps, one - candidate), _extremes(more, two - candidate)
            write(lefts, at, one + 1 - gaps[0])
            write(rights, at, one + 1 - gaps[1])
            write(lefts, at + LANES, two + 1 - more[0])
            write(rights, at + LANES, two + 1 - more[1])
        for lane in range(lanes):
            total, margin = 0.0, np.inf
            for row in range(n_focal):
                at = U(row * LANES + lane)
                unit, left, right = U(focal[at]), U(lefts[at]), U(rights[at])
                lead = (x[unit] - slot_x[left]) - (slot_x[right] - x[unit])
                total += y[unit] - slot_y[either(lead > 0, right, left)]
                margin = min(margin, abs(lead))
            if not margin > slack:
                return estimates[:0]
            estimates[done + lane] = (1 - 2 * pool) * total / n_focal
    return estimates


@subroutine
def _zeros(size: int) -> Any:
    room = aligned(size // 4)
    for at in range(len(room)):
        room[at] = 0.0
    return room.view(np.uint16)


@subroutine
def _draw_lanes(stream: Words, bound: Any, draws: int, lanes: int, out: Any) -> None:
    state = load(stream)
    for lane in range(lanes):
        _, state = draw(state, bound, draws, _append, out, U(lane))
    save(stream, state)


@inlined
def _append(out: Any, at: Any, unit: Any) -> Any:
    out[at] = unit
    return at + U(LANES)


@inlined
def _extremes(so_far: tuple[Vector, Vector], gap: Vector) -> tuple[Vector, Vector]:
    least, greatest = so_far
    return where(gap < least, gap, least), where(gap > greatest, gap, greatest)
