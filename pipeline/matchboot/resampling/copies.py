"""Resamples as counts of copies, in groups of 32 that lie side by side."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place, inlined, optimization_barrier
from matchboot.compiled.random import U, bound_of, draw, load, new_streams, save
from matchboot.compiled.vectors import as_bits, fetch_ahead, filled, read, widen, write
from matchboot.core.arrays import LANES, Bools, Copies, Indices, Ints, Words
from matchboot.core.sample import Sample
from matchboot.resampling.base import BATCH, Resamples, equal_sized
from matchboot.resampling.strata import Stratified, Stratum

Listing = Callable[[Bools], Resamples]
"""Lists the units of the chosen resamples of a batch."""

_MOST_EXPECTED = 16  # copies of a unit, at which the chance of overflowing a byte is under 1e-200
_COUNTED = 2 * BATCH  # counts in a batch: being bytes, more of them fit the cache than of indices
_TALLIED = 8  # resamples that are counted together, in little enough memory for the nearest cache
_CACHED = 1 << 16  # units beyond which they do not fit, and each resample is counted apart
_CHECKED = 8  # given units whose range is checked at once
_AHEAD = 512  # given units that are on their way from memory while earlier ones are counted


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
    return np.empty(_TALLIED * units, np.uint8)


@in_place
def _draw_copies(
    streams: Words, strata: Ints, marked: int, count: int, tally: Copies, flat: Copies
) -> None:
    """Count a few resamples in ``tally``, and move them over."""
    size = strata[-1, 0] + strata[-1, 1]
    one = optimization_barrier(
        np.uint8(1)
    )  # some processors add a variable to memory sooner than a constant
    for stratum in range(len(strata)):
        first, units = strata[stratum, 0], strata[stratum, 1]
        state, bound = load(streams[stratum]), bound_of(units)
        for row in range(0, (count + LANES - 1) // LANES * LANES, _TALLIED):
            _clear(tally, units * _TALLIED if units <= _CACHED else 0)
            for lane in range(_TALLIED):
                draws = strata[stratum, 2] if row + lane < count else 0
                if units > _CACHED:
                    _clear(tally[lane * units :], units)  # only now, which brings it into the cache
                    _, state = draw(state, bound, draws, _count_apart, tally[lane * units :], one)
                elif stratum == marked:
                    _, state = draw(state, bound, draws, _mark, tally[lane:], 0)
                else:
                    _, state = draw(state, bound, draws, _count, tally[lane:], one)
            at = (row // LANES * size + first) * LANES + row % LANES
            if units > _CACHED:
                most = np.uint8(1 if stratum == marked else 255)
                for unit in range(units):
                    for lane in range(_TALLIED):
                        flat[U(at + unit * LANES + lane)] = min(tally[U(lane * units + unit)], most)
            else:
                for unit in range(units):
                    write(flat, at + unit * LANES, read(tally, unit * _TALLIED, _TALLIED))
        save(streams[stratum], state)


@inlined
def _clear(tally: Copies, count: int) -> None:
    for place in range(count):
        tally[place] = 0


@inlined
def _mark(tally: Copies, nothing: int, unit: Any) -> int:
    tally[unit * U(_TALLIED)] = 1
    return nothing


@inlined
def _count(tally: Copies, one: Any, unit: Any) -> Any:
    tally[unit * U(_TALLIED)] += one
    return one


@inlined
def _count_apart(counts: Copies, one: Any, unit: Any) -> Any:
    counts[unit] += one
    return one


def count_copies(units: Any, starts: Ints, order: Ints) -> tuple[Copies, Bools]:
    """Count each unit's copies, in ``order``, and say of each resample whether all were counted.

    They are not if a byte overflows, or a number is no unit.
    """
    units, count = np.ascontiguousarray(units), len(starts) - 1
    copies = np.empty((-(-count // LANES), len(order), LANES), np.uint8)
    sizes = np.empty(len(copies) * LANES, np.uint32)
    _count_copies(units, starts, order, _new_tally(len(order)), copies, sizes)
    return copies, sizes[:count] == starts[1:] - starts[:-1]


@in_place
def _count_copies(
    units: Any, starts: Ints, order: Ints, tally: Copies, copies: Copies, sizes: Indices
) -> None:
    n, one = len(order), optimization_barrier(np.uint8(1))
    for row in range(0, len(sizes), _TALLIED):
        _clear(tally, len(tally))
        for lane in range(min(_TALLIED, len(starts) - 1 - row)):
            at, stop, own = U(starts[row + lane]), U(starts[row + lane + 1]), tally[lane:]
            while at + U(_CHECKED) <= stop and not as_bits(read(units, at, _CHECKED) >= n):
                fetch_ahead(units, at + U(_AHEAD))
                for step in range(_CHECKED):
                    _count(own, one, U(units[at + U(step)]))
                at += U(_CHECKED)
            while at < stop and U(units[at]) < U(n):
                _count(own, one, U(units[at]))
                at += U(1)
        first, size = row // LANES * n * LANES + row % LANES, filled(np.uint32(0), _TALLIED)
        for place in range(n):
            counts = read(tally, order[place] * _TALLIED, _TALLIED)
            write(copies, first + place * LANES, counts)
            size += widen(counts, np.uint32)
        write(sizes, row, size)
