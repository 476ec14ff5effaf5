"""Tables as CSV, in which text stays text."""

import re
from collections.abc import Iterator
from itertools import chain

import pandas as pd

from matchboot.core.text import encodable

_FORMULA = re.compile(r"(?![-+=@/\s]*\Z|\s*[-+][\d.,]+([eE][-+]?\d+)?%?\s*\Z)\s*[-+=@]")
"""A sign starts one, unless there are only signs, or it is that of a number."""
_ROWS = 100_000


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Write a frame. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for at, kind in enumerate(frame.dtypes):  # by place, since display names may repeat
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(at, frame.iloc[:, at].map(_as_text).to_numpy())
    # The writer quotes a cell for a carriage return only if its own line ends have one.
    text = safe.rename(columns=_as_text).to_csv(index=False, header=header, lineterminator="\r\n")
    pieces = text.split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return encodable('"'.join(pieces))


def csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """Write a long frame a piece at a time."""
    for start in range(0, max(len(frame), 1), _ROWS):
        yield to_csv(frame.iloc[start : start + _ROWS], header=not start).encode()


def formulas_in(frame: pd.DataFrame) -> list[str]:
    """Return the distinct headings and cells that get an apostrophe."""
    texts = (one.astype("string").unique() for _, one in frame.items() if one.dtype.kind in "OU")
    return [value for value in chain(frame.columns, *texts) if _is_formula(value)]


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and _FORMULA.match(value) is not None


def _as_text(value: object) -> object:
    return f"'{value}" if _is_formula(value) else value
