"""Quick draws of sum_i v_i u_i for fixed terms u, where each weight v has one of two values.

A weight is then one random bit, and eight terms have only 256 possible weighted sums. The kernel
tabulates those sums once, and each draw looks one up with a random byte. It takes 32 terms at a
time, in four tables. A random 64-bit word has eight bytes, and so serves a group of eight draws.

Several samples can be served side by side. Each has its random stream in one *lane* of a vector
register, and gets the same draws as it would alone.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.random import coin_flips, step
from matchboot.compiled.vectors import WIDTH, gather, read, write
from matchboot.core.arrays import Floats, Words

uint64: Any = np.uint64


class TwoPointWeight(NamedTuple):
    """The distribution of a weight with two values."""

    low: float
    high: float
    chance_of_high: float


_SQRT_5 = 5**0.5
TWO_POINT = {
    "mammen": TwoPointWeight((1 - _SQRT_5) / 2, (1 + _SQRT_5) / 2, (_SQRT_5 - 1) / (2 * _SQRT_5)),
    "rademacher": TwoPointWeight(-1.0, 1.0, 0.5),
}
_MAMMEN_THRESHOLD = uint64(int(TWO_POINT["mammen"].chance_of_high * 2**64))
_LANES = 2 * WIDTH  # random streams that are stepped together
_STATE_WORDS = 4  # in the state of one stream


def two_point_sums(terms: Floats, weights: str, count: int, streams: Words) -> Floats:
    """Draw ``count`` weighted sums for each row of ``terms``, from the same row of ``streams``.

    ``terms`` has the shape (samples, m), ``streams`` (samples, 4) and the result (samples, count).
    Each row of ``streams`` is the state of a random generator. ``weights`` is in ``TWO_POINT``.
    """
    low, high, _ = TWO_POINT[weights]
    is_fair = weights == "rademacher"
    lanes = _LANES if len(terms) > 1 else 1
    add_sums = _kernel_for(lanes)

    padded_count = (count + 7) // 8 * 8  # the kernel makes whole groups of eight draws
    sums = np.zeros((len(terms), padded_count))
    states = np.ones((_STATE_WORDS, lanes), uint64)
    for first in range(0, len(terms), lanes):
        rows = slice(first, first + lanes)
        states[:, : len(terms[rows])] = streams[rows].T
        add_sums(terms[rows], low, high, is_fair, states, sums[rows])
    return sums[:, :count]


@cache
def _kernel_for(lanes: int) -> Callable[..., None]:
    """Return the kernel for this number of lanes, which must be a constant when it is compiled."""
    # ``coin_flips`` draws this many random words before it checks whether all flips are decided.
    usual_words = 8 if lanes == 1 else 12

    def add_sums(
        terms: Floats, low: float, high: float, is_fair: bool, states: Words, sums: Floats
    ) -> None:
        """Add the weighted sums of each row of ``terms`` to the same row of ``sums``."""
        n_terms = terms.shape[1]
        n_groups = sums.shape[1] // 8
        tables = np.empty((4, 256))
        table0 = tables[0]
        table1 = tables[1]
        table2 = tables[2]
        table3 = tables[3]
        flips = np.zeros((n_groups, 4, lanes), uint64)  # a word for each group, table and lane
        flip_bytes = flips.view(np.uint8)
        stride = 8 * lanes  # the bytes from one table's flips to the next table's
        state = (
            read(states, 0, lanes),
            read(states, lanes, lanes),
            read(states, 2 * lanes, lanes),
            read(states, 3 * lanes, lanes),
        )
        for start in range(0, n_terms, 32):
            # Draw the flips for the tables that have any of these 32 terms.
            for table in range(min(4, (n_terms - start + 7) // 8)):
                for group in range(n_groups):
                    if is_fair:
                        tails, state = step(state)
                        heads = tails ^ ~uint64(0)
                    else:
                        heads, state = coin_flips(state, _MAMMEN_THRESHOLD, usual_words)
                    write(flips, (4 * group + table) * lanes, heads)

            # Look up the sums of these 32 terms, for eight draws at a time.
            for row in range(len(terms)):
                for table in range(4):
                    _tabulate(terms[row], start + 8 * table, low, high, tables[table])
                for group in range(n_groups):
                    byte = 8 * (4 * lanes * group + row)
                    draw = 8 * (n_groups * row + group)
                    first_half = gather(table0, flip_bytes, byte, 8)
                    first_half = first_half + gather(table1, flip_bytes, byte + stride, 8)
                    byte += 2 * stride
                    second_half = gather(table2, flip_bytes, byte, 8)
                    second_half = second_half + gather(table3, flip_bytes, byte + stride, 8)
                    write(sums, draw, read(sums, draw, 8) + (first_half + second_half))

    add_sums.__qualname__ += str(lanes)  # so that each number of lanes has its own cached files
    return kernel(add_sums)


@inlined
def _tabulate(terms: Floats, first: int, low: float, high: float, table: Floats) -> None:
    """Fill ``table`` with the 256 weighted sums of the eight terms from ``first`` on.

    A term has the high weight in the entries whose index has the term's bit set. Each term doubles
    the filled part of the table. Terms beyond the end of the array count as 0.
    """
    table[0] = 0.0
    for bit in range(8):
        term = terms[first + bit] if first + bit < len(terms) else 0.0
        n_filled = 1 << bit
        if n_filled < 8:
            for entry in range(n_filled):
                partial_sum = table[entry]
                table[n_filled + entry] = partial_sum + high * term
                table[entry] = partial_sum + low * term
        else:  # the same, for eight entries at once
            for entry in range(0, n_filled - 7, 8):
                write(table, n_filled + entry, read(table, entry, 8) + high * term)
                write(table, entry, read(table, entry, 8) + low * term)
