"""The draws of the bootstraps that do not rematch: sums of fixed terms with random weights.

A draw is S = sum_i v_i u_i. The m terms u are fixed and centred, and the weights v are one of
these (docs/methods.md, "weighted and wild"):

    multinomial   the counts of m draws with replacement from the m terms
    bayesian      m times a draw from the flat Dirichlet distribution
    normal        independent standard normals
    mammen, rademacher   independent, with two values, mean 0 and variance 1; see ``two_point.py``
"""

import copy
from typing import Literal

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.compiled.random import new_stream, new_streams, sum_with_replacement
from matchboot.core.arrays import Floats, Words
from matchboot.inference.two_point import TWO_POINT, two_point_sums

Weights = Literal["multinomial", "mammen", "rademacher", "normal", "bayesian"]

_WEIGHTS_PER_BATCH = 1 << 16  # drawn at once by NumPy, which bounds the memory
_ROUNDING_SHARE = 1e-12  # a centred sum of squares below this share of the raw sum counts as 0


def exact_variance(terms: Floats, weights: Weights) -> float:
    """Return Var(S), which is sum u^2, times m/(m + 1) for Bayesian weights."""
    shrinkage = len(terms) / (len(terms) + 1) if weights == "bayesian" else 1.0
    return shrinkage * float(terms @ terms)


def random_sums(
    terms: Floats,
    weights: Weights,
    count: int,
    rng: np.random.Generator,
    *,
    full_precision: bool = False,
) -> Floats:
    """Draw ``count`` values of S.

    Integers add quickest, so under multinomial weights the terms are rounded to a fine grid.
    ``full_precision`` turns the rounding off, for callers that need very small sums accurately.
    """
    if weights == "multinomial":
        if full_precision:
            return np.asarray(sum_with_replacement(new_stream(rng), terms, count))
        return _multinomial_sums(terms, count, new_stream(rng))
    if weights == "normal":  # a sum of independent normals is normal
        return rng.normal(0.0, np.sqrt(terms @ terms), count)
    if weights == "bayesian":
        return _bayesian_sums(terms, count, rng)
    sums = two_point_sums(terms[np.newaxis], weights, count, new_streams(rng, 1))
    return np.asarray(sums[0])


def sums_with_ses(
    terms: Floats, weights: Weights, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return ``count`` draws of S, and the standard error of each from its reweighted terms.

    The standard error is sqrt(Q - S^2/m). Multinomial and Bayesian weights count units, so for them
    Q = sum v u^2. The other weights multiply the terms, so for them Q = sum (v u)^2.
    """
    rng_for_same_weights = copy.deepcopy(rng)
    sums = random_sums(terms, weights, count, rng, full_precision=True)
    if weights == "normal":
        squares = _normal_squares(terms, sums, rng)
    else:
        squares = random_sums(terms**2, weights, count, rng_for_same_weights, full_precision=True)
    if weights in TWO_POINT:
        # If v is either low or high, then v^2 = (low + high) v - low high.
        low, high, _ = TWO_POINT[weights]
        squares = (low + high) * squares - low * high * (terms @ terms)
    centered_squares = squares - sums**2 / len(terms)
    exceeds_rounding = centered_squares > _ROUNDING_SHARE * squares
    return sums, np.sqrt(centered_squares * exceeds_rounding)


def _normal_squares(terms: Floats, sums: Floats, rng: np.random.Generator) -> Floats:
    """Return sum (v u)^2 for normal weights v that are drawn given each value of S = v'u.

    If e is standard normal, then v = e + (S - e'u) u / u'u has that conditional distribution.
    """
    squares = np.empty(len(sums))
    batch_size = max(1, _WEIGHTS_PER_BATCH // len(terms))
    direction = terms / (terms @ terms or 1.0)
    for start in range(0, len(sums), batch_size):
        batch = slice(start, start + batch_size)
        weights = rng.standard_normal((len(sums[batch]), len(terms)))
        weights += np.outer(sums[batch] - weights @ terms, direction)
        squares[batch] = weights**2 @ terms**2
    return squares


def _bayesian_sums(terms: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw S with the weights v = m e / sum e, for independent standard exponentials e."""
    size = len(terms)
    sums = np.empty(count)
    batch_size = max(1, _WEIGHTS_PER_BATCH // size)
    for start in range(0, count, batch_size):
        exponentials = rng.standard_exponential((min(batch_size, count - start), size))
        sums[start : start + batch_size] = size * (exponentials @ terms) / exponentials.sum(axis=1)
    return sums


@kernel
def _multinomial_sums(terms: Floats, count: int, stream: Words) -> Floats:
    """Draw S with multinomial weights, adding the terms as whole multiples of a grid step."""
    largest = 0.0
    total = 0.0
    for term in terms:
        largest = max(largest, abs(term))
        total += term
    # With this step no sum passes 2^62, so a 64-bit integer cannot overflow.
    grid_step = max(largest * len(terms) * 2.0**-62, 1e-300)
    if not np.isfinite(total):
        grid_step = np.nan  # integers cannot hold a NaN, so the step carries it into every sum

    integer_terms = np.empty(len(terms), np.int64)
    for unit in range(len(terms)):
        integer_terms[unit] = np.rint(terms[unit] / grid_step)
    integer_sums = sum_with_replacement(stream, integer_terms, count)
    sums = np.empty(count)
    for draw in range(count):
        sums[draw] = integer_sums[draw] * grid_step
    return sums
