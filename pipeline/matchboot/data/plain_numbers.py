"""The usual column of a text file, read quickly: bare numbers, and the usual blanks."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Floats, Ints

SOME = 300  # cells that are tried before a whole column is


def plain_numbers(text: Any, mark: str | None) -> Floats | None:
    """Read numbers with this decimal mark, or whole ones. Return None if any cell is neither."""
    for has_blanks in (False, True):
        if _parsed(text[:SOME], mark, has_blanks) is not None:
            values = _parsed(text, mark, has_blanks)
            if values is not None:
                return values
    return None


def _parsed(text: Any, mark: str | None, has_blanks: bool) -> Floats | None:
    chunks = [chunk for chunk in getattr(text, "chunks", [text]) if len(chunk)]
    if mark is None and (digits := _single_digits(chunks)) is not None:
        return digits
    if mark is None and any(map(_has_an_x, chunks)):  # pyarrow takes 0x1F for 31
        return None
    if has_blanks:
        chunks = list(map(_without_blanks, chunks))
    if mark == ",":
        chunks = list(map(_exchange_marks, chunks))
    try:
        values = pc.cast(pa.chunked_array(chunks, text.type), "f8" if mark else "i8")
    except pa.ArrowInvalid:
        return None
    return np.require(values.to_numpy(), np.float64, "W")


def _single_digits(chunks: list[Any]) -> Floats | None:
    """Read cells of one digit each, as in an indicator."""
    parts = [np.empty(0, np.uint8)]
    for chunk in chunks:
        starts, characters = _layout(chunk)
        if starts[-1] - starts[0] != len(chunk) or chunk.null_count or not np.diff(starts).all():
            return None
        parts.append(characters[starts[0] : starts[-1]])
    digits = np.concatenate(parts) - np.uint8(ord("0"))
    return digits.astype(np.float64) if digits.max(initial=0) <= 9 else None


def _has_an_x(chunk: Any) -> bool:
    starts, characters = _layout(chunk)
    return b"x" in characters[starts[0] : starts[-1]].tobytes().lower()


def _exchange_marks(chunk: Any) -> Any:
    """Turn commas into points, and points into commas, which no number holds."""
    characters = _layout(chunk)[1]
    is_mark = ((characters | 2) == ord(".")).view(np.uint8)  # the two differ in that bit alone
    buffers = [*chunk.buffers()[:2], pa.py_buffer(characters ^ (is_mark + is_mark))]
    return pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _without_blanks(chunk: Any) -> Any:
    """Make the cells null that are empty, NA or a point, without copying the others."""
    starts, characters = _layout(chunk)
    lengths = np.diff(starts)
    is_kept, short = lengths > 0, np.flatnonzero(lengths <= 2)
    if len(characters):
        first, second = (characters.take(starts[short] + at, mode="clip") for at in (0, 1))
        is_na = (first == ord("N")) & (second == ord("A"))
        is_kept[short] &= ~np.where(lengths[short] == 1, first == ord("."), is_na)
    if chunk.null_count:
        is_kept &= chunk.is_valid().to_numpy(zero_copy_only=False)
    bits = np.packbits(np.append(np.zeros(chunk.offset, np.bool_), is_kept), bitorder="little")
    buffers = [pa.py_buffer(bits), *chunk.buffers()[1:]]
    return pa.Array.from_buffers(chunk.type, len(chunk), buffers, offset=chunk.offset)


def _layout(chunk: Any) -> tuple[Ints, Any]:
    """Return where each cell starts, and the last one ends, among the bytes; and those bytes."""
    _, offsets, characters = chunk.buffers()
    starts: Any = np.frombuffer(offsets, np.int32 if chunk.type == pa.string() else np.int64)
    first = chunk.offset
    return starts[first : first + len(chunk) + 1], np.frombuffer(characters or b"", np.uint8)
