"""Small linear systems, sorting and exp, for use inside kernels.

These are written out as loops because a kernel calls them once for each resample, on inputs so
small that a call to LAPACK or NumPy would cost more than the work.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.compiled.vectors import U
from matchboot.core.arrays import Floats, Ints

ALIASED = 1e-10
"""A column is *aliased*, or collinear with the columns before it, when they leave no more than this
share of its sum of squares unexplained."""

_SMALLEST_RANGE = 1e-290  # dividing by a smaller range of the sort's keys could overflow
_MOVES_PER_KEY = 30  # an insertion sort is given up if it needs more moves than this on average
_EXP_LIMIT = 40.0  # ``quick_exp`` clips its argument to plus or minus this
_SQUARINGS = 7
_SHRINKAGE = 1 / 2**_SQUARINGS
_FACTORIAL_OF_12 = 479001600
_FACTORIALS_FROM_11_TO_0 = (39916800, 3628800, 362880, 40320, 5040, 720, 120, 24, 6, 2, 1, 1)


@python_fallback
@kernel
def cholesky(gram: Floats) -> int:
    """Replace the lower triangle of G, shape (k, k), with the factor L for which G = L L'.

    The upper triangle is neither read nor written. A column that is aliased (see ``ALIASED``)
    becomes 0 in L. Return the number of such columns.
    """
    n_aliased = 0
    for column in range(len(gram)):
        sum_of_squares = gram[column, column]
        for row in range(column, len(gram)):
            for inner in range(column):
                gram[row, column] -= gram[row, inner] * gram[column, inner]
        scale = 0.0
        if gram[column, column] > ALIASED * sum_of_squares:
            scale = 1 / np.sqrt(gram[column, column])
        else:
            n_aliased += 1
        for row in range(column, len(gram)):
            gram[row, column] *= scale
    return n_aliased


@inlined
def solve(factor: Floats, vector: Floats) -> None:
    """Replace v, shape (k,), with the solution b of L L' b = v, where L is from ``cholesky``.

    The elements of b that belong to aliased columns are 0.
    """
    size = len(vector)
    for row in range(size):  # forward substitution, with L
        for column in range(row):
            vector[row] -= factor[row, column] * vector[column]
        vector[row] = vector[row] / factor[row, row] if factor[row, row] else 0.0
    for row in range(size - 1, -1, -1):  # back substitution, with L'
        for column in range(row + 1, size):
            vector[row] -= factor[column, row] * vector[column]
        vector[row] = vector[row] / factor[row, row] if factor[row, row] else 0.0


@inlined
def regress(gram: Floats, moments: Floats, ridge: float) -> int:
    """Solve the normal equations (X'X + ridge * D) b = X'y in place.

    ``gram`` is X'X, shape (k, k), and becomes the Cholesky factor. ``moments`` is X'y, shape (k,),
    and becomes b. D is the identity with a 0 in its first place, because the first column of X is
    the constant, which is not penalised. Return the number of aliased columns.
    """
    for term in range(1, len(gram)):
        gram[term, term] += ridge
    n_aliased = cholesky(gram)
    solve(gram, moments)
    return n_aliased


@python_fallback
@kernel
def rank_order(keys: Floats) -> Ints:
    """Return the order that sorts ``keys``, as ``np.argsort`` does.

    The range of the n keys is cut into 2n equal buckets. Putting the keys in the order of their
    buckets nearly sorts them, and an insertion sort does the rest. That takes linear time unless
    many keys share a bucket, in which case Shell's sort takes over.
    """
    size = len(keys)
    lowest = np.inf
    highest = -np.inf
    for key in keys:
        lowest = min(lowest, key)
        highest = max(highest, key)
    scale = 0.0
    if highest - lowest > _SMALLEST_RANGE:
        scale = (2 * size - 1) / (highest - lowest)

    # Count the keys in each bucket, and then turn the counts into the buckets' first places.
    buckets = np.empty(size, np.uint32)
    next_place = np.zeros(2 * size + 1, np.uint32)
    for item in range(size):
        buckets[item] = np.int32((keys[item] - lowest) * scale)
    for item in range(size):
        next_place[buckets[item]] += 1
    n_before = 0
    for bucket in range(len(next_place)):
        n_in_bucket = next_place[bucket]
        next_place[bucket] = n_before
        n_before = n_before + n_in_bucket

    order = np.empty(size, np.int64)
    ordered_keys = np.empty(size)
    for item in range(size):
        place = next_place[buckets[item]]
        order[place] = item
        ordered_keys[place] = keys[item]
        next_place[buckets[item]] = place + 1

    if not _insertion_pass(ordered_keys, order, 1, _MOVES_PER_KEY * size):
        gap = size
        while gap > 1:
            gap = max(1, gap * 5 // 11)  # Shell's sort, with each gap 2.2 times the next
            _insertion_pass(ordered_keys, order, gap, size * size)
    return order


@inlined
def _insertion_pass(keys: Floats, order: Ints, gap: int, moves_left: int) -> bool:
    """Sort the keys that lie ``gap`` apart by insertion, and move ``order`` along with them.

    Return False if the pass stopped early because it had used up its moves.
    """
    for end in range(gap, len(order)):
        key = keys[U(end)]
        item = order[U(end)]
        place = end
        while place >= gap and keys[U(place - gap)] > key:
            keys[U(place)] = keys[U(place - gap)]
            order[U(place)] = order[U(place - gap)]
            place -= gap
            moves_left -= 1
        keys[U(place)] = key
        order[U(place)] = item
        if moves_left < 0:
            return False
    return True


@python_fallback
@kernel
def quick_exp(value: float) -> float:
    """Return exp(value) to a relative error of 1e-13, after clipping the value to [-40, 40].

    It only adds and multiplies, so the compiler can do several values at once. It cannot do that
    with the exp of the C library.
    """
    return float(exp_within(min(max(value, -_EXP_LIMIT), _EXP_LIMIT)))


@inlined
def exp_within(value: Any) -> Any:
    """Return exp(x) for a number or an array x that is known to lie in [-40, 40].

    It uses exp(x) = exp(x / 128) ** 128. The inner exp is the Taylor polynomial of degree 12, by
    Horner's rule, and the power is seven squarings.
    """
    shrunk = value * _SHRINKAGE
    result: Any = 1 / _FACTORIAL_OF_12
    for factorial in _FACTORIALS_FROM_11_TO_0:
        result = result * shrunk + 1 / factorial
    for _ in range(_SQUARINGS):
        result *= result
    return result
