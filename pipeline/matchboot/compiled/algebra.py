"""Small linear systems, sorting and exp, for use inside kernels."""

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats, Ints

ALIASED = 1e-10
"""A column is aliased when the columns before it leave less than this share of it unexplained."""


@kernel
def cholesky(gram: Floats) -> int:
    """Factor the lower triangle in place. Aliased columns become 0; return their number."""
    aliased = 0
    for column in range(len(gram)):
        whole = gram[column, column]
        for row in range(column, len(gram)):
            for inner in range(column):
                gram[row, column] -= gram[row, inner] * gram[column, inner]
        scale = 0.0
        if gram[column, column] > ALIASED * whole:
            scale = 1 / np.sqrt(gram[column, column])
        else:
            aliased += 1
        for row in range(column, len(gram)):
            gram[row, column] *= scale
    return aliased


@kernel
def solve(factor: Floats, vector: Floats) -> None:
    """Solve in place with the factor from ``cholesky``. Aliased columns get 0."""
    size = len(vector)
    for row in range(size):
        for column in range(row):
            vector[row] -= factor[row, column] * vector[column]
        vector[row] = vector[row] / factor[row, row] if factor[row, row] else 0.0
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= factor[column, row] * vector[column]
        vector[row] = vector[row] / factor[row, row] if factor[row, row] else 0.0


@kernel
def rank_order(keys: Floats) -> Ints:
    """Return the order that sorts ``keys``: in linear time, unless they clump."""
    size = len(keys)
    order = np.empty(size, np.int64)
    low, high = np.inf, -np.inf
    for key in keys:
        low, high = min(low, key), max(high, key)
    scale = (2 * size - 1) / (high - low) if high - low > 1e-290 else 0.0
    starts = np.zeros(2 * size + 1, np.int64)
    for key in keys:
        starts[int((key - low) * scale) + 1] += 1
    for bucket in range(2 * size):
        starts[bucket + 1] += starts[bucket]
    for item in range(size):
        bucket = int((keys[item] - low) * scale)
        order[starts[bucket]] = item
        starts[bucket] += 1
    # An insertion sort finishes the buckets. If that drags, Shell's sort starts from wide gaps.
    if not _insertion_pass(keys, order, 1, 30 * size):
        gap = size
        while gap > 1:
            gap = max(1, gap * 5 // 11)
            _insertion_pass(keys, order, gap, size * size)
    return order


@kernel
def _insertion_pass(keys: Floats, order: Ints, gap: int, budget: int) -> bool:
    for end in range(gap, len(order)):
        item, at = order[end], end
        while at >= gap and keys[order[at - gap]] > keys[item]:
            order[at] = order[at - gap]
            at -= gap
            budget -= 1
        order[at] = item
        if budget < 0:
            return False
    return True


@kernel
def quick_exp(value: float) -> float:
    """Return exp on [-40, 40] to 1e-13, in arithmetic that vectorises, as libm's does not."""
    small = min(max(value, -40.0), 40.0) * (1 / 128)
    result = 1 / 479001600
    for factorial in (39916800, 3628800, 362880, 40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        result = result * small + 1 / factorial
    for _ in range(7):
        result *= result
    return result
