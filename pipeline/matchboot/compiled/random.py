"""Random indices and coin flips that use few random bits each, and have no bias.

**This module determines every stored draw.** A change to which bits are used, or to their order,
changes the rows of every study, and so needs a new ``revision`` of each component that draws.

The generator is NumPy's SFC64, stepped inside the kernels. All arithmetic is on integers, so the
draws are the same on every processor. Three terms recur:

- A *word* is 64 random bits, held as an unsigned integer.
- A *stream* is an array of four words, which keeps a generator's position between calls.
- A *state* is the same four words as a tuple, which a kernel can keep in the processor's
  registers. A kernel calls ``load_state``, passes the state from draw to draw, and
  calls ``save_state``.

One word gives several indices. Read the word as a fraction u in [0, 1). The whole part of
u * bound is an index, and the fractional part serves as u for the next index. With a bound of 10,
u = 0.7283 gives 7, then 2, then 8: the indices are the *digits* of u in base ``bound``. In
integers, the product of a word and the bound has 128 bits. Its *upper half*,
``high_product(word, bound)``, is the whole part. Its *lower half* is the fractional part, and is
what ``word * bound`` gives, since that wraps around. A few of the 2**64 possible words are
rejected, so that every sequence of digits comes from equally many of the others.
"""

from typing import Any

import numpy as np

from matchboot.compiled.instructions import high_product, optimization_barrier, rarely
from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.jit_modes import plain_form_of
from matchboot.compiled.vectors import U, as_bits, where
from matchboot.core.arrays import Indices, Words

State = tuple[Any, Any, Any, Any]
"""SFC64's words a, b and c, and its counter. Each may be a vector, with a stream in each lane."""

Bound = tuple[Any, int, Any, Any]
"""The result of ``bound_of``."""

_STREAM_WORDS = 4
_COUNTER = 3  # the place of the counter in a state
_FIVE_DIGIT_BOUND = 1 << 12  # five digits of up to 12 bits fit in a word
_THREE_DIGIT_BOUND = 1 << 20  # and so do three digits of up to 20 bits


def new_stream(rng: np.random.Generator) -> Words:
    """Return a stream, shape (4,), that is seeded from ``rng``."""
    return rng.bit_generator.random_raw(_STREAM_WORDS)


def new_streams(rng: np.random.Generator, count: int) -> Words:
    """Return several streams, shape (count, 4), that are seeded from ``rng``."""
    return rng.bit_generator.random_raw((count, _STREAM_WORDS))


@inlined
def load_state(stream: Words) -> State:
    """Return the state that a stream holds."""
    return stream[0], stream[1], stream[2], stream[3]


@inlined
def save_state(stream: Words, state: State) -> None:
    """Write a state back to its stream, so that the next kernel goes on from there."""
    a, b, c, counter = state
    stream[0] = a
    stream[1] = b
    stream[2] = c
    stream[3] = counter


@inlined
def step(state: State) -> tuple[Any, State]:
    """Take one step of SFC64, and return a random word and the next state.

    The barriers change no value. They stop the compiler from regrouping the sums into a slower
    form.
    """
    a, b, c, counter = state
    word = optimization_barrier(a + b + counter)
    rotated_c = (c << U(24)) | (c >> U(40))
    next_a = b ^ (b >> U(11))
    next_b = c + (c << U(3))
    next_c = rotated_c + word
    next_counter = optimization_barrier(counter + U(1))
    return word, (next_a, next_b, next_c, next_counter)


@inlined
def uniform_below(state: State, bound: int) -> tuple[int, State]:
    """Return one uniform integer in ``range(bound)``, and the next state.

    A word is rejected if the lower half of word * bound is under 2**64 mod bound.
    """
    base = U(bound)
    word, state = step(state)
    # (0 - base) % base is 2**64 mod bound, which is under the bound. So the first comparison
    # changes no result, but it is nearly always false, and then spares the slow division.
    while word * base < base and word * base < (U(0) - base) % base:
        word, state = step(state)
    return np.int64(high_product(word, base)), state  # type: ignore[return-value]


