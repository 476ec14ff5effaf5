"""Newton's method for a logit, quick enough to repeat in every resample.

Unit i has the regressors x_i, the weight c_i, and the sign s_i, which is 1 if it is treated and
otherwise -1. Let q_i = 1 / (1 + exp(s_i x_i'b)) be its fitted probability of the other arm. The log
likelihood then has

    the gradient       g = sum_i c_i s_i q_i x_i,
    the information    H = sum_i c_i q_i (1 - q_i) x_i x_i',

and a step adds H^-1 g to the coefficients b.

For the sample itself, these sums are taken by BLAS, because that code is quicker to compile. For a
resample they are taken in *strips*, which are runs of units that fill a few vector registers. That
code runs about twice as fast.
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
    sum_lanes,
    where,
    write,
)
from matchboot.core.arrays import Floats, Ints

STRIP = 4 * WIDTH  # units handled at once: several registers, so that no step waits for the last
_BLOCK = 384  # H is summed over this many units at a time, so that their data stay in the L1 cache
_MAX_INDEX = 40.0  # beyond this size of x'b, a probability is 0 or 1 to rounding

_MAX_ITERATIONS = 60
_LAST_ITERATION_TO_REUSE = 8  # a fit that takes longer gets a new H at every step
# A step's size is the largest change in a coefficient.
_REUSE_INFORMATION_BELOW = 0.02  # after a smaller step, H has hardly changed and is used again
_MAY_OVERSHOOT_ABOVE = 1e-4  # only a larger step is checked for having passed the maximum
_ROUNDING_BELOW = 1e-6  # if smaller steps stop shrinking, only rounding error is left

# These constants serve the exponential in ``logistic``.
_TAYLOR_LEADING = 1 / math.factorial(12)
_TAYLOR_REST = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_ROUNDER = 1.5 * 2**52  # adding it to a float rounds that float to an integer
_LOG2_E = 1.4426950408889634
_LOG_2_HIGH = 0.6931471803691238  # log 2 is split in two, for more precision than one float has
_LOG_2_LOW = 1.9082149292705877e-10


class LogitData(NamedTuple):
    """A logit's data. For sums in strips, units with the weight 0 fill up the last strip."""

    x: Floats  # a row for each regressor, and a column for each unit
    signs: Floats  # 1 for the treated, -1 for the controls
    weights: Floats  # survey weights, or the number of copies in a resample


@subroutine
def gather_units(regressors: Floats, units: Ints, counts: Ints, first_treated: int) -> LogitData:
    """Return the data of a resample that has each of the ``units`` ``counts[unit]`` times.

    The units are columns of ``regressors``, and those from ``first_treated`` on are treated.
    """
    n_terms = len(regressors)
    n_units = len(units)
    n_padded = (n_units + STRIP - 1) // STRIP * STRIP
    x = aligned(n_terms * n_padded).reshape(n_terms, n_padded)
    signs = np.zeros(n_padded)
    weights = np.zeros(n_padded)
    for term in range(n_terms):
        for position in range(n_units):
            x[term, position] = regressors[term, np.uint64(units[position])]
        for position in range(n_units, n_padded):
            x[term, position] = 0.0
    for position in range(n_units):
        signs[position] = 1.0 if units[position] >= first_treated else -1.0
        weights[position] = counts[np.uint64(units[position])]
    return LogitData(x, signs, weights)


