"""Random sums of fixed terms: the draws of the bootstraps that do not rematch."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import numpy as np

from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.random import (
    coin_flips,
    new_stream,
    new_streams,
    step,
    sum_with_replacement,
)
from matchboot.compiled.vectors import WIDTH, gather, read, write
from matchboot.core.arrays import Floats, Words

Weights = Literal["multinomial", "mammen", "rademacher", "normal", "bayesian"]

U: Any = np.uint64
_ROOT = 5**0.5
TWO_POINT = {  # the low value, the high value, and the chance of the high one
    "mammen": ((1 - _ROOT) / 2, (1 + _ROOT) / 2, (_ROOT - 1) / (2 * _ROOT)),
    "rademacher": (-1.0, 1.0, 0.5),
}
SIDE_BY_SIDE = 2 * WIDTH  # streams that are stepped together
_MAMMEN = U(int(TWO_POINT["mammen"][2] * 2**64))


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
    sums = random_sums(terms, weights, count, rng, small=True)
    if weights == "normal":
        squares = _normal_squares(terms, sums, rng)
    else:
        squares = random_sums(terms**2, weights, count, same_weights, small=True)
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


def random_sums(
    terms: Floats, weights: Weights, count: int, rng: np.random.Generator, *, small: bool = False
) -> Floats:
    """Draw ``count`` values of the sum of the terms times random weights.

    Integers add quickest, so the terms are rounded to a fine grid, unless ``small`` sums matter.
    """
    size = len(terms)
    if weights == "multinomial":
        if small:
            return np.asarray(sum_with_replacement(new_stream(rng), terms, count))
        return _multinomial_sums(terms, count, new_stream(rng))
    if weights == "normal":  # a sum of independent normals is normal
        return rng.normal(0.0, np.sqrt(terms @ terms), count)
    if weights == "bayesian":
        sums, batch = np.empty(count), max(1, (1 << 16) // size)
        for done in range(0, count, batch):
            gaps = rng.standard_exponential((min(batch, count - done), size))
            sums[done : done + batch] = size * (gaps @ terms) / gaps.sum(axis=1)
        return sums
    return np.asarray(two_point_sums(terms[None], weights, count, new_streams(rng, 1))[0])


@kernel
def _multinomial_sums(terms: Floats, count: int, stream: Words) -> Floats:
    largest = whole_sum = 0.0
    for term in terms:
        largest, whole_sum = max(largest, abs(term)), whole_sum + term
    unit = max(largest * len(terms) * 2.0**-62, 1e-300)  # so that no sum overflows
    unit = unit if np.isfinite(whole_sum) else np.nan
    whole, out = np.empty(len(terms), np.int64), np.empty(count)
    for at in range(len(terms)):
        whole[at] = np.rint(terms[at] / unit)
    sums = sum_with_replacement(stream, whole, count)
    for at in range(count):
        out[at] = sums[at] * unit
    return out


def two_point_sums(terms: Floats, weights: str, count: int, streams: Words) -> Floats:
    """Return ``count`` sums for each row of the terms, with the same row of the streams."""
    low, high, _ = TWO_POINT[weights]
    lanes = SIDE_BY_SIDE if len(terms) > 1 else 1
    sums, states = np.zeros((len(terms), (count + 7) // 8 * 8)), np.ones((4, lanes), U)
    for first in range(0, len(terms), lanes):
        own = slice(first, first + lanes)
        states[:, : len(terms[own])] = streams[own].T
        _two_point_kernel(lanes)(terms[own], low, high, weights == "rademacher", states, sums[own])
    return sums[:, :count]


@cache
def _two_point_kernel(lanes: int) -> Callable[..., None]:
    likely = 8 if lanes == 1 else 12  # words that most often decide all of the flips

    def add(terms: Floats, low: float, high: float, fair: bool, words: Words, sums: Floats) -> None:
        """For each eight terms, a random byte looks up one of their 256 weighted sums."""
        size, groups, tables = terms.shape[1], sums.shape[1] // 8, np.empty((4, 256))
        flips = np.zeros((groups, 4, lanes), U)  # for 8 sums, and four eights of terms
        bytes_, (one, two, three, four) = (
            flips.view(np.uint8),
            (tables[0], tables[1], tables[2], tables[3]),
        )
        a, b = read(words, 0, lanes), read(words, lanes, lanes)
        state = a, b, read(words, 2 * lanes, lanes), read(words, 3 * lanes, lanes)
        for start in range(0, size, 32):
            for part in range(min(4, (size - start + 7) // 8)):
                for group in range(groups):
                    if fair:
                        tails, state = step(state)
                        heads = tails ^ ~U(0)
                    else:
                        heads, state = coin_flips(state, _MAMMEN, likely)
                    write(flips, (4 * group + part) * lanes, heads)
            for row in range(len(terms)):
                for part in range(4):
                    _tabulate(terms[row], start + 8 * part, low, high, tables[part])
                for group in range(groups):
                    at, to = 8 * (4 * lanes * group + row), 8 * (groups * row + group)
                    pair = gather(one, bytes_, at, 8) + gather(two, bytes_, at + 8 * lanes, 8)
                    at += 16 * lanes
                    more = gather(three, bytes_, at, 8) + gather(four, bytes_, at + 8 * lanes, 8)
                    write(sums, to, read(sums, to, 8) + (pair + more))

    add.__qualname__ += str(lanes)  # which names its cached files
    return kernel(add)


@inlined
def _tabulate(terms: Floats, first: int, low: float, high: float, table: Floats) -> None:
    """Fill in the sums of eight terms, each weighted high where its bit of the index is set."""
    table[0] = 0.0
    for bit in range(8):
        term, half = terms[first + bit] if first + bit < len(terms) else 0.0, 1 << bit
        for at in range(half if half < 8 else 0):
            table[half + at], table[at] = table[at] + high * term, table[at] + low * term
        for at in range(0, half - 7, 8):
            write(table, half + at, read(table, at, 8) + high * term)
            write(table, at, read(table, at, 8) + low * term)
