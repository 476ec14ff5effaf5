"""Finding the nearest points by measuring every distance, which pays in many dimensions.

A *point* is a row of the coordinates ``z``. Each *focal* point seeks its nearest among the
candidates, which are the points of the *pool*.

The candidates are laid out in *strips* of ``LANES`` points, so that one vector operation handles a
whole strip. A *lane* is one position in a strip. The strips are taken in *blocks* that fit in the
processor's L1 cache, and all focal points pass over one block before the next is read. Each focal
point keeps a sorted list of its nearest candidates so far.

Indices are cast to ``uint64`` so that numba does not test them for being negative.
"""

from typing import Any

import numpy as np

from matchboot.compiled.instructions import bit_count
from matchboot.compiled.jit import kernel
from matchboot.compiled.vectors import aligned, as_bits, filled, multiply_add, read, write
from matchboot.core.arrays import LANES, Floats, Ints

_BLOCK_COORDINATES = 3_000  # the numbers in one block, which is about what the L1 cache holds
# With fewer axes or fewer candidates than these, a tree is always used.
_FEWEST_AXES = 8
_FEWEST_CANDIDATES = 3_000
# The pool's dimension is estimated from about this many points, with this many neighbours each.
_PROBE_POINTS = 24
_PROBE_NEIGHBORS = 12
_BREAK_EVEN_VISITS = 500  # brute force is chosen if the pool is smaller than this times 2^dimension

uint64: Any = np.uint64


def beats_a_tree(z: Floats, pool: Ints) -> bool:
    """Whether the candidates fill so many dimensions that a k-d tree would rule out few of them.

    Let T_j be a point's distance to its j-th nearest neighbour, and T_k the last of those measured.
    The mean of log(T_k / T_j) estimates one over the dimension that the points really fill (Levina
    and Bickel 2004).
    """
    if z.shape[1] < _FEWEST_AXES or len(pool) < _FEWEST_CANDIDATES:
        return False
    probes = pool[:: len(pool) // _PROBE_POINTS].copy()
    _, distances = nearest_by_brute_force(z, probes, pool, _PROBE_NEIGHBORS)
    # A probe's nearest point is itself. The tiny term keeps the logarithms finite.
    distances = distances[:, 1:] + 1e-300
    inverse_dimension = np.log(distances[:, -1:] / distances[:, :-1]).mean()
    return bool(inverse_dimension * np.log2(len(pool) / _BREAK_EVEN_VISITS) < 1)


@kernel
def nearest_by_brute_force(z: Floats, focal: Ints, pool: Ints, length: int) -> tuple[Ints, Floats]:
    """Return the ``length`` nearest pool points of each focal point, and their distances.

    Both results have a row for each focal point, with the nearest first. If the pool is too small,
    a row is padded with infinite distances.
    """
    n_axes = z.shape[1]
    n_strips = (len(pool) + LANES - 1) // LANES
    # Each strip takes candidates from all over the sorted pool, so that the lists settle early.
    strips = aligned(n_strips * n_axes * LANES)
    for strip in range(n_strips):
        for axis in range(n_axes):
            for lane in range(LANES):
                position = lane * n_strips + strip
                coordinate = z[pool[position], axis] if position < len(pool) else np.inf
                strips[(strip * n_axes + axis) * LANES + lane] = coordinate

    points = np.empty((len(focal), length), np.int64)
    distances = np.empty((len(focal), length))  # these are squared until the last step
    for row in range(len(focal)):
        for rank in range(length):
            points[row, rank] = pool[-1]
            distances[row, rank] = np.inf

    lane_squares = aligned(LANES)
    last = uint64(length - 1)
    block_size = _BLOCK_COORDINATES // (n_axes * LANES) + 1  # in strips
    n_blocks = (n_strips + block_size - 1) // block_size
    for turn in range(n_blocks * len(focal)):
        block, row = divmod(turn, len(focal))
        for strip in range(block * block_size, min(block * block_size + block_size, n_strips)):
            squares = filled(0.0, LANES)
            for axis in range(n_axes):
                coordinates = read(strips, (strip * n_axes + axis) * LANES, LANES)
                gaps = coordinates - z[uint64(focal[row]), axis]
                squares = multiply_add(gaps, gaps, squares)
            write(lane_squares, 0, squares)

            # Insert the candidates that beat the last of the list. Each has a bit in this word.
            nearer_bits = as_bits(squares < distances[row, last])
            while nearer_bits:
                nearer_lane = bit_count(~nearer_bits & (nearer_bits - uint64(1)))  # the lowest bit
                nearer_bits &= nearer_bits - uint64(1)  # clear that bit
                square = lane_squares[nearer_lane]
                if square >= distances[row, last]:  # an earlier lane has improved the list
                    continue
                slot = last
                while slot and distances[row, slot - uint64(1)] > square:
                    points[row, slot] = points[row, slot - uint64(1)]
                    distances[row, slot] = distances[row, slot - uint64(1)]
                    slot -= uint64(1)
                points[row, slot] = pool[nearer_lane * uint64(n_strips) + uint64(strip)]
                distances[row, slot] = square

    for row in range(len(focal)):
        for rank in range(length):
            distances[row, rank] = np.sqrt(distances[row, rank])
    return points, distances