@python_fallback
@kernel
def newton(
    data: LogitData, beta: Floats, precision: float, by_blas: bool | None, in_strips: bool | None
) -> bool:
    """Improve the coefficients ``beta`` in place, and return whether they converged.

    They have converged when a step is under ``precision``, or when only rounding error is left.
    Under separation they do not converge: the steps never shrink, or H becomes singular. One of the
    last two arguments is True and the other is None, so that only one way of summing is compiled.
    """
    n_terms, n_units = data.x.shape
    curvature = aligned(n_units)  # c q (1 - q), each unit's weight in H
    strip_sums = aligned(n_terms * STRIP)
    gradient = np.empty(n_terms)
    step = np.zeros(n_terms)
    factor = np.empty((n_terms, n_terms))  # H, and then its Cholesky factor
    initial_slope = 0.0  # g'step, where the last step began
    step_size = np.inf
    for iteration in range(_MAX_ITERATIONS):
        if by_blas is not None:
            gradient = _gradient_by_blas(data, beta, curvature)
        if in_strips is not None:
            _gradient_in_strips(data, beta, strip_sums, gradient, curvature)

        # If the likelihood now falls steeply along the last step, take back half of that step.
        if step_size > _MAY_OVERSHOOT_ABOVE and _dot(gradient, step) < -0.5 * initial_slope:
            initial_slope /= 2
            for term in range(n_terms):
                step[term] /= 2
                beta[term] -= step[term]
            continue

        if step_size > _REUSE_INFORMATION_BELOW or iteration > _LAST_ITERATION_TO_REUSE:
            if by_blas is not None:
                factor = _information_by_blas(data.x, curvature)
            if in_strips is not None:
                _information_in_strips(data.x, curvature, factor)
            n_collinear = cholesky(factor)
            if n_collinear:
                return False

        for term in range(n_terms):
            step[term] = gradient[term]
        solve(factor, step)
        initial_slope = _dot(gradient, step)
        previous_size = step_size
        step_size = 0.0
        for term in range(n_terms):
            beta[term] += step[term]
            step_size = max(step_size, abs(step[term]))
        if step_size < precision or previous_size <= step_size < _ROUNDING_BELOW:
            return True
    return False


@subroutine
def _gradient_by_blas(data: LogitData, beta: Floats, curvature: Floats) -> Floats:
    """Return g, and fill in each unit's weight in H."""
    x, signs, weights = data
    residuals = np.dot(beta, x)  # each entry is x'b until the loop replaces it
    for unit in range(len(residuals)):
        q = 1 / (1 + quick_exp(signs[unit] * residuals[unit]))
        residuals[unit] = weights[unit] * signs[unit] * q
        curvature[unit] = weights[unit] * q * (1 - q)
    return np.dot(x, residuals)  # type: ignore[no-any-return]


@subroutine
def _information_by_blas(x: Floats, curvature: Floats) -> Floats:
    weighted = np.empty(x.shape)
    for term in range(len(x)):
        for unit in range(len(curvature)):
            weighted[term, unit] = x[term, unit] * curvature[unit]
    return np.dot(weighted, x.T)  # type: ignore[no-any-return]


@inlined
def logistic(index: Vector, bound: float) -> Vector:
    """Return 1 / (1 + exp(-index)) for a strip, with the index held between -bound and bound.

    The exponential is exp(v) = 2^k exp(r), where k is the integer nearest to v / log 2, and
    r = v - k log 2. A Taylor polynomial of degree 12 gives exp(r) to rounding.
    """
    exponent = where(index < bound, 0.0 - index, -bound)
    exponent = where(exponent < bound, exponent, bound)
    shifted_k = multiply_add(exponent, _LOG2_E, _ROUNDER)  # k + _ROUNDER
    k = shifted_k - _ROUNDER
    r = multiply_add(k, -_LOG_2_HIGH, exponent)
    r = multiply_add(k, -_LOG_2_LOW, r)
    polynomial = filled(_TAYLOR_LEADING, STRIP)
    for coefficient in _TAYLOR_REST:
        polynomial = multiply_add(polynomial, r, coefficient)
    return 1.0 / multiply_add(polynomial, power_of_two(shifted_k), 1.0)


