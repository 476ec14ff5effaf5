"""Small resamples by arm on one covariate, drawn and matched 32 at a time.

Each of the 32 resamples has one *lane* of the processor's vectors (see ``compiled.vectors``). The
resamples are so small that it is quickest to compare every focal unit with every drawn candidate.
What is compared is not their coordinates but their slots (see ``kernels.line``), as 16-bit
integers, of which one instruction handles many. The docstring of the package ``kernels`` defines
the other terms.

The *gap* is the focal unit's slot less the candidate's. It is unsigned, so a negative gap wraps
around to a huge one. The least gap then belongs to the next candidate on the left, and the greatest
to the next on the right. For a focal unit with the slot 5::

    candidate's slot      2      4       7       9
    gap                   3      1   65534   65532

The least gap gives the slot 5 - 1 = 4, and the greatest gives 5 - 65534 = 7, wrapping again. Only
for these two are the distances computed.

The kernels work in five *tables* of 16-bit integers. Each is flat, of shape (draws, LANES), so the
lanes of draw d start at ``d * LANES``:

- ``drawn_candidates`` and ``drawn_focal``: the drawn units, counted from the first of their arm.
- ``focal_slots``: the slot of each drawn focal unit.
- ``left_slots`` and ``right_slots``: the slots of the drawn candidates on either side of it.
"""

from functools import lru_cache
from threading import get_ident
from typing import Any

import numpy as np

from matchboot.compiled.instructions import rarely
from matchboot.compiled.jit import in_place, inlined
from matchboot.compiled.random import bound_of, draw, load_state, new_streams, save_state
from matchboot.compiled.vectors import U, aligned, as_bits, filled, gather, read, where, write
from matchboot.core.arrays import LANES, Floats, Indices, Words
from matchboot.estimators.fast.one_covariate import OneCovariate
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.kernels.line import N_SENTINELS
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleRequest
from matchboot.resampling.strata import ByArm

# If a resample needs more comparisons than this for each of its units, ``OneCovariate`` is quicker.
_MOST_COMPARISONS = 80
_MOST_UNITS = 65_000  # so that every slot fits in 16 bits
_N_TABLES = 5
_ENTRIES_PER_FLOAT = 4  # a table's entries have 16 bits, and a float has 64
_FLOAT_LANES = 8  # lanes whose floats are handled together
_ALL_FLOAT_LANES = U((1 << _FLOAT_LANES) - 1)  # ``as_bits`` of a comparison that holds in all


