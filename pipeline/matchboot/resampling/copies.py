"""Resamples as counts of copies, which is the form that ``kernels.lanes`` rematches.

The resample (0, 0, 3) of a sample of four units has the *copies* [2, 0, 0, 1]. Resamples are put in
*groups* of ``LANES`` = 32, and a resample's place in its group is its *lane*. So resample r has
``copies[r // 32, unit, r % 32]`` copies of a unit. One unit's counts in a group are 32 adjacent
bytes, which the processor handles in one instruction. Spare lanes of the last group hold zeros.

Counting straight into that array would jump about in too much memory. So eight resamples at a time
are counted in a *tally*, and their counts are then copied to their lanes. The tally is a flat array
of shape (units, 8). At a quarter of a group's size, it stays in the processor's cache more easily.

``base.Resamples`` defines a *unit*, ``strata`` a *stratum*, and ``compiled.random`` a *stream*.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.instructions import optimization_barrier
from matchboot.compiled.jit import in_place, inlined
from matchboot.compiled.random import bound_of, draw, load_state, new_streams, save_state
from matchboot.compiled.vectors import U, as_bits, fetch_ahead, filled, read, widen, write
from matchboot.core.arrays import LANES, Bools, Copies, Indices, Ints, Words
from matchboot.core.sample import Sample
from matchboot.resampling.base import BATCH, Resamples, equal_sized
from matchboot.resampling.strata import Stratified, Stratum

ListResamples = Callable[[Bools], Resamples]
"""Takes a flag for each resample of a batch, and lists the units of the flagged resamples."""

NO_STRATUM = -1  # as the argument ``marked``, this says that every stratum is counted in full

_MOST_COPIES = 255  # the largest count that a byte holds
# If a unit is expected to have at most this many copies, its byte overflows with a chance < 1e-200.
_MOST_EXPECTED_COPIES = 16
_COUNTS_PER_BATCH = 2 * BATCH  # counts are bytes, so more of them fit the cache than of indices
_TALLY_LANES = 8  # resamples that are counted together
_MOST_CACHED_UNITS = 1 << 16  # the tally of a larger stratum does not fit the cache
_CHECKED_AT_ONCE = 8  # ``_count_copies`` checks the range of this many units in one instruction
_FETCHED_AHEAD = 512  # while counting a unit, the kernel requests the memory this many units ahead

# The columns of a table that has a ``Stratum`` in each row.
_FIRST = 0
_UNITS = 1
_DRAWS = 2


class CountedBatch(NamedTuple):
    """Resamples that were counted as they were drawn."""

    copies: Copies  # shape (groups, units, LANES)
    n_resamples: int
    list_resamples: ListResamples


def can_draw_copies(scheme: Stratified, sample: Sample) -> bool:
    """Whether ``draw_copies`` can count a scheme's resamples."""
    fits_in_bytes = all(
        stratum.draws <= _MOST_EXPECTED_COPIES * stratum.units for stratum in scheme.strata(sample)
    )
    return fits_in_bytes and scheme.with_replacement


