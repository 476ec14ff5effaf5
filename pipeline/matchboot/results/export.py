"""Writing a frame as CSV, so that a spreadsheet never runs any of its text as a formula."""

import re
from collections.abc import Iterator

import pandas as pd

from matchboot.core.text import encodable

_FORMULA = re.compile(r"(?![-+=@/\s]*\Z|\s*[-+][\d.,]+([eE][-+]?\d+)?%?\s*\Z)\s*[-+=@]")
"""Text that starts with -, +, = or @ is a formula, unless it is a number or has only such signs."""

_ROWS_PER_PIECE = 100_000


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Write a frame. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):  # by position, since display names may repeat
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].map(_as_text).to_numpy())
    # The writer quotes a cell for a carriage return only if its own line ends have one.
    text = safe.rename(columns=_as_text).to_csv(index=False, header=header, lineterminator="\r\n")
    # So the line ends are changed afterwards. Every second piece lies outside the quotes.
    pieces = text.split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return encodable('"'.join(pieces))


def csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """Write a long frame a piece at a time. An empty frame gives its header."""
    for start in range(0, max(len(frame), 1), _ROWS_PER_PIECE):
        piece = frame.iloc[start : start + _ROWS_PER_PIECE]
        yield to_csv(piece, header=start == 0).encode()


def formulas_in(frame: pd.DataFrame) -> list[str]:
    """Return the distinct headings and cells that get an apostrophe."""
    texts = list(frame.columns)
    for _, column in frame.items():
        if column.dtype.kind in "OU":  # objects or strings
            texts.extend(column.astype("string").unique())
    return [text for text in texts if _is_formula(text)]


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and _FORMULA.match(value) is not None


def _as_text(value: object) -> object:
    return f"'{value}" if _is_formula(value) else value
