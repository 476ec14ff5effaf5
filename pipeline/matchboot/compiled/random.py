"""Random indices and coin flips at a few bits each, with no bias.

The generator is NumPy's SFC64, stepped inside the kernels. All arithmetic is on integers, so the
draws are the same on every processor.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import high_product, inlined, kernel, optimization_barrier, rarely
from matchboot.compiled.jit_modes import plain_form_of
from matchboot.compiled.vectors import as_bits, where
from matchboot.core.arrays import Indices, Words

U: Any = np.uint64
State = tuple[Any, Any, Any, Any]
Bound = tuple[Any, int, Any, Any]


def new_stream(rng: np.random.Generator) -> Words:
    """Return the state of a stream that kernels can advance."""
    return rng.bit_generator.random_raw(4)


def new_streams(rng: np.random.Generator, count: int) -> Words:
    """Return several streams, one in each row."""
    return rng.bit_generator.random_raw((count, 4))


@inlined
def load(stream: Words) -> State:
    """Bring a stream's state into registers."""
    return stream[0], stream[1], stream[2], stream[3]


@inlined
def save(stream: Words, state: State) -> None:
    """Write the state back."""
    stream[0], stream[1], stream[2], stream[3] = state


@inlined
def step(state: State) -> tuple[Any, State]:
    """Return 64 random bits and the next state."""
    a, b, c, counter = state
    word = optimization_barrier(a + b + counter)
    turned = (c << U(24)) | (c >> U(40))
    return word, (
        b ^ (b >> U(11)),
        c + (c << U(3)),
        turned + word,
        optimization_barrier(counter + U(1)),
    )


@inlined
def below(state: State, bound: int) -> tuple[int, State]:
    """Return a uniform integer in ``range(bound)``, and the next state."""
    size = U(bound)
    word, state = step(state)
    while word * size < size and word * size < (U(0) - size) % size:
        word, state = step(state)
    return np.int64(high_product(word, size)), state  # type: ignore[return-value]


@inlined
def bound_of(bound: int) -> Bound:
    """Say how to get several integers below ``bound`` from one word.

    A word times ``bound ** digits`` has a uniform upper half, if we reject the rare words whose
    lower half is under a threshold. Each digit of that upper half in base ``bound`` is an index.
    Return the bound, the digits, the power, and the threshold.
    """
    digits, span = 5 if bound <= 1 << 12 else 3 if bound <= 1 << 20 else 2, U(1)
    for _ in range(digits):
        span *= U(bound)
    return U(bound), digits, span, (U(0) - span) % span


@inlined
def draw(state: State, bound: Bound, count: int, use: Any, given: Any, carried: Any) -> Any:
    """Draw ``count`` indices, and for each let ``carried = use(given, carried, index)``.

    Return the last ``carried``, and the next state.
    """
    (size, digits, span, reject), word = bound, U(0)
    words: Any = np.int64(U(count) // U(5)) if digits == 5 else 0
    last = state[3] + U(words)  # the stream's own counter ends the loop, which spares another
    while state[3] != last:  # the usual case is written out
        word, state = step(state)
        if rarely(word * span < reject):
            last = optimization_barrier(last + U(1))
            continue
        carried, word = use(given, carried, high_product(word, size)), word * size
        carried, word = use(given, carried, high_product(word, size)), word * size
        carried, word = use(given, carried, high_product(word, size)), word * size
        carried, word = use(given, carried, high_product(word, size)), word * size
        carried = use(given, carried, high_product(word, size))
    count -= 5 * words
    left = 0  # digits in the word
    while count > 0:
        while not left:
            word, state = step(state)
            left = 0 if rarely(word * span < reject) else digits
        carried, word = use(given, carried, high_product(word, size)), word * size
        count, left = count - 1, left - 1
    return carried, state


@kernel
def draw_with_replacement(
    stream: Words, out: Indices, start: int, stop: int, offset: int, bound: int
) -> None:
    """Fill ``out[:, start:stop]`` with uniform integers in ``range(offset, offset + bound)``."""
    flat, state, plan = out.reshape(out.size), load(stream), bound_of(bound)
    for row in range(0, out.size, out.shape[1]):
        _, state = draw(state, plan, stop - start, _append, (flat, U(offset)), U(row + start))
    save(stream, state)


@plain_form_of(draw_with_replacement)
def _draw_plainly(
    stream: Words, out: Indices, start: int, stop: int, offset: int, bound: int
) -> None:
    (size, digits, span, reject), generator = bound_of(bound), np.random.SFC64(0)
    generator.state = {**generator.state, "state": {"state": stream}}
    needed, words = len(out) * -((start - stop) // digits), np.empty(0, U)
    while len(words) < needed:
        new = generator.random_raw(needed - len(words))
        words = np.r_[words, new[new * span >= reject]]
    stream[:], words = generator.state["state"]["state"], words.reshape(len(out), -1)
    for digit in range(digits):
        upper = (words >> U(32)) * size + ((words & U(0xFFFFFFFF)) * size >> U(32))
        columns = out[:, start + digit : stop : digits]
        columns[:] = offset + (upper[:, : columns.shape[1]] >> U(32))
        words = words * size


@inlined
def _append(given: tuple[Indices, Any], at: Any, index: Any) -> Any:
    out, offset = given
    out[at] = offset + index
    return at + U(1)


@kernel
def sum_with_replacement(stream: Words, terms: Any, count: int) -> Any:
    """Sum each of ``count`` resamples of the terms. The draws are ``draw_with_replacement``'s."""
    sums, state, bound = np.zeros(count, terms.dtype), load(stream), bound_of(len(terms))
    for row in range(count):
        sums[row], state = draw(state, bound, len(terms), _add, terms, sums[row])
    save(stream, state)
    return sums


@inlined
def _add(terms: Any, total: Any, index: Any) -> Any:
    return total + terms[index]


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


@inlined
def coin_flips(state: State, chance: Any, likely: int) -> tuple[Any, State]:
    """Return 64 independent bits, each 1 with probability ``chance / 2**64``, and the next state.

    The state holds vectors, with a stream in each lane. It compares 64 uniform numbers with the
    chance at once, digit by digit, and a stream stops when all are decided: after about 7 words.
    The chance must have a 1 somewhere after the ``likely`` digits that are always taken.
    """
    heads = state[0] & U(0)
    undecided = heads ^ ~U(0)
    for place in range(likely):  # with no branch, which would often be mispredicted
        heads, undecided, state = _compare(state, chance << U(place), heads, undecided)
    chance <<= U(likely)
    while as_bits(undecided > 0) and chance:
        heads, undecided, state = _compare(state, chance, heads, undecided)
        chance <<= U(1)
    return heads, state


@inlined
def _compare(state: State, digits: Any, heads: Any, undecided: Any) -> tuple[Any, Any, State]:
    (word, new), goes, digit = step(state), undecided > 0, U(0) - (digits >> U(63))
    a, b = where(goes, new[0], state[0]), where(goes, new[1], state[1])
    state = a, b, where(goes, new[2], state[2]), where(goes, new[3], state[3])
    return heads ^ undecided & digit & (word ^ digit), undecided & (word ^ ~digit), state