def draw_copies(
    strata: list[Stratum], count: int, rng: np.random.Generator, *, marked: int = NO_STRATUM
) -> Iterator[CountedBatch]:
    """Count the resamples that ``Stratified.draw`` would draw with replacement, storing no index.

    Each batch overwrites the one before. A unit of ``strata[marked]`` gets the count 1 however
    often it is drawn, which is quicker, and serves a caller that needs to know only its presence.
    """
    n_units = sum(stratum.units for stratum in strata)
    streams = new_streams(rng, len(strata))
    strata_table = np.array(strata)
    groups_per_batch = max(_COUNTS_PER_BATCH // (LANES * n_units), 1)
    batch_size = min(LANES * groups_per_batch, count)
    copies = np.empty((_n_groups(batch_size), n_units, LANES), dtype=np.uint8)
    flat_copies = copies.reshape(-1)
    tally = _new_tally(n_units)
    for n_done in range(0, count, batch_size):
        n_resamples = min(batch_size, count - n_done)
        list_resamples = partial(_draw_again, streams.copy(), strata_table, copies.shape)
        _draw_copies(streams, strata_table, marked, n_resamples, tally, flat_copies)
        yield CountedBatch(copies[: _n_groups(n_resamples)], n_resamples, list_resamples)


def _draw_again(
    streams: Words, strata: Ints, shape: tuple[int, ...], is_chosen: Bools
) -> Resamples:
    """List the units of the chosen resamples of a batch, by drawing the batch again.

    ``streams`` are as they were before the batch was drawn, and ``shape`` is that of its copies.
    """
    _, n_units, _ = shape
    chosen = np.flatnonzero(is_chosen)
    n_resamples = int(chosen[-1]) + 1
    copies = np.empty(shape, dtype=np.uint8)
    _draw_copies(streams, strata, NO_STRATUM, n_resamples, _new_tally(n_units), copies.reshape(-1))
    counts = copies[chosen // LANES, :, chosen % LANES]  # shape (chosen, units)
    units = np.tile(np.arange(n_units, dtype=np.uint32), len(chosen))
    return equal_sized(units.repeat(counts.ravel()).reshape(len(chosen), -1))


def _n_groups(n_resamples: int) -> int:
    return (n_resamples + LANES - 1) // LANES


def _new_tally(n_units: int) -> Copies:
    return np.empty(_TALLY_LANES * n_units, np.uint8)


@in_place
def _draw_copies(
    streams: Words, strata: Ints, marked: int, count: int, tally: Copies, flat_copies: Copies
) -> None:
    """Draw ``count`` resamples, and write their counts to ``flat_copies``.

    ``streams``, shape (strata, 4), and ``strata``, shape (strata, 3), have a row for each stratum.
    For a stratum of more than ``_MOST_CACHED_UNITS``, the tally has the shape (8, units) and not
    (units, 8), so that the counts of the one resample that is being drawn lie together.
    """
    sample_size = strata[-1, _FIRST] + strata[-1, _UNITS]
    # Some processors add a variable to memory faster than a constant. The barrier hides from the
    # compiler that the increment is the constant 1.
    increment = optimization_barrier(np.uint8(1))
    for stratum in range(len(strata)):
        first_unit = strata[stratum, _FIRST]
        n_units = strata[stratum, _UNITS]
        state = load_state(streams[stratum])
        bound = bound_of(n_units)
        for first_resample in range(0, (count + LANES - 1) // LANES * LANES, _TALLY_LANES):
            # Draw eight resamples into the tally.
            _clear(tally, n_units * _TALLY_LANES if n_units <= _MOST_CACHED_UNITS else 0)
            for lane in range(_TALLY_LANES):
                n_draws = strata[stratum, _DRAWS] if first_resample + lane < count else 0
                if n_units > _MOST_CACHED_UNITS:
                    counts = tally[lane * n_units :]
                    _clear(counts, n_units)  # only now, which brings the counts into the cache
                    _, state = draw(state, bound, n_draws, _count_apart, counts, increment)
                elif stratum == marked:
                    _, state = draw(state, bound, n_draws, _mark, tally[lane:], 0)
                else:
                    _, state = draw(state, bound, n_draws, _count, tally[lane:], increment)

            # Move the tally to the lanes of those resamples.
            group = first_resample // LANES
            start = (group * sample_size + first_unit) * LANES + first_resample % LANES
            if n_units > _MOST_CACHED_UNITS:
                cap = np.uint8(1 if stratum == marked else _MOST_COPIES)
                for unit in range(n_units):
                    for lane in range(_TALLY_LANES):
                        n_copies = min(tally[U(lane * n_units + unit)], cap)
                        flat_copies[U(start + unit * LANES + lane)] = n_copies
            else:
                for unit in range(n_units):
                    unit_copies = read(tally, unit * _TALLY_LANES, _TALLY_LANES)
                    write(flat_copies, start + unit * LANES, unit_copies)
        save_state(streams[stratum], state)


@inlined
def _clear(tally: Copies, count: int) -> None:
    for place in range(count):
        tally[place] = 0


# The next three functions are what ``draw`` does with each unit that it draws.


@inlined
def _mark(tally: Copies, unused: int, unit: Any) -> int:
    tally[unit * U(_TALLY_LANES)] = 1
    return unused


@inlined
def _count(tally: Copies, increment: Any, unit: Any) -> Any:
    tally[unit * U(_TALLY_LANES)] += increment
    return increment


@inlined
def _count_apart(counts: Copies, increment: Any, unit: Any) -> Any:
    counts[unit] += increment
    return increment


def count_copies(units: Any, starts: Ints, order: Ints) -> tuple[Copies, Bools]:
    """Count the copies in resamples that lie end to end, as in ``Resamples``.

    ``order`` is a permutation of ``range(n)``. Return the copies, shape (groups, n, LANES), in
    which ``copies[:, i]`` counts how often the number ``order[i]`` occurs. So ``units`` may hold
    the sample's row numbers, if ``order`` is the fit's order.

    Also return whether each resample was counted in full. It was not if a count overflowed its
    byte, or if the resample holds a number outside ``range(n)``.
    """
    units = np.ascontiguousarray(units)
    n_resamples = len(starts) - 1
    copies = np.empty((_n_groups(n_resamples), len(order), LANES), np.uint8)
    counted_sizes = np.empty(len(copies) * LANES, np.uint32)
    _count_copies(units, starts, order, _new_tally(len(order)), copies, counted_sizes)
    true_sizes = starts[1:] - starts[:-1]
    return copies, counted_sizes[:n_resamples] == true_sizes


@in_place
def _count_copies(
    units: Any, starts: Ints, order: Ints, tally: Copies, copies: Copies, counted_sizes: Indices
) -> None:
    """Fill in ``copies``, and write each resample's sum of its copies to ``counted_sizes``.

    The counting of a resample stops at the first number that is out of range. The comparisons are
    unsigned, so a negative number counts as too large.
    """
    n_units = len(order)
    increment = optimization_barrier(np.uint8(1))  # see ``_draw_copies``
    for first_resample in range(0, len(counted_sizes), _TALLY_LANES):
        _clear(tally, len(tally))
        for lane in range(min(_TALLY_LANES, len(starts) - 1 - first_resample)):
            place = U(starts[first_resample + lane])
            stop = U(starts[first_resample + lane + 1])
            lane_tally = tally[lane:]
            while place + U(_CHECKED_AT_ONCE) <= stop:
                if as_bits(read(units, place, _CHECKED_AT_ONCE) >= n_units):
                    break
                fetch_ahead(units, place + U(_FETCHED_AHEAD))
                for step in range(_CHECKED_AT_ONCE):
                    _count(lane_tally, increment, U(units[place + U(step)]))
                place += U(_CHECKED_AT_ONCE)
            while place < stop and U(units[place]) < U(n_units):
                _count(lane_tally, increment, U(units[place]))
                place += U(1)

        # Move the tally to the lanes of those resamples.
        start = first_resample // LANES * n_units * LANES + first_resample % LANES
        sizes = filled(np.uint32(0), _TALLY_LANES)
        for unit in range(n_units):
            unit_copies = read(tally, order[unit] * _TALLY_LANES, _TALLY_LANES)
            write(copies, start + unit * LANES, unit_copies)
            sizes += widen(unit_copies, np.uint32)
        write(counted_sizes, first_resample, sizes)
