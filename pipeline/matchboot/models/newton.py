"""Newton's method for a logit, quick enough to repeat in every resample.

A sample's sums are taken by BLAS, which compiles sooner. A resample's are taken in strips of vector
registers, which runs about twice as fast.
"""

import math
from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, quick_exp, solve
from matchboot.compiled.jit import inlined, kernel, subroutine
from matchboot.compiled.jit_modes import python_fallback
from matchboot.compiled.vectors import (
    WIDTH,
    Vector,
    aligned,
    filled,
    multiply_add,
    power_of_two,
    read,
    total,
    where,
    write,
)
from matchboot.core.arrays import Floats, Ints

STRIP = 4 * WIDTH  # units handled at once: several registers, so that no step waits for the last
_BLOCK = 384  # units whose regressors stay in the nearest cache while the Hessian sums over them
_ITERATIONS = 60
_TAYLOR = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_ROUNDER = 1.5 * 2**52  # adding it rounds to an integer


class Units(NamedTuple):
    """A logit's data, with units that count 0 times where needed to fill the last strip."""

    x: Floats  # a row for each regressor
    sign: Floats  # 1 for the treated, -1 for the controls
    counts: Floats


@subroutine
def gather(regressors: Floats, columns: Ints, counts: Ints, first_treated: int) -> Units:
    """Take some columns, each ``counts[column]`` times. The treated start at ``first_treated``."""
    terms, size = len(regressors), len(columns)
    padded = (size + STRIP - 1) // STRIP * STRIP
    x = aligned(terms * padded).reshape(terms, padded)
    sign, copies = np.zeros(padded), np.zeros(padded)
    for term in range(terms):
        for at in range(size):
            x[term, at] = regressors[term, np.uint64(columns[at])]
        for at in range(size, padded):
            x[term, at] = 0.0
    for at in range(size):
        sign[at] = 1.0 if columns[at] >= first_treated else -1.0
        copies[at] = counts[np.uint64(columns[at])]
    return Units(x, sign, copies)


@python_fallback
@kernel
def newton(
    units: Units, beta: Floats, precision: float, by_blas: bool | None, in_strips: bool | None
) -> bool:
    """Improve ``beta`` in place until a step is under ``precision``; say whether that happened.

    Near the optimum the last Hessian is reused. A step that overshoots is halved. Under
    separation the steps never shrink, or the Hessian becomes singular. Of the last two arguments
    one is True and one None, so that only the way that is used is compiled.
    """
    terms, size = units.x.shape
    weight, sums = aligned(size), aligned(terms * STRIP)
    gradient, move, factor = np.empty(terms), np.zeros(terms), np.empty((terms, terms))
    expected_gain, longest = 0.0, np.inf
    for iteration in range(_ITERATIONS):
        if by_blas is not None:
            gradient = _blas_gradient(units, beta, weight)
        if in_strips is not None:
            _gradient(units, beta, sums, gradient, weight)
        if longest > 1e-4 and _dot(gradient, move) < -0.5 * expected_gain:
            expected_gain /= 2
            for term in range(terms):
                move[term] /= 2
                beta[term] -= move[term]
            continue
        if longest > 0.02 or iteration > 8:
            if by_blas is not None:
                factor = _blas_hessian(units.x, weight)
            if in_strips is not None:
                _hessian(units.x, weight, factor)
            if cholesky(factor):
                return False
        for term in range(terms):
            move[term] = gradient[term]
        solve(factor, move)
        expected_gain, previous, longest = _dot(gradient, move), longest, 0.0
        for term in range(terms):
            beta[term] += move[term]
            longest = max(longest, abs(move[term]))
        if longest < precision or previous <= longest < 1e-6:  # the latter: only rounding is left
            return True
    return False


@subroutine
def _blas_gradient(units: Units, beta: Floats, weight: Floats) -> Floats:
    x, sign, counts = units
    residual = np.dot(beta, x)
    for at in range(len(residual)):
        miss = 1 / (1 + quick_exp(sign[at] * residual[at]))  # the probability of the other arm
        residual[at], weight[at] = counts[at] * sign[at] * miss, counts[at] * miss * (1 - miss)
    return np.dot(x, residual)  # type: ignore[no-any-return]


