"""Stata, SPSS and SAS, with their value labels, declared missing values and dates."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.data.dates import SECONDS_A_DAY, from_days
from matchboot.data.table import RawTable, Wanted, check_size, numbered

_DAYS_TO_1960, _DAYS_TO_1582 = -3653, -141_428  # from 1970, to these programs' day 0
_Dates = dict[str, Callable[[Floats], Floats]]  # from a display format to days since 1970


def _months(count: Floats) -> Floats:
    months = np.datetime64("1960-01") + np.nan_to_num(count).clip(-1e6, 1e6).astype(int)
    return np.where(np.isnan(count), np.nan, months.astype("datetime64[D]").astype(float))


_STATA: _Dates = {  # a year, %ty, is a plain number
    r"%-?t?d": lambda days: days + _DAYS_TO_1960,
    r"%-?t[cC]": lambda milliseconds: milliseconds / (1000 * SECONDS_A_DAY) + _DAYS_TO_1960,
    r"%-?tw": lambda weeks: _months(weeks // 52 * 12) + weeks % 52 * 7,
    r"%-?tm": _months,
    r"%-?tq": lambda quarters: _months(3 * quarters),
    r"%-?th": lambda halves: _months(6 * halves),
}
_SPSS: _Dates = {
    r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": lambda seconds: seconds / SECONDS_A_DAY + _DAYS_TO_1582
}
_SAS_STAMPS = r"DATETIME|DATEAMPM|MDYAMPM|[BE]8601D[TXZ]|IS8601DT|DT[DMWY]"
_SAS_DAYS = r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|([BE]|IS)8601DA"
_RARE_STAMPS = r"NLDATM|[BE]8601(DN|LX)|IS8601D[NZ]|[A-Z]{3}DFDT"
_RARE_DAYS = (
    r"NLDATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|YYWEEK|WEEK[UVW]|WEEKDAY|DOWNAME|MONNAME|"
    r"(DAY|MONTH|QTRR?|YEAR|JULDAY|PDJUL[GI]|MINGUO|NENGO|HDATE|HEBDATE)\d*\.?$"
)
_SAS: _Dates = {
    f"{_SAS_STAMPS}|{_RARE_STAMPS}": lambda seconds: seconds / SECONDS_A_DAY + _DAYS_TO_1960,
    f"{_SAS_DAYS}|{_RARE_DAYS}": lambda days: days + _DAYS_TO_1960,
}


def stata(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .dta file."""
    return _read(pyreadstat.read_dta, _STATA, path, wanted, source)


def spss(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .sav or .zsav file."""
    return _read(pyreadstat.read_sav, _SPSS, path, wanted, source)


def spss_portable(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .por file."""
    return _read(pyreadstat.read_por, _SPSS, path, wanted, source)


def sas(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read a .sas7bdat file."""
    return _read(pyreadstat.read_sas7bdat, _SAS, path, wanted, source)


def sas_transport(path: Path, wanted: Wanted, source: str) -> RawTable:
    """Read an .xpt file."""
    return _read(pyreadstat.read_xport, _SAS, path, wanted, source)


def _read(reader: Any, dates: _Dates, path: Path, wanted: Wanted, source: str) -> RawTable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of columns that may not be in use

        def read(**options: Any) -> Any:
            options |= {"disable_datetime_conversion": True}
            try:
                return reader(str(path), **options)
            except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
                if not isinstance(error, UnicodeDecodeError) and "encoding" not in str(error):
                    raise
                return reader(str(path), encoding="LATIN1", **options)  # as old files have it

        about = read(metadataonly=True)[1]
        header = about.column_names
        names = {name: header[at] for name, at in wanted.find(header, source).items()}
        rows, most = about.number_rows, min(limits.UNITS, limits.VALUES // len(names))
        if not rows and path.stat().st_size > most:  # the file does not say, so look past the limit
            rows = most + len(read(usecols=header[:1], row_offset=most, row_limit=1)[0])
        check_size(rows or 0, len(names), source)
        frame, about = read(usecols=list(dict.fromkeys(names.values())))
    columns = {name: _typed(frame[key], key, about, dates) for name, key in names.items()}
    table = numbered(source, columns)
    shown = (about.original_variable_types[key] or "" for key in names.values())
    table.was_misread = dates is _SAS and any(
        re.match(f"{_RARE_STAMPS}|{_RARE_DAYS}", f) for f in shown
    )
    for name, key in names.items():
        labels = about.variable_value_labels.get(key, {}).items()
        if by_code := {float(code): text for code, text in labels if not isinstance(code, str)}:
            table.labels[name] = by_code
    return table


def _typed(column: "pd.Series[Any]", key: str, about: Any, dates: _Dates) -> "pd.Series[Any]":
    stored, shown = about.readstat_variable_types[key], about.original_variable_types[key] or ""
    if stored == "string":
        return column.astype("string")
    values = column.to_numpy(np.float64, na_value=np.nan)
    for pattern, to_days in dates.items():
        if re.match(pattern, shown):
            return from_days(to_days(values))
    return pd.Series(values, dtype=np.float32 if stored == "float" else np.float64)
