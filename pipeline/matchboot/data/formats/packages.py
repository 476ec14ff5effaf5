"""Reading Stata, SPSS and SAS files, with their value labels, declared missing values and dates.

These programs store a date as a number, and only the column's display format shows that it is one.
"""

import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.data.dates import SECONDS_A_DAY, from_days
from matchboot.data.table import RawTable, check_size, typed_table
from matchboot.data.wanted import Wanted

_DateFormats = dict[str, Callable[[Floats], Floats]]
"""For each pattern of a display format, the conversion of its numbers to days since 1970."""

_DAYS_TO_1960 = -3653  # day 0 of Stata and SAS, in days since 1970
_DAYS_TO_1582 = -141_428  # day 0 of SPSS, in days since 1970
# Months are clipped to this size, so that a wild value cannot overflow the calendar.
_MOST_MONTHS = 1e6


def _months_to_days(months: Floats) -> Floats:
    """Convert months since January 1960 to days since 1970."""
    whole_months = np.nan_to_num(months).clip(-_MOST_MONTHS, _MOST_MONTHS).astype(int)
    days = (np.datetime64("1960-01") + whole_months).astype("datetime64[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)


_STATA_DATES: _DateFormats = {  # a year, %ty, is a plain number
    r"%-?t?d": lambda days: days + _DAYS_TO_1960,
    r"%-?t[cC]": lambda milliseconds: milliseconds / (1000 * SECONDS_A_DAY) + _DAYS_TO_1960,
    r"%-?tw": lambda weeks: _months_to_days(weeks // 52 * 12) + weeks % 52 * 7,
    r"%-?tm": _months_to_days,
    r"%-?tq": lambda quarters: _months_to_days(3 * quarters),
    r"%-?th": lambda halves: _months_to_days(6 * halves),
}
_SPSS_DATES: _DateFormats = {
    r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": lambda seconds: seconds / SECONDS_A_DAY + _DAYS_TO_1582
}
# In SAS, a timestamp's format marks a count of seconds, and a date's format a count of days.
_SAS_STAMPS = r"DATETIME|DATEAMPM|MDYAMPM|[BE]8601D[TXZ]|IS8601DT|DT[DMWY]"
_SAS_DAYS = r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|([BE]|IS)8601DA"
# The next two patterns enter stored fingerprints, through ``_was_misread``. Add no format to them.
_RARE_STAMPS = r"NLDATM|[BE]8601(DN|LX)|IS8601D[NZ]|[A-Z]{3}DFDT"
_RARE_DAYS = (
    r"NLDATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|YYWEEK|WEEK[UVW]|WEEKDAY|DOWNAME|MONNAME|"
    r"(DAY|MONTH|QTRR?|YEAR|JULDAY|PDJUL[GI]|MINGUO|NENGO|HDATE|HEBDATE)\d*\.?$"
)
_SAS_DATES: _DateFormats = {
    f"{_SAS_STAMPS}|{_RARE_STAMPS}": lambda seconds: seconds / SECONDS_A_DAY + _DAYS_TO_1960,
    f"{_SAS_DAYS}|{_RARE_DAYS}": lambda days: days + _DAYS_TO_1960,
}


def stata(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .dta file."""
    return _read(pyreadstat.read_dta, _STATA_DATES, path, wanted, source)


def spss(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .sav or .zsav file."""
    return _read(pyreadstat.read_sav, _SPSS_DATES, path, wanted, source)


def spss_portable(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .por file."""
    return _read(pyreadstat.read_por, _SPSS_DATES, path, wanted, source)


def sas(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .sas7bdat file."""
    return _read(pyreadstat.read_sas7bdat, _SAS_DATES, path, wanted, source)


def sas_transport(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read an .xpt file."""
    return _read(pyreadstat.read_xport, _SAS_DATES, path, wanted, source)


def _read(
    reader: Any, date_formats: _DateFormats, path: Path, wanted: Wanted, source: str
) -> RawTable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they may concern columns that are not in use
        _, metadata = _call(reader, path, metadataonly=True)
        stored_names = wanted.stored_names(metadata.column_names, source)
        _check_rows(reader, path, metadata, len(stored_names), source)
        frame, metadata = _call(reader, path, usecols=list(dict.fromkeys(stored_names.values())))
    columns = {
        name: _typed_column(frame, stored_name, metadata, date_formats)
        for name, stored_name in stored_names.items()
    }
    table = typed_table(source, columns)
    if date_formats is _SAS_DATES:
        table.was_misread = _was_misread(metadata, stored_names.values())
    for name, stored_name in stored_names.items():
        table.variable_labels[name] = metadata.column_names_to_labels.get(stored_name) or ""
        all_labels = metadata.variable_value_labels.get(stored_name, {})
        # A code that is text, such as Stata's .a, is no number that a cell could hold.
        labels = {
            float(code): text for code, text in all_labels.items() if not isinstance(code, str)
        }
        if labels:
            table.labels[name] = labels
    return table


def _call(reader: Any, path: Path, **options: Any) -> Any:
    """Return a frame and its metadata from pyreadstat. Old files may need the encoding Latin-1."""
    options["disable_datetime_conversion"] = True
    try:
        return reader(str(path), **options)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeDecodeError) and "encoding" not in str(error):
            raise
        return reader(str(path), encoding="LATIN1", **options)


def _check_rows(reader: Any, path: Path, metadata: Any, n_columns: int, source: str) -> None:
    """Refuse too many rows. If the file does not state their number, look just past the limit."""
    n_rows = metadata.number_rows or 0
    most_rows = min(limits.UNITS, limits.VALUES // n_columns)
    # A row takes at least a byte, so a smaller file cannot have too many rows.
    if not n_rows and path.stat().st_size > most_rows:
        first_name = metadata.column_names[0]
        beyond, _ = _call(reader, path, usecols=[first_name], row_offset=most_rows, row_limit=1)
        n_rows = most_rows + len(beyond)
    check_size(n_rows, n_columns, source)


def _display_format(metadata: Any, stored_name: str) -> str:
    return metadata.original_variable_types[stored_name] or ""


def _was_misread(metadata: Any, stored_names: Iterable[str]) -> bool:
    """Whether a column has a rare date format of SAS, which an earlier release did not know.

    This only makes that release's stored rows stale, and must not change: see ``RawTable``.
    """
    pattern = f"{_RARE_STAMPS}|{_RARE_DAYS}"
    return any(re.match(pattern, _display_format(metadata, name)) for name in stored_names)


def _typed_column(
    frame: pd.DataFrame, stored_name: str, metadata: Any, date_formats: _DateFormats
) -> "pd.Series[Any]":
    """Return a column as text, as dates, or as numbers in the precision that the file has."""
    stored_type = metadata.readstat_variable_types[stored_name]
    if stored_type == "string":
        return frame[stored_name].astype("string")
    values = frame[stored_name].to_numpy(np.float64, na_value=np.nan)
    for pattern, to_days in date_formats.items():
        if re.match(pattern, _display_format(metadata, stored_name)):
            return from_days(to_days(values))
    return pd.Series(values, dtype=np.float32 if stored_type == "float" else np.float64)
