"""Dates as days since 1970. An order of day and month that could be either is never guessed at."""

from datetime import time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats

SECONDS_A_DAY = 86_400
SECONDS = {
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
"""A pattern for text in lower case."""


def from_days(days: Floats) -> "pd.Series[Any]":
    """Return days since 1970 as dates, or as they are if no calendar holds them."""
    if (np.abs(days) > 1e9).any():
        return pd.Series(days)
    return pd.Series(np.round(days * (1000 * SECONDS_A_DAY)).astype("datetime64[ms]"))


def to_days(column: "pd.Series[Any]") -> Floats:
    """Return dates as days since 1970, in UTC, and lengths of time as days."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    return np.asarray(since / np.timedelta64(1, "D"))


def readings(texts: "pd.Series[str]") -> list[Floats]:
    """Return the days of lower-case texts, with the day first and with the month first.

    A text that is no date under a reading, or whose year lacks its century, is NaN there.
    """
    whole = texts.where(texts.str.match(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_IN_WORDS}")).str.upper()
    is_open = texts.str.match(_YEAR_LAST)
    first, second = texts.str.extract(r"^(\d+)\D(\d+)").astype(float).to_numpy().T
    settled = _days(whole.mask(is_open), dayfirst=False)
    return [
        np.where(is_open, _days(whole.where(is_open & (month <= 12)), dayfirst), settled)
        for dayfirst, month in ((True, second), (False, first))
    ]


def _days(texts: "pd.Series[str]", dayfirst: bool) -> Floats:
    return to_days(pd.to_datetime(texts, "coerce", dayfirst, utc=True, format="mixed"))


def with_durations(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Give a column of durations, or of times of day, the type of durations."""
    if column.dtype != object or not any(isinstance(one, time | timedelta) for one in column[:999]):
        return column
    filled = column[column.notna() & (column != "")]
    if not all(isinstance(cell, time | timedelta) for cell in filled):
        return column
    written = filled.map(lambda cell: f"{cell:%H:%M:%S.%f}" if isinstance(cell, time) else cell)
    return pd.to_timedelta(written).reindex(column.index)
