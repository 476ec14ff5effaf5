"""Tables as CSV, in which text stays text."""

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def to_csv(frame: pd.DataFrame) -> str:
    """Write a frame. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy()
    for at, kind in enumerate(frame.dtypes):  # by place, since display names may repeat
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(at, frame.iloc[:, at].map(_as_text).to_numpy())
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value