class SmallResamples(OneCovariate):
    """Draws the resamples and matches them in one kernel.

    If a unit of any resample lies midway between two candidates, the kernel gives up. All of the
    resamples are then drawn again from the same streams, and ``OneCovariate`` matches them.
    """

    rank = 5

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        scheme = request.scheme
        if not isinstance(scheme, ByArm) or not scheme.with_replacement:
            return False
        if not scheme.size < fit.sample.n <= _MOST_UNITS:
            return False
        n_comparisons = scheme.n_control * scheme.n_treated
        if not 0 < n_comparisons <= _MOST_COMPARISONS * scheme.size:
            return False
        return OneCovariate.applies(fit, request)

    def __init__(self, fit: NearestFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        assert isinstance(request.scheme, ByArm)
        assert fit.line is not None
        self._scheme = request.scheme
        self._line = fit.line

    def run(self, count: int) -> Repeats:
        scheme = self._scheme
        line = self._line
        if line.pool == 0:
            focal = slice(len(line.slot_x) - N_SENTINELS, None)
        else:
            focal = slice(0, line.offset)
        draws_of_arm = (scheme.n_control, scheme.n_treated)
        n_rows = max(draws_of_arm) + 1  # with a spare, as focal units are taken two at a time
        streams = new_streams(self.rng, 2)
        estimates = np.empty(count + LANES)
        is_free_of_ties = _draw_and_match(
            line.slot_x,
            line.slot_y,
            line.slack,
            line.x[focal],
            line.y[focal],
            line.slot[focal],
            line.pool,
            draws_of_arm[line.pool],
            draws_of_arm[1 - line.pool],
            _scratch_tables(n_rows, get_ident()),
            streams.copy(),
            estimates,
        )
        if is_free_of_ties:
            return Repeats(estimates[:count])
        batches = scheme.draw_from(streams, scheme.strata(self.fit.sample), count)
        return self.on_all(batches, count)


@lru_cache(maxsize=64)
def _scratch_tables(n_rows: int, _thread: int) -> Any:
    """Return room for the tables. ``_thread`` is in the cache's key, so each thread has its own."""
    room = aligned(_N_TABLES * n_rows * LANES // _ENTRIES_PER_FLOAT)
    return room.view(np.uint16).reshape(_N_TABLES, -1)


@in_place
def _draw_and_match(
    slot_x: Floats,
    slot_y: Floats,
    slack: float,
    focal_x: Floats,
    focal_y: Floats,
    slot_of_focal: Indices,
    pool: int,
    n_pool_draws: int,
    n_focal_draws: int,
    tables: Any,
    streams: Words,
    estimates: Floats,
) -> bool:
    """Fill in the estimates, and return True. Stop and return False if some match may be a tie.

    The arguments up to ``pool`` are fields of ``PointsOnLine``. ``focal_x``, ``focal_y`` and
    ``slot_of_focal`` are its ``x``, ``y`` and ``slot`` for the focal arm only. ``streams`` has a
    row for each arm. ``estimates`` has a place for each resample, and ``LANES`` more.

    The last 32 lanes may have fewer than 32 resamples. The spare lanes of the tables then hold
    earlier draws or zeros, which are valid units, and their estimates are ignored.
    """
    drawn_candidates = tables[0]
    drawn_focal = tables[1]
    focal_slots = tables[2]
    left_slots = tables[3]
    right_slots = tables[4]
    n_candidates = len(slot_x) - N_SENTINELS
    n_resamples = len(estimates) - LANES
    focal_end = n_focal_draws * LANES  # of the part of a table that the focal units fill
    for place in range(len(drawn_candidates)):
        drawn_candidates[place] = 0
        drawn_focal[place] = 0

    for n_done in range(0, n_resamples, LANES):
        n_lanes = LANES if n_done + LANES <= n_resamples else n_resamples - n_done

        # Draw the candidates, and then the focal units. This is a loop so that ``draw``, which is
        # inlined, is compiled only once.
        for turn in range(2):
            if turn == 0:
                arm = pool
                n_units = n_candidates
                n_draws = n_pool_draws
                table = drawn_candidates
            else:
                arm = 1 - pool
                n_units = len(focal_x)
                n_draws = n_focal_draws
                table = drawn_focal
            state = load_state(streams[arm])
            bound = bound_of(n_units)
            for lane in range(n_lanes):
                _, state = draw(state, bound, n_draws, _append_to_lane, table, U(lane))
            save_state(streams[arm], state)

        for entry in range(U(focal_end)):
            focal_slots[entry] = slot_of_focal[drawn_focal[entry]]
        for start in range(0, focal_end, 2 * LANES):
            _find_both_sides(
                focal_slots,
                start,
                drawn_candidates,
                n_pool_draws,
                n_candidates + 1,
                left_slots,
                right_slots,
            )

        # The nearer of the two sides is the match, and replaces the entry of ``left_slots``.
        for row_start in range(0, focal_end, LANES):
            for start in range(row_start, row_start + LANES, _FLOAT_LANES):
                x = gather(focal_x, drawn_focal, start, _FLOAT_LANES)
                to_left = x - gather(slot_x, left_slots, start, _FLOAT_LANES)
                to_right = gather(slot_x, right_slots, start, _FLOAT_LANES) - x
                lead = to_left - to_right
                clear_lanes = as_bits(lead > slack) | as_bits(lead < -slack)
                if rarely(clear_lanes != _ALL_FLOAT_LANES):
                    return False
                left = read(left_slots, start, _FLOAT_LANES)
                right = read(right_slots, start, _FLOAT_LANES)
                write(left_slots, start, where(lead > 0.0, right, left))

        # Average the matched differences.
        sign = 1 - 2 * pool
        for lane in range(0, n_lanes, _FLOAT_LANES):
            total = filled(0.0, _FLOAT_LANES)
            for start in range(lane, focal_end, LANES):
                y = gather(focal_y, drawn_focal, start, _FLOAT_LANES)
                total += y - gather(slot_y, left_slots, start, _FLOAT_LANES)
            write(estimates, n_done + lane, total * (sign / n_focal_draws))
    return True


@inlined
def _find_both_sides(
    focal_slots: Any,
    start: int,
    drawn_candidates: Any,
    n_pool_draws: int,
    last_slot: int,
    left_slots: Any,
    right_slots: Any,
) -> None:
    """Find the next candidate on each side of two focal draws, a and b, in all lanes.

    Their lanes begin at ``start``. Taking two at a time halves the reading of the candidates.
    """
    slot_a = read(focal_slots, start, LANES)
    slot_b = read(focal_slots, start + LANES, LANES)
    # The search begins with the gaps to the sentinels, which have the slots 0 and ``last_slot``.
    least_a = slot_a
    least_b = slot_b
    greatest_a = slot_a - last_slot
    greatest_b = slot_b - last_slot
    for candidate_start in range(0, n_pool_draws * LANES, LANES):
        candidate = read(drawn_candidates, candidate_start, LANES)  # its slot is candidate + 1
        gap_a = (slot_a - 1) - candidate
        gap_b = (slot_b - 1) - candidate
        least_a = where(gap_a < least_a, gap_a, least_a)
        greatest_a = where(gap_a > greatest_a, gap_a, greatest_a)
        least_b = where(gap_b < least_b, gap_b, least_b)
        greatest_b = where(gap_b > greatest_b, gap_b, greatest_b)
    write(left_slots, start, slot_a - least_a)
    write(right_slots, start, slot_a - greatest_a)
    write(left_slots, start + LANES, slot_b - least_b)
    write(right_slots, start + LANES, slot_b - greatest_b)


@inlined
def _append_to_lane(table: Any, place: Any, unit: Any) -> Any:
    """Store a drawn unit, and return the place of the same lane in the next row."""
    table[place] = unit
    return place + U(LANES)
