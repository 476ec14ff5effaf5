"""Nearest points by measuring every distance, for few candidates or many dimensions."""

from typing import Any

import numpy as np

from matchboot.compiled.jit import bit_count, kernel
from matchboot.compiled.vectors import aligned, as_bits, filled, multiply_add, read, write
from matchboot.core.arrays import LANES, Floats, Ints

_CACHED = 3_000  # coordinates of candidates, which stay in the nearest cache while all points pass
_FEWEST_AXES, _FEWEST_CANDIDATES, _TRIED = 8, 3_000, 24

U: Any = np.uint64


def beats_a_tree(z: Floats, pool: Ints) -> bool:
    """Whether the candidates fill so many dimensions that a tree would visit much of itself.

    That number follows from how distances grow among near neighbours (Levina and Bickel 2004).
    """
    if z.shape[1] < _FEWEST_AXES or len(pool) < _FEWEST_CANDIDATES:
        return False
    near = by_comparing(z, pool[:: len(pool) // _TRIED].copy(), pool, 12)[1][:, 1:] + 1e-300
    growth = np.log(near[:, -1:] / near[:, :-1]).mean()
    return bool(growth * np.log2(len(pool) / 500) < 1)


@kernel
def by_comparing(z: Floats, focal: Ints, pool: Ints, length: int) -> tuple[Ints, Floats]:
    """Measure the distance to every candidate, and insert those that beat the last of the list."""
    axes, strips = z.shape[1], (len(pool) + LANES - 1) // LANES
    # Each strip takes candidates from all over the sorted pool, so that the list settles early.
    table, squares = aligned(strips * axes * LANES), aligned(LANES)
    for strip in range(strips):
        for axis in range(axes):
            for lane in range(LANES):
                place = lane * strips + strip
                value = z[pool[place], axis] if place < len(pool) else np.inf
                table[(strip * axes + axis) * LANES + lane] = value
    points, distances = np.empty((len(focal), length), np.int64), np.empty((len(focal), length))
    last = U(length - 1)
    step = _CACHED // (axes * LANES) + 1
    for row in range(len(focal)):
        for rank in range(length):
            points[row, rank], distances[row, rank] = pool[-1], np.inf
    for turn in range((strips + step - 1) // step * len(focal)):
        block, row = divmod(turn, len(focal))
        for strip in range(block * step, min(block * step + step, strips)):
            square = filled(0.0, LANES)
            for axis in range(axes):
                gap = read(table, (strip * axes + axis) * LANES, LANES) - z[U(focal[row]), axis]
                square = multiply_add(gap, gap, square)
            write(squares, 0, square)
            nearer = as_bits(square < distances[row, last])
            while nearer:
                first = bit_count(~nearer & (nearer - U(1)))  # the lowest bit that is set
                nearer &= nearer - U(1)
                value, at = squares[first], last
                if value >= distances[row, last]:
                    continue
                while at and distances[row, at - U(1)] > value:
                    points[row, at] = points[row, at - U(1)]
                    distances[row, at] = distances[row, at - U(1)]
                    at -= U(1)
                points[row, at], distances[row, at] = pool[first * U(strips) + U(strip)], value
    for row in range(len(focal)):
        for rank in range(length):
            distances[row, rank] = np.sqrt(distances[row, rank])
    return points, distances