@inlined
def bound_of(bound: int) -> Bound:
    """Work out how ``draw`` gets several integers below ``bound`` from one word.

    Return the bound, the number of digits to take from a word, span = bound ** digits, and
    threshold = 2**64 mod span. The upper half of word * span is exactly uniform on range(span)
    once the words whose lower half is under the threshold are rejected.
    """
    if bound <= _FIVE_DIGIT_BOUND:
        digits = 5
    elif bound <= _THREE_DIGIT_BOUND:
        digits = 3
    else:
        digits = 2
    span = U(1)
    for _ in range(digits):
        span *= U(bound)
    threshold = (U(0) - span) % span
    return U(bound), digits, span, threshold


@inlined
def draw(state: State, bound: Bound, count: int, use: Any, target: Any, carried: Any) -> Any:
    """Draw ``count`` indices, and for each let ``carried = use(target, carried, index)``.

    The indices are uniform below the number that was given to ``bound_of``. ``use`` is an
    ``inlined`` function that stores, counts or sums the index. ``target`` is what ``use`` works
    on, and ``carried`` is what it passes to its next call, such as a running total.
    Digits that are left in the last word are discarded. Return the last ``carried``, and the next
    state.
    """
    base, digits, span, threshold = bound
    word = U(0)

    # The usual case, five digits to a word, is written out for speed. The generator's own counter
    # rises by 1 with each word, and so can end the loop. A rejected word moves that end on by 1.
    whole_words: Any = np.int64(U(count) // U(5)) if digits == 5 else 0
    last_counter = state[_COUNTER] + U(whole_words)
    while state[_COUNTER] != last_counter:
        word, state = step(state)
        if rarely(word * span < threshold):
            last_counter = optimization_barrier(last_counter + U(1))
            continue
        carried = use(target, carried, high_product(word, base))
        word = word * base
        carried = use(target, carried, high_product(word, base))
        word = word * base
        carried = use(target, carried, high_product(word, base))
        word = word * base
        carried = use(target, carried, high_product(word, base))
        word = word * base
        carried = use(target, carried, high_product(word, base))
    count -= 5 * whole_words

    # The remaining indices, which are all of them if a word has fewer than five digits.
    digits_left = 0
    while count > 0:
        while not digits_left:
            word, state = step(state)
            digits_left = 0 if rarely(word * span < threshold) else digits
        carried = use(target, carried, high_product(word, base))
        word = word * base
        count -= 1
        digits_left -= 1
    return carried, state


@kernel
def draw_with_replacement(
    stream: Words, out: Indices, start: int, stop: int, offset: int, bound: int
) -> None:
    """Fill ``out[:, start:stop]`` with uniform integers in ``range(offset, offset + bound)``.

    ``out`` has a row for each resample, and each row starts on a new word.
    """
    flat = out.reshape(out.size)
    state = load_state(stream)
    prepared_bound = bound_of(bound)
    for row_start in range(0, out.size, out.shape[1]):
        target = (flat, U(offset))
        _, state = draw(state, prepared_bound, stop - start, _append, target, U(row_start + start))
    save_state(stream, state)


@inlined
def _append(target: tuple[Indices, Any], place: Any, index: Any) -> Any:
    out, offset = target
    out[place] = offset + index
    return place + U(1)


@plain_form_of(draw_with_replacement)
def _draw_with_numpy(
    stream: Words, out: Indices, start: int, stop: int, offset: int, bound: int
) -> None:
    """Make the draws of ``draw_with_replacement`` without compiling anything."""
    base, digits, span, threshold = bound_of(bound)
    words_per_row = (stop - start + digits - 1) // digits
    n_words = len(out) * words_per_row

    generator = np.random.SFC64(0)
    generator.state = {**generator.state, "state": {"state": stream}}
    words = np.empty(0, U)
    while len(words) < n_words:
        new_words = generator.random_raw(n_words - len(words))
        words = np.r_[words, new_words[new_words * span >= threshold]]
    stream[:] = generator.state["state"]["state"]

    words = words.reshape(len(out), -1)
    for digit in range(digits):
        # NumPy has no 128-bit product, so the two halves of each word are multiplied apart.
        upper_product = (words >> U(32)) * base
        lower_product = (words & U(0xFFFFFFFF)) * base
        indices = (upper_product + (lower_product >> U(32))) >> U(32)
        columns = out[:, start + digit : stop : digits]
        columns[:] = offset + indices[:, : columns.shape[1]]
        words = words * base


@kernel
def sum_with_replacement(stream: Words, terms: Any, count: int) -> Any:
    """Return the sums, shape (count,), of resamples of ``terms``, shape (n,), each of size n.

    The resamples are those that ``draw_with_replacement`` would give, but none is stored.
    """
    sums = np.zeros(count, terms.dtype)
    state = load_state(stream)
    bound = bound_of(len(terms))
    for resample in range(count):
        sums[resample], state = draw(state, bound, len(terms), _add, terms, sums[resample])
    save_state(stream, state)
    return sums


@inlined
def _add(terms: Any, total: Any, index: Any) -> Any:
    return total + terms[index]


@kernel
def draw_without_replacement(
    stream: Words, out: Indices, start: int, stop: int, pool: Indices
) -> None:
    """Fill each row of ``out[:, start:stop]`` from ``pool``, by a partial Fisher-Yates shuffle.

    ``pool`` is shuffled in place, and each row goes on from the order that the last row left.
    """
    state = load_state(stream)
    for row in range(out.shape[0]):
        for place in range(stop - start):
            ahead, state = uniform_below(state, len(pool) - place)
            chosen = pool[place + ahead]
            pool[place + ahead] = pool[place]
            pool[place] = chosen
            out[row, start + place] = chosen
    save_state(stream, state)


@inlined
def coin_flips(state: State, chance: Any, likely: int) -> tuple[Any, State]:
    """Return 64 independent bits, each 1 with probability ``chance / 2**64``, and the next state.

    The state holds vectors, with a stream in each lane, and so the result has 64 bits in each lane.

    A flip is heads if a uniform number is below the chance. The two are compared one binary digit
    at a time, and the first digit in which they differ decides. One word supplies the next digit
    of all 64 uniform numbers, and decides half of the flips that are still open. A stream stops
    when all of its flips are decided, which takes about 7 words.

    ``likely`` is the number of digits that will probably be needed. They are compared without
    asking whether any flip is still undecided, since the processor would often guess that branch
    wrong. ``chance`` must have a binary 1 somewhere after its first ``likely`` digits.
    """
    heads = state[0] & U(0)  # zeros, in a vector of the state's type
    undecided = heads ^ ~U(0)
    for place in range(likely):
        heads, undecided, state = _compare_digit(state, chance << U(place), heads, undecided)
    chance <<= U(likely)
    while as_bits(undecided > 0) and chance:
        heads, undecided, state = _compare_digit(state, chance, heads, undecided)
        chance <<= U(1)
    return heads, state


@inlined
def _compare_digit(state: State, digits: Any, heads: Any, undecided: Any) -> tuple[Any, Any, State]:
    """Compare a random bit for each flip with the leading bit of ``digits``.

    ``heads`` and ``undecided`` have a bit for each flip. Return their new values, and the next
    state. A stream with no undecided flip does not advance, so its draws do not depend on the
    streams in the other lanes.
    """
    a, b, c, counter = state
    word, (next_a, next_b, next_c, next_counter) = step(state)
    is_open = undecided > 0
    next_state = (
        where(is_open, next_a, a),
        where(is_open, next_b, b),
        where(is_open, next_c, c),
        where(is_open, next_counter, counter),
    )
    digit = U(0) - (digits >> U(63))  # the leading bit, copied to all 64 places
    new_heads = undecided & digit & (word ^ digit)  # the digit is 1 and the random bit is 0
    still_undecided = undecided & (word ^ ~digit)  # the two are equal
    return heads ^ new_heads, still_undecided, next_state
