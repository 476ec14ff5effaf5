"""Random sums of fixed terms: the draws of the bootstraps that do not rematch."""

from typing import Any, Literal

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.compiled.random import coin_flips, load, new_stream, save, sum_with_replacement
from matchboot.core.arrays import Floats, Words
from matchboot.variance.base import Variance, from_draws

Weights = Literal["multinomial", "mammen", "rademacher", "normal", "bayesian"]

U: Any = np.uint64
_ROOT = 5**0.5
TWO_POINT = {  # the low value, the high value, and the chance of the high one
    "mammen": ((1 - _ROOT) / 2, (1 + _ROOT) / 2, (_ROOT - 1) / (2 * _ROOT)),
    "rademacher": (-1.0, 1.0, 0.5),
}


def multiplier_variance(
    terms: Floats, weights: Weights, resamples: int | Literal["exact"], rng: np.random.Generator
) -> Variance:
    """Return the variance of the sum of centred terms times random weights."""
    size = len(terms)
    if resamples == "exact":
        shrink = size / (size + 1) if weights == "bayesian" else 1.0
        return Variance(shrink * float(terms @ terms), resample_size=size)
    return from_draws(random_sums(terms, weights, resamples, rng), size=size, center="mean")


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
