"""Dates as days since 1970. An order of day and month that could be either is never guessed at."""

from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats

SECONDS_A_DAY = 86_400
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
    parts = texts.str.extract(r"^(\d+)[-/.](\d+)[-/.](\d+)(.*)$")
    one, two, three, time = (parts[at].fillna("") for at in range(4))
    in_words, is_iso = texts.str.match(_IN_WORDS), texts.str.match(_YEAR_FIRST)
    worded = _days(texts.where(in_words), "mixed")
    found = []
    for day, month in ((one, two), (two, one)):
        date = three + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
        date = date.where(texts.str.match(_YEAR_LAST))
        date = date.mask(is_iso, one + "-" + two.str.zfill(2) + "-" + three.str.zfill(2))
        written = (date + time).str.upper()
        days = _days(written, "ISO8601")
        rest = _days(written.where(np.isnan(days) & (time != "")), "mixed")  # such as 1:05 PM
        found.append(np.where(in_words, worded, np.where(np.isnan(days), rest, days)))
    return found


def _days(texts: "pd.Series[str]", form: str) -> Floats:
    return to_days(pd.to_datetime(texts, format=form, errors="coerce", utc=True))
