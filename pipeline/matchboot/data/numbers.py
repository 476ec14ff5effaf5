"""A column's cells as numbers. A mark that could be read in two ways is never guessed at."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted
from matchboot.data.table import Table

Decimal = Literal[".", ","]

_MISSING = r"^(|na|n/a|#n/a|<na>|-?nan|null|\.[a-z]?|[+-]?inf(inity)?)$"
_SPACING = "[ '\u2019\u00a0\u202f]"
_NUMBER = r"^[+-]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)(e[+-]?\d+)?$"
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: _NUMBER.replace("MARK", f"[{mark}]").replace("GROUP", f"([{other}]|{_SPACING})")
    for mark, other in _OTHER.items()
}
_WITH_SYMBOL = r"^[-+(\p{Sc} ]*\d[\d.,' ]*[-)%\p{Sc} ]*$"  # $1,200 or 5% or (3.2)
_LARGEST = 1e100


class Numbers:
    """Reads a table's numbers. A decimal mark that one column proves settles the others."""

    def __init__(self, table: Table, decimal: Decimal | None) -> None:
        self._table, self._given = table, decimal
        self._stored: dict[str, Floats] = {}  # the cells that are numbers already, else NaN
        self._texts = {}  # the other cells
        for name, column in table.columns.items():
            if column.dtype.kind in "mMc":
                raise InputError(
                    f"{table.where(name)} holds {column.dtype} values. Make them plain numbers, "
                    "such as days."
                )
            if pd.api.types.is_numeric_dtype(column):
                self._stored[name] = _widened(column)
                continue
            if column.dtype == object:
                is_number = column.map(lambda cell: isinstance(cell, int | float | np.number))
                self._stored[name] = column.where(is_number).to_numpy(np.float64, na_value=np.nan)
                column = column.mask(is_number)
            self._texts[name] = as_text(column)
        self._marks = {
            name: [mark for mark, form in _FORMS.items() if _all_match(text, form)]
            for name, text in self._texts.items()
        }
        self._proven = {marks[0] for marks in self._marks.values() if len(marks) == 1}

    def holds_only_numbers(self, name: str) -> bool:
        """Whether every cell is a number or missing."""
        return name not in self._texts or bool(self._marks[name])

    def holds_mostly_numbers(self, name: str) -> bool:
        """Whether half of the cells or more look like numbers, if only with a unit."""
        if self.holds_only_numbers(name):
            return True
        text, stored = self._texts[name], np.isfinite(self._stored.get(name, [])).sum()
        alike = pc.sum(pc.match_substring_regex(text, "|".join([_WITH_SYMBOL, *_FORMS.values()])))
        return bool(2 * (alike.as_py() + stored) >= len(text) - text.null_count + stored)

    def read(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing or infinite."""
        values = self._parse(name) if name in self._texts else self._stored[name]
        values = np.where(np.isnan(values), self._stored.get(name, values), values)
        values[np.isinf(values)] = np.nan
        row = int(np.nan_to_num(np.abs(values)).argmax())
        if abs(values[row]) > _LARGEST or 0 < abs(values[row]) < 1 / _LARGEST:
            raise InputError(
                f"{self._table.where(name, row)}: the largest value, {values[row]:g}, is beyond "
                f"the range {1 / _LARGEST:g} to {_LARGEST:g}. Rescale the column, or blank the "
                "cell if it stands for a missing value."
            )
        return values

    def _parse(self, name: str) -> Floats:
        if not self._marks[name] or self._given not in (None, *self._marks[name]):
            raise self._not_a_number(name)
        mark = self._given or self._mark(name)
        text = pc.replace_substring_regex(
            self._texts[name], f"{_SPACING}|[{_OTHER[mark]}]|^\\+", ""
        )
        values = pc.cast(pc.replace_substring(text, ",", "."), pa.float64())
        return np.asarray(values.to_numpy(zero_copy_only=False))

    def _mark(self, name: str) -> str:
        """Return a column's decimal mark, if the table leaves no doubt of it."""
        text, marks = self._texts[name], self._marks[name]
        point, comma, both = (_first(text, form) for form in ("[.]", ",", r"\..*,|,.*\."))
        usual = not self._table.decimal_is_open and "," not in self._proven
        if min(point, comma) >= 0 > both:  # 6,124 among values like 7.365 may be either
            row = comma if "." in marks else point
        elif len(marks) == 1 or max(point, comma) < 0 or (comma < 0 and usual):
            return marks[0]
        elif len(self._proven) == 1:
            return next(iter(self._proven))
        else:
            row = max(point, comma)
        raise InputError(
            f"{self._table.where(name, row)}: in {text[row].as_py()!r} the mark may be a decimal "
            "one or may group thousands. Correct it, or say which is the decimal mark, with "
            "--decimal . or --decimal ,"
        )

    def _not_a_number(self, name: str) -> InputError:
        forms = [_FORMS[self._given]] if self._given else _FORMS.values()
        misfits = [pc.invert(pc.match_substring_regex(self._texts[name], form)) for form in forms]
        wrong = min(misfits, key=lambda cells: pc.sum(cells).as_py())
        row, count = pc.index(wrong, True).as_py(), pc.sum(wrong).as_py()
        return InputError(
            f"{self._table.where(name, row)}: {str(self._table.columns[name].iloc[row])[:60]!r} is "
            f"not a plain number ({counted(count, 'such value')} in the column). Correct it, "
            "remove any unit or symbol, or blank it if it is missing. For a covariate of "
            "categories, write every value as a word."
        )


def as_text(column: "pd.Series[Any]") -> Any:
    """Return cells as trimmed lower-case text, null where they are missing."""
    text = pa.array(column.astype("string[pyarrow]"), pa.large_string())
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.replace_substring(text, "\u2212", "-")))
    return pc.if_else(pc.match_substring_regex(text, _MISSING), None, text)


def _widened(column: "pd.Series[Any]") -> Floats:
    """Widen to float64. Single floats that are all short decimals become those, to keep ties."""
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind != "f" or getattr(column.dtype, "itemsize", 8) != 4:
        return values
    distinct, places = np.unique(values, return_inverse=True)
    short = []
    for value in distinct:
        short.append(float(f"{value:.6g}"))  # float32 keeps any six digits
        if np.isfinite(value) and np.float32(short[-1]) != value:
            return values
    return np.array(short)[places]


def _first(text: Any, form: str) -> int:
    return int(pc.index(pc.match_substring_regex(text, form), True).as_py())


def _all_match(text: Any, form: str) -> bool:
    parts = (text[:200], text)  # a column of words fails on the first
    return all(pc.all(pc.match_substring_regex(part, form), min_count=0).as_py() for part in parts)
