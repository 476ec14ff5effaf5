"""Dates as days since 1970, and durations as days."""

from datetime import time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats

SECONDS_A_DAY = 86_400
SECONDS = {  # the number of seconds in each unit of time
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": SECONDS_A_DAY,
    "weeks": 7 * SECONDS_A_DAY,
}
_TIME = r"([t ]\d\d?:\d\d.*)?$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = r"^\d{4}[-/.]\d\d?[-/.]\d\d?" + _TIME
_YEAR_LAST = r"^\d\d?[-/.]\d\d?[-/.]\d{4}" + _TIME
_IN_WORDS = rf"^(\d\d?[- ]?{_MONTH}[- ]?|{_MONTH}\.? \d\d?,? )\d{{4}}" + _TIME
_SHORT_YEAR = rf"^(\d\d?/\d\d?/|\d\d\.\d\d\.|\d\d?[- ]?{_MONTH}[- ]?)\d\d" + _TIME
LIKE_A_DATE = "|".join([_YEAR_FIRST, _YEAR_LAST, _IN_WORDS, _SHORT_YEAR])
"""The pattern of a date that is written in lower case."""

# A number that is more days than this from 1970 cannot be meant as a date.
_MOST_DAYS = 1e9
# A whole column is searched for durations only if there is one among this many first cells.
_FIRST_CELLS = 999


def from_days(days: Floats) -> "pd.Series[Any]":
    """Return days since 1970 as dates, or as numbers if any is too large to be a date."""
    if (np.abs(days) > _MOST_DAYS).any():
        return pd.Series(days)
    milliseconds = np.round(days * (1000 * SECONDS_A_DAY))
    return pd.Series(milliseconds.astype("datetime64[ms]"))


def to_days(column: "pd.Series[Any]") -> Floats:
    """Return dates as days since 1970, in UTC, and durations as days."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    durations = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    return np.asarray(durations / np.timedelta64(1, "D"))


def days_in_both_orders(texts: "pd.Series[str]") -> tuple[Floats, Floats]:
    """Read lower-case texts as dates twice: with the day first, and with the month first.

    The two differ only for texts like 03/04/2020. A text that is no date in one order is NaN
    there, and a text whose year lacks its century is NaN in both.
    """
    dates = texts.where(texts.str.match(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_IN_WORDS}")).str.upper()
    has_year_last = texts.str.match(_YEAR_LAST)
    first_number, second_number = texts.str.extract(r"^(\d+)\D(\d+)").astype(float).to_numpy().T
    unambiguous = _parse(dates.mask(has_year_last), day_first=False)
    # pandas would swap the day and the month of a date that is impossible in the order asked for.
    day_first = _parse(dates.where(has_year_last & (second_number <= 12)), day_first=True)
    month_first = _parse(dates.where(has_year_last & (first_number <= 12)), day_first=False)
    return (
        np.where(has_year_last, day_first, unambiguous),
        np.where(has_year_last, month_first, unambiguous),
    )


def _parse(texts: "pd.Series[str]", *, day_first: bool) -> Floats:
    dates = pd.to_datetime(texts, errors="coerce", dayfirst=day_first, utc=True, format="mixed")
    return to_days(dates)


def with_durations(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert a column of Python's ``timedelta`` or ``time`` objects to pandas' durations.

    A time of day becomes the time since midnight. Any other column is returned as it is.
    """
    if column.dtype != object or not any(map(_is_duration, column[:_FIRST_CELLS])):
        return column
    filled = column[column.notna() & (column != "")]
    if not all(map(_is_duration, filled)):
        return column
    durations = filled.map(lambda cell: f"{cell:%H:%M:%S.%f}" if isinstance(cell, time) else cell)
    return pd.to_timedelta(durations).reindex(column.index)


def _is_duration(cell: object) -> bool:
    return isinstance(cell, time | timedelta)
