"""Random sums of fixed terms: the draws of the bootstraps that do not rematch."""

import copy
from typing import Any, Literal

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.compiled.random import coin_flips, load, new_stream, save, sum_with_replacement
from matchboot.core.arrays import Floats, Words

Weights = Literal["multinomial", "mammen", "rademacher", "normal", "bayesian"]

U: Any = np.uint64
_ROOT = 5**0.5
TWO_POINT = {  # the low value, the high value, and the chance of the high one
    "mammen": ((1 - _ROOT) / 2, (1 + _ROOT) / 2, (_ROOT - 1) / (2 * _ROOT)),
    "rademacher": (-1.0, 1.0, 0.5),
}


def exact_variance(terms: Floats, weights: Weights) -> float:
    """Return the variance of the sum of centred terms times random weights."""
    shrink = len(terms) / (len(terms) + 1) if weights == "bayesian" else 1.0
    return shrink * float(terms @ terms)


def sums_with_ses(
    terms: Floats, weights: Weights, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the draws of ``random_sums``, and the SE of each from its own reweighted terms.

    Multinomial and Bayesian weights v count units, so the sum of squares is that of v u^2. The
    others multiply the terms, so it is that of (v u)^2. Either is then centred.
    """
    same_weights, size = copy.deepcopy(rng), len(terms)
    sums = random_sums(terms, weights, count, rng)
    if weights == "normal":
        squares = _normal_squares(terms, sums, rng)
    else:
        squares = random_sums(terms**2, weights, count, same_weights)
    if weights in TWO_POINT:  # v^2 is linear in a v that takes two values
        low, high, _ = TWO_POINT[weights]
        squares = (low + high) * squares - low * high * (terms @ terms)
    centered = squares - sums**2 / size
    return sums, np.sqrt(centered * (centered > 1e-12 * squares))


def _normal_squares(terms: Floats, sums: Floats, rng: np.random.Generator) -> Floats:
    """Draw normal weights given each value of their sum with the terms, and sum (v u)^2."""
    squares, batch = np.empty(len(sums)), max(1, (1 << 16) // len(terms))
    for done in range(0, len(sums), batch):
        part = sums[done : done + batch]
        weights = rng.standard_normal((len(part), len(terms)))
        weights += np.outer(part - weights @ terms, terms / (terms @ terms or 1.0))
        squares[done : done + batch] = weights**2 @ terms**2
    return squares


def random_sums(terms: Floats, weights: Weights, count: int, rng: np.random.Generator) -> Floats:
    """Draw ``count`` values of the sum of the terms times random weights."""
    size = len(terms)
    if weights == "multinomial":
        return sum_with_replacement(new_stream(rng), terms, count)
    if weights == "normal":  # a sum of independent normals is normal
        return rng.normal(0.0, np.sqrt(terms @ terms), count)
    if weights == "bayesian":
        sums, batch = np.empty(count), max(1, (1 << 16) // size)
        for done in range(0, count, batch):
            gaps = rng.standard_exponential((min(batch, count - done), size))
            sums[done : done + batch] = size * (gaps @ terms) / gaps.sum(axis=1)
        return sums
    low, high, chance = TWO_POINT[weights]
    sums = _subset_sums(terms, U(int(chance * 2**64)), count, new_stream(rng))
    sums *= high - low
    sums += low * terms.sum()
    return sums


@kernel
def _subset_sums(terms: Floats, chance: Any, count: int, stream: Words) -> Floats:
    """Sum random subsets: for each eight terms, a random byte looks up one of their 256 sums."""
    sums, table, state = np.zeros((count + 7) // 8 * 8), np.zeros(256), load(stream)
    for first in range(0, len(terms), 8):
        for bit in range(8):
            term = terms[first + bit] if first + bit < len(terms) else 0.0
            for lower in range(1 << bit):
                table[U((1 << bit) + lower)] = table[U(lower)] + term
        for group in range(len(sums) >> 3):
            flips, state = coin_flips(state, chance)
            for byte in range(8):
                sums[U(8 * group + byte)] += table[(flips >> U(8 * byte)) & U(255)]
    save(stream, state)
    return sums[:count]
