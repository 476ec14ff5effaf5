"""Small linear systems, sorting and exp, for use inside kernels."""

from typing import Any

import numpy as np

from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats, Ints

U: Any = np.uint64
ALIASED = 1e-10
"""A column is aliased when the columns before it leave less than this share of it unexplained."""


@python_fallback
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


@inlined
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


@inlined
def regress(gram: Floats, moments: Floats, ridge: float) -> int:
    """Turn ``moments`` into coefficients, with a ridge on all but the constant, which comes first.

    ``gram`` becomes its factor. Return the number of aliased columns.
    """
    for term in range(1, len(gram)):
        gram[term, term] += ridge
    aliased = cholesky(gram)
    solve(gram, moments)
    return aliased


@python_fallback
@kernel
def rank_order(keys: Floats) -> Ints:
    """Return the order that sorts ``keys``: in linear time, unless they clump."""
    size = len(keys)
    low, high = np.inf, -np.inf
    for key in keys:
        low, high = min(low, key), max(high, key)
    scale = (2 * size - 1) / (high - low) if high - low > 1e-290 else 0.0
    buckets, starts = np.empty(size, np.uint32), np.zeros(2 * size + 1, np.uint32)
    for item in range(size):
        buckets[item] = np.int32((keys[item] - low) * scale)
    for item in range(size):
        starts[buckets[item]] += 1
    before = 0
    for bucket in range(len(starts)):
        starts[bucket], before = before, before + starts[bucket]
    order, ordered = np.empty(size, np.int64), np.empty(size)
    for item in range(size):
        at = starts[buckets[item]]
        order[at], ordered[at], starts[buckets[item]] = item, keys[item], at + 1
    # An insertion sort finishes the buckets. If that drags, Shell's sort starts from wide gaps.
    if not _insertion_pass(ordered, order, 1, 30 * size):
        gap = size
        while gap > 1:
            gap = max(1, gap * 5 // 11)
            _insertion_pass(ordered, order, gap, size * size)
    return order


@inlined
def _insertion_pass(keys: Floats, order: Ints, gap: int, budget: int) -> bool:
    for end in range(gap, len(order)):
        key, item, at = keys[U(end)], order[U(end)], end
        while at >= gap and keys[U(at - gap)] > key:
            keys[U(at)], order[U(at)] = keys[U(at - gap)], order[U(at - gap)]
            at -= gap
            budget -= 1
        keys[U(at)], order[U(at)] = key, item
        if budget < 0:
            return False
    return True


@python_fallback
@kernel
def quick_exp(value: float) -> float:
    """Return exp on [-40, 40] to 1e-13, in arithmetic that vectorises, as libm's does not."""
    return float(exp_within(min(max(value, -40.0), 40.0)))


@inlined
def exp_within(value: Any) -> Any:
    """Return ``quick_exp`` of a number or an array that lies within its range."""
    small = value * (1 / 128)
    result: Any = 1 / 479001600
    for factorial in (39916800, 3628800, 362880, 40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        result = result * small + 1 / factorial
    for _ in range(7):
        result *= result
    return result
