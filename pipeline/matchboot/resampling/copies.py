"""Resamples as counts of copies, in groups of 32 that lie side by side."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place, inlined, kernel, settled
from matchboot.compiled.random import U, bound_of, draw, load, new_streams, save
from matchboot.compiled.vectors import filled, read, widen, write
from matchboot.core.arrays import LANES, Bools, Copies, Ints, Words
from matchboot.core.sample import Sample
from matchboot.resampling.base import BATCH, Resamples, equal_sized
from matchboot.resampling.strata import Stratified, Stratum

Listing = Callable[[Bools], Resamples]
"""Lists the units of the chosen resamples of a batch."""

_MOST_EXPECTED = 16  # copies of a unit, at which the chance of overflowing a byte is under 1e-200
_COUNTED = 2 * BATCH  # counts in a batch: being bytes, more of them fit the cache than of indices
_TALLIED = 8  # resamples that are counted together, in little enough memory for the nearest cache


def can_draw_copies(scheme: Stratified, sample: Sample) -> bool:
    """Whether ``draw_copies`` can count a scheme's resamples."""
    fit = all(draws <= _MOST_EXPECTED * units for _, units, draws in scheme.strata(sample))
    return fit and scheme.with_replacement


def draw_copies(
    strata: list[Stratum], count: int, rng: np.random.Generator, *, marked: int = -1
) -> Iterator[tuple[Copies, int, Listing]]:
    """Count what ``Stratified.draw`` would draw with replacement, and store no index.

    Yield batches, each valid until the next is drawn, with its number of resamples and a way to
    list them. The units of the stratum number ``marked`` count once at most, which is quicker.
    """
    units, streams = sum(one.units for one in strata), new_streams(rng, len(strata))
    batch, table = min(LANES * max(_COUNTED // (LANES * units), 1), count), np.array(strata)
    copies = np.empty((-(-batch // LANES), units, LANES), dtype=np.uint8)
    flat, tally = copies.reshape(-1), _new_tally(units)
    for done in range(0, count, batch):
        size = min(batch, count - done)
        listing = partial(_drawn_again, streams.copy(), table, copies.shape)
        _draw_copies(streams, table, marked, size, tally, flat)
        yield copies[: -(-size // LANES)], size, listing


def _drawn_again(
    streams: Words, strata: Ints, shape: tuple[int, ...], is_chosen: Bools
) -> Resamples:
    copies, chosen = np.empty(shape, dtype=np.uint8), np.flatnonzero(is_chosen)
    _draw_copies(streams, strata, -1, int(chosen[-1]) + 1, _new_tally(shape[1]), copies.reshape(-1))
    counts = copies[chosen // LANES, :, chosen % LANES]
    units = np.tile(np.arange(counts.shape[1], dtype=np.uint32), len(counts))
    return equal_sized(units.repeat(counts.ravel()).reshape(len(counts), -1))


def _new_tally(units: int) -> Copies:
    return np.zeros(_TALLIED * units, np.uint8)


@in_place
def _draw_copies(
    streams: Words, strata: Ints, marked: int, count: int, tally: Copies, flat: Copies
) -> None:
    """Count a few resamples in ``tally``, which starts and ends as zeros, and move them over."""
    size = strata[-1, 0] + strata[-1, 1]
    one = settled(np.uint8(1))  # some processors add a variable to memory sooner than a constant
    for stratum in range(len(strata)):
        first, units, draws = strata[stratum, 0], strata[stratum, 1], strata[stratum, 2]
        state, bound = load(streams[stratum]), bound_of(units)
        for row in range(0, (count + LANES - 1) // LANES * LANES, _TALLIED):
            for lane in range(min(_TALLIED, count - row)):
                if stratum == marked:
                    _, state = draw(state, bound, draws, _mark, tally[lane:], 0)
                else:
                    _, state = draw(state, bound, draws, _count, tally[lane:], one)
            at = (row // LANES * size + first) * LANES + row % LANES
            for unit in range(units):
                write(flat, at + unit * LANES, read(tally, unit * _TALLIED, _TALLIED))
            for place in range(units * _TALLIED):
                tally[place] = 0
        save(streams[stratum], state)


@inlined
def _mark(tally: Copies, nothing: int, unit: Any) -> int:
    tally[unit * U(_TALLIED)] = 1
    return nothing


@inlined
def _count(tally: Copies, one: Any, unit: Any) -> Any:
    tally[unit * U(_TALLIED)] += one
    return one


@kernel
def count_copies(units: Any, starts: Ints, n: int) -> tuple[Copies, Bools]:
    """Count the copies in resamples of ``n`` units, and say of each whether all were counted.

    They are not if a byte overflows, or a number is no unit.
    """
    count = len(starts) - 1
    copies = np.zeros(((count + LANES - 1) // LANES, n, LANES), np.uint8)
    fits = np.empty(count, np.bool_)
    flat, sizes = copies.reshape(copies.size), np.empty(LANES, np.uint32)
    for group in range(len(copies)):
        rows = range(group * LANES, min((group + 1) * LANES, count))
        for row in rows:
            first = U(group * n * LANES + row % LANES)
            for at in range(U(starts[row]), U(starts[row + 1])):
                if U(units[at]) < U(n):
                    flat[first + U(units[at]) * U(LANES)] += np.uint8(1)
        size = filled(np.uint32(0), LANES)
        for unit in range(group * n, (group + 1) * n):
            size += widen(read(flat, unit * LANES, LANES), np.uint32)
        write(sizes, 0, size)
        for row in rows:
            fits[row] = sizes[row % LANES] == starts[row + 1] - starts[row]
    return copies, fits