@inlined
def _gradient_in_strips(
    data: LogitData, beta: Floats, strip_sums: Floats, gradient: Floats, curvature: Floats
) -> None:
    """Fill in g, and each unit's weight in H. ``strip_sums`` is room for a strip for each term."""
    x, signs, weights = data
    n_terms, n_units = x.shape
    for position in range(len(strip_sums)):
        strip_sums[position] = 0.0
    for start in range(0, n_units, STRIP):
        minus_index = filled(0.0, STRIP)
        sign = read(signs, start, STRIP)
        for term in range(n_terms):
            regressor = read(x, term * n_units + start, STRIP)
            minus_index = multiply_add(regressor, -beta[term], minus_index)
        q = logistic(sign * minus_index, _MAX_INDEX)
        weighted_q = q * read(weights, start, STRIP)
        write(curvature, start, weighted_q * (1.0 - q))
        for term in range(n_terms):
            regressor = read(x, term * n_units + start, STRIP)
            partial_sums = read(strip_sums, term * STRIP, STRIP)
            write(
                strip_sums, term * STRIP, multiply_add(regressor, sign * weighted_q, partial_sums)
            )
    for term in range(n_terms):
        gradient[term] = sum_lanes(read(strip_sums, term * STRIP, STRIP))


@inlined
def _information_in_strips(x: Floats, curvature: Floats, information: Floats) -> None:
    """Fill the lower triangle of H, in tiles of three by three whose sums stay in registers.

    ``x`` is read by offsets from its start. A tile that reaches past the last regressor repeats
    that regressor, and its extra sums are thrown away.
    """
    n_terms, n_units = x.shape
    last_offset = (n_terms - 1) * n_units
    for row in range(n_terms):
        for column in range(n_terms):
            information[row, column] = 0.0
    for block_start in range(0, n_units, _BLOCK):
        for row in range(0, n_terms, 3):
            row_offsets = _three_offsets(row, n_units, last_offset)
            for column in range(0, row + 1, 3):
                column_offsets = _three_offsets(column, n_units, last_offset)
                zero = filled(0.0, WIDTH)
                top = (zero, zero, zero)  # the sums of the tile's three rows
                middle = top
                bottom = top
                for unit in range(block_start, min(block_start + _BLOCK, n_units), WIDTH):
                    weight = read(curvature, unit, WIDTH)
                    weighted = (
                        weight * read(x, column_offsets[0] + unit, WIDTH),
                        weight * read(x, column_offsets[1] + unit, WIDTH),
                        weight * read(x, column_offsets[2] + unit, WIDTH),
                    )
                    top = _add_products(top, read(x, row_offsets[0] + unit, WIDTH), weighted)
                    middle = _add_products(middle, read(x, row_offsets[1] + unit, WIDTH), weighted)
                    bottom = _add_products(bottom, read(x, row_offsets[2] + unit, WIDTH), weighted)
                tile = (_three_totals(top), _three_totals(middle), _three_totals(bottom))
                for down in range(min(3, n_terms - row)):
                    for across in range(min(3, n_terms - column)):
                        information[row + down, column + across] += tile[down][across]


@inlined
def _three_offsets(term: int, n_units: int, last_offset: int) -> tuple[int, int, int]:
    """Return where the regressor ``term`` and the next two start in ``x``."""
    offset = term * n_units
    return offset, min(offset + n_units, last_offset), min(offset + 2 * n_units, last_offset)


@inlined
def _add_products(sums: Vector, factor: Vector, vectors: Vector) -> Vector:
    """Add ``factor`` times each of three vectors to each of three sums."""
    return (
        multiply_add(factor, vectors[0], sums[0]),
        multiply_add(factor, vectors[1], sums[1]),
        multiply_add(factor, vectors[2], sums[2]),
    )


@inlined
def _three_totals(vectors: Vector) -> tuple[float, float, float]:
    return sum_lanes(vectors[0]), sum_lanes(vectors[1]), sum_lanes(vectors[2])


@inlined
def _dot(left: Floats, right: Floats) -> float:
    result = 0.0
    for term in range(len(left)):
        result += left[term] * right[term]
    return result
