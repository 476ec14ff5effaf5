"""Random indices and coin flips at a few bits each, with no bias.

The generator is NumPy's SFC64, stepped inside the kernels. All arithmetic is on integers, so the
draws are the same on every processor.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import high_product, kernel
from matchboot.core.arrays import Floats, Indices, Words

U: Any = np.uint64
State = tuple[Any, Any, Any, Any]


def new_stream(rng: np.random.Generator) -> Words:
    """Return the state of a stream that kernels can advance."""
    return np.asarray(rng.bit_generator.random_raw(4))


@kernel
def load(stream: Words) -> State:
    """Bring a stream's state into registers."""
    return stream[0], stream[1], stream[2], stream[3]


@kernel
def save(stream: Words, state: State) -> None:
    """Write the state back."""
    stream[0], stream[1], stream[2], stream[3] = state


@kernel
def step(state: State) -> tuple[Any, State]:
    """Return 64 random bits and the next state."""
    a, b, c, counter = state
    word = a + b + counter
    turned = (c << U(24)) | (c >> U(40))
    return word, (b ^ (b >> U(11)), c + (c << U(3)), turned + word, counter + U(1))


@kernel
def below(state: State, bound: int) -> tuple[int, State]:
    """Return a uniform integer in ``range(bound)``, and the next state."""
    size = U(bound)
    word, state = step(state)
    while word * size < size and word * size < (U(0) - size) % size:
        word, state = step(state)
    return np.int64(high_product(word, size)), state  # type: ignore[return-value]


@kernel
def _digits(bound: int) -> tuple[int, Any, Any]:
    """Say how to get several integers below ``bound`` from one word.

    A word times ``bound ** digits`` has a uniform upper half, if we reject the rare words whose
    lower half is under a threshold. Each digit of that upper half in base ``bound`` is an index.
    Return the digits, the power, and the threshold.
    """
    digits, span = 5 if bound <= 1 << 12 else 3 if bound <= 1 << 20 else 2, U(1)
    for _ in range(digits):
        span *= U(bound)
    return digits, span, (U(0) - span) % span


@kernel
def draw_with_replacement(
    stream: Words, out: Indices, start: int, stop: int, offset: int, bound: int
) -> None:
    """Fill ``out[:, start:stop]`` with uniform integers in ``range(offset, offset + bound)``."""
    digits, span, reject = _digits(bound)
    size, base = U(bound), U(offset)
    flat, state = out.reshape(out.size), load(stream)
    for row in range(0, out.size, out.shape[1]):
        at, end = U(row + start), U(row + stop)
        while digits == 5 and at + U(5) <= end:  # the usual case, unrolled and branch-free
            word, state = step(state)
            for digit in range(5):
                flat[at + U(digit)] = base + high_product(word, size)
                word *= size
            at += U(5) * U(word >= reject)
        while at < end:
            word, state = step(state)
            last = min(end, at + U(digits)) if word * span >= reject else at
            while at < last:
                flat[at] = base + high_product(word, size)
                word *= size
                at += U(1)
    save(stream, state)


@kernel
def sum_with_replacement(stream: Words, terms: Floats, count: int) -> Floats:
    """Sum each of ``count`` resamples of the terms. The draws are ``draw_with_replacement``'s."""
    digits, span, reject = _digits(len(terms))
    sums, size, state = np.empty(count), U(len(terms)), load(stream)
    for row in range(count):
        total, left = 0.0, len(terms)
        while left > 0:
            word, state = step(state)
            if word * span < reject:
                continue
            part = 0.0
            if digits == 5 and left >= 5:  # the usual case, unrolled
                part = terms[high_product(word, size)]
                for _ in range(4):
                    word *= size
                    part += terms[high_product(word, size)]
            else:
                for _ in range(min(digits, left)):
                    part += terms[high_product(word, size)]
                    word *= size
            total += part
            left -= digits
        sums[row] = total
    save(stream, state)
    return sums


@kernel
def draw_without_replacement(
    stream: Words, out: Indices, start: int, stop: int, pool: Indices
) -> None:
    """Fill each row of ``out[:, start:stop]`` from ``pool``, by a partial Fisher-Yates shuffle."""
    state = load(stream)
    for row in range(out.shape[0]):
        for at in range(stop - start):
            pick, state = below(state, len(pool) - at)
            pool[at], pool[at + pick] = pool[at + pick], pool[at]
            out[row, start + at] = pool[at]
    save(stream, state)


@kernel
def coin_flips(state: State, chance: Any) -> tuple[Any, State]:
    """Return 64 independent bits, each 1 with probability ``chance / 2**64``.

    It compares 64 uniform numbers with the chance at once, digit by digit, and stops when all
    are decided: after about seven words, or one for a fair coin.
    """
    heads, undecided = U(0), ~U(0)
    while undecided and chance:
        word, state = step(state)
        digit = U(0) - (chance >> U(63))
        heads |= undecided & digit & ~word
        undecided &= ~(word ^ digit)
        chance <<= U(1)
    return heads, state
