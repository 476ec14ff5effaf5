"""Tables as CSV, in which text stays text."""

from collections.abc import Iterator

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_ROWS = 100_000


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Write a frame. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for at, kind in enumerate(frame.dtypes):  # by place, since display names may repeat
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(at, frame.iloc[:, at].map(_as_text).to_numpy())
    return safe.rename(columns=_as_text).to_csv(index=False, header=header, lineterminator="\n")


def csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """Write a long frame a piece at a time."""
    for start in range(0, max(len(frame), 1), _ROWS):
        yield to_csv(frame.iloc[start : start + _ROWS], header=not start).encode()


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value