@subroutine
def _blas_hessian(x: Floats, weight: Floats) -> Floats:
    scaled = np.empty(x.shape)
    for term in range(len(x)):
        for at in range(len(weight)):
            scaled[term, at] = x[term, at] * weight[at]
    return np.dot(scaled, x.T)  # type: ignore[no-any-return]


@inlined
def logistic(index: Vector, bound: float) -> Vector:
    """Return 1 / (1 + exp(-index)) to rounding, with the index held within the bound."""
    value = where(index < bound, 0.0 - index, -bound)
    value = where(value < bound, value, bound)
    halvings = multiply_add(value, 1.4426950408889634, _ROUNDER)
    rest = multiply_add(halvings - _ROUNDER, -0.6931471803691238, value)  # log 2, in two parts
    rest = multiply_add(halvings - _ROUNDER, -1.9082149292705877e-10, rest)
    series = filled(1 / 479001600, STRIP)
    for coefficient in _TAYLOR:
        series = multiply_add(series, rest, coefficient)
    return 1.0 / multiply_add(series, power_of_two(halvings), 1.0)


@inlined
def _gradient(units: Units, beta: Floats, sums: Floats, gradient: Floats, weight: Floats) -> None:
    """Fill in the gradient, and each unit's weight in the Hessian."""
    x, signs, counts = units
    terms, size = x.shape
    for at in range(len(sums)):
        sums[at] = 0.0
    for at in range(0, size, STRIP):
        index, sign = filled(0.0, STRIP), read(signs, at, STRIP)
        for term in range(terms):
            index = multiply_add(read(x, term * size + at, STRIP), -beta[term], index)
        miss = logistic(sign * index, 40.0)  # the probability of the other arm
        missed = miss * read(counts, at, STRIP)
        write(weight, at, missed * (1.0 - miss))
        for term in range(terms):
            column, so_far = read(x, term * size + at, STRIP), read(sums, term * STRIP, STRIP)
            write(sums, term * STRIP, multiply_add(column, sign * missed, so_far))
    for term in range(terms):
        gradient[term] = total(read(sums, term * STRIP, STRIP))


@inlined
def _hessian(x: Floats, weight: Floats, out: Floats) -> None:
    """Fill the lower triangle, in tiles of three by three whose sums stay in registers."""
    terms, size = x.shape
    last = (terms - 1) * size
    for row in range(terms):
        for column in range(terms):
            out[row, column] = 0.0
    for first in range(0, size, _BLOCK):
        for row in range(0, terms, 3):
            down = (row * size, min((row + 1) * size, last), min((row + 2) * size, last))
            for column in range(0, row + 1, 3):
                left = column * size
                across = (left, min(left + size, last), min(left + 2 * size, last))
                zero = filled(0.0, WIDTH)
                top = middle = bottom = (zero, zero, zero)
                for at in range(first, min(first + _BLOCK, size), WIDTH):
                    mass = read(weight, at, WIDTH)
                    weighted = (
                        mass * read(x, across[0] + at, WIDTH),
                        mass * read(x, across[1] + at, WIDTH),
                        mass * read(x, across[2] + at, WIDTH),
                    )
                    top = _plus_products(top, read(x, down[0] + at, WIDTH), weighted)
                    middle = _plus_products(middle, read(x, down[1] + at, WIDTH), weighted)
                    bottom = _plus_products(bottom, read(x, down[2] + at, WIDTH), weighted)
                tile = (_totals(top), _totals(middle), _totals(bottom))
                for i in range(min(3, terms - row)):
                    for j in range(min(3, terms - column)):
                        out[row + i, column + j] += tile[i][j]


@inlined
def _plus_products(sums: Vector, one: Vector, three: Vector) -> Vector:
    return (
        multiply_add(one, three[0], sums[0]),
        multiply_add(one, three[1], sums[1]),
        multiply_add(one, three[2], sums[2]),
    )


@inlined
def _totals(three: Vector) -> tuple[float, float, float]:
    return total(three[0]), total(three[1]), total(three[2])


@inlined
def _dot(one: Floats, other: Floats) -> float:
    result = 0.0
    for at in range(len(one)):
        result += one[at] * other[at]
    return result
