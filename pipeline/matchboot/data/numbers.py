"""A column's cells as numbers. A mark that could be read in two ways is never guessed at."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted
from matchboot.data.cells import MISSING_WORDS, Cells, Texts
from matchboot.data.dates import LIKE_A_DATE, readings
from matchboot.data.table import RawTable

Decimal = Literal[".", ","]

_SPACING = "[ '\u2019\u00a0\u202f]"
_NUMBER = r"^[+-]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)(e[+-]?\d+)?$"
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: _NUMBER.replace("MARK", f"[{mark}]").replace("GROUP", f"([{other}]|{_SPACING})")
    for mark, other in _OTHER.items()
}
_WITH_SYMBOL = r"^[-+(\p{Sc} ]*\d[\d.,' ]*[-)%\p{Sc} ]*$"  # $1,200 or 5% or (3.2)
_LARGEST = 1e100
_SOME = 300  # cells that are tried before a whole column is


class _Column:
    """What one column's texts may be as numbers."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.plain, self.largest = cells, None, 0.0
        self.marks = list(_FORMS)  # the decimal marks under which every text is a number
        if cells.text is None:
            return
        if not cells.missing.words and (found := _plain(cells.text)):
            self.plain, self.marks = found
            self.largest = _largest(self.plain)
        else:
            self.marks = [mark for mark, form in _FORMS.items() if self._all_match(form)]

    @cached_property
    def texts(self) -> Texts:
        return self.cells.texts.without(self.cells.texts.matches(MISSING_WORDS))

    def _all_match(self, form: str) -> bool:
        some = self.texts._replace(lower=self.texts.lower[:_SOME])
        return bool(some.matches(form).all() and self.texts.matches(form).all())

    def is_mostly(self, pattern: str) -> bool:
        """Whether half of the cells or more are stored numbers, or texts of this pattern."""
        stored = 0 if self.cells.stored is None else np.isfinite(self.cells.stored).sum()
        alike, texts = self.texts.count(self.texts.matches(pattern)), (self.texts.codes >= 0).sum()
        return bool(2 * (alike + stored) >= texts + stored)


def _plain(text: Any) -> tuple[Floats, list[str]] | None:
    """Read the usual column quickly: bare numbers, whose first cells prove any decimal mark."""
    some = [cell for cell in text[:_SOME].to_pylist() if cell and cell != "."]
    seen = [mark for mark in _FORMS if any(mark in cell for cell in some)]
    if seen:
        marked = pa.array([cell for cell in some if seen[0] in cell])
        if seen[1:] or pc.all(pc.match_substring_regex(marked, _FORMS[_OTHER[seen[0]]])).as_py():
            return None
    values, done = np.empty(len(text)), 0
    for chunk in getattr(text, "chunks", [text]):
        has_point = seen != ["."] and b"." in bytes(chunk.buffers()[2] or b"")
        if has_point and pc.any(pc.match_substring_regex(chunk, r".\.|\..")).as_py():
            return None
        try:
            numbers = _cast(pc.replace_substring(chunk, ",", ".") if seen == [","] else chunk)
        except pa.ArrowInvalid:
            return None
        values[done : (done := done + len(chunk))] = numbers.to_numpy(zero_copy_only=False)
    return values, seen or list(_FORMS)


def _cast(text: Any) -> Any:
    if pc.min(pc.binary_length(text)).as_py() not in range(3):
        return pc.cast(text, "f8")
    is_blank = pc.is_in(text, pa.array(["", "NA", "."], text.type))
    return pc.cast(pc.if_else(is_blank, pa.scalar(None, text.type), text), "f8")


def _largest(values: Floats) -> float:
    return float(max(np.fmax.reduce(values), -np.fmin.reduce(values)))


class Numbers:
    """Reads a table's numbers. A decimal mark that one column proves settles the others."""

    def __init__(
        self, table: RawTable, cells: Mapping[str, Cells], decimal: Decimal | None
    ) -> None:
        self._table, self._given = table, decimal
        with ThreadPoolExecutor(pa.cpu_count()) as threads:
            self._columns = dict(zip(cells, threads.map(_Column, cells.values()), strict=True))
        self._proven = {one.marks[0] for one in self._columns.values() if len(one.marks) == 1}

    def holds_only_numbers(self, name: str) -> bool:
        """Whether every cell is a number, a stored date, or missing."""
        return bool(self._columns[name].marks)

    def holds_dates(self, name: str) -> bool:
        """Whether it is stored as dates, or half of its cells or more are written like dates."""
        column = self._columns[name]
        if column.marks:
            return column.cells.is_date
        return bool(column.texts.matches(LIKE_A_DATE).any()) and column.is_mostly(LIKE_A_DATE)

    def holds_mostly_numbers(self, name: str) -> bool:
        """Whether half of the cells or more look like numbers, if only with a unit, or dates."""
        pattern = "|".join([_WITH_SYMBOL, LIKE_A_DATE, *_FORMS.values()])
        return self.holds_only_numbers(name) or self._columns[name].is_mostly(pattern)

    def read(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing or infinite."""
        column = self._columns[name]
        cells = column.cells
        values: Any = cells.stored if cells.text is None else self._parse(name)
        if cells.stored is not None and cells.text is not None:
            values = np.where(np.isnan(values), cells.stored, values)
        largest = column.largest if values is column.plain else _largest(values)
        if cells.missing.numbers or largest == np.inf:
            values = np.where(
                np.isinf(values) | np.isin(values, cells.missing.numbers), np.nan, values
            )
            largest = _largest(values)
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            row = int(np.nanargmax(np.abs(values)))
            raise InputError(
                f"{self._table.where(name, row)}: the largest value, {values[row]:g}, is beyond "
                f"the range {1 / _LARGEST:g} to {_LARGEST:g}. Rescale the column, or declare the "
                "value with --missing."
            )
        return np.asarray(values)

    def _parse(self, name: str) -> Floats:
        column = self._columns[name]
        if not column.marks and self.holds_dates(name):
            return self._days(name)
        if not column.marks or self._given not in (None, *column.marks):
            raise self._not_a_number(name)
        if column.plain is not None:
            return column.plain
        mark = self._given or self._mark(name)
        text = pc.replace_substring_regex(
            column.texts.lower, f"{_SPACING}|[{_OTHER[mark]}]|^\\+", ""
        )
        values = pc.cast(pc.replace_substring(text, ",", "."), pa.float64())
        return column.texts.by_row(values.to_numpy())

    def _mark(self, name: str) -> str:
        """Return a column's decimal mark, if the table leaves no doubt of it."""
        texts, marks = self._columns[name].texts, self._columns[name].marks
        point, comma, both = (
            texts.first_row(texts.matches(f)) for f in ("[.]", ",", r"\..*,|,.*\.")
        )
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
            f"{self._table.where(name, row)}: in {self._cell(name, row)} the mark may be a decimal "
            "one or may group thousands. Correct it, or say which is the decimal mark, with "
            "--decimal . or --decimal ,"
        )

    def _days(self, name: str) -> Floats:
        column = self._columns[name]
        texts, stored = column.texts, column.cells.stored
        found = sorted(
            readings(pd.Series(texts.lower.to_pylist())), key=lambda d: np.isnan(d).sum()
        )
        row, problem = texts.first_row(np.isnan(found[0])), "is not a whole date"
        if stored is not None and np.isfinite(stored).any():
            row, problem = int(np.isfinite(stored).argmax()), "is a number among dates"
        elif row < 0 and not np.isnan(found[1]).any():
            row = texts.first_row(found[0] != found[1])
            problem = "may have its day or its month first"
        if row >= 0:
            raise InputError(
                f"{self._table.where(name, row)}: {self._cell(name, row)} {problem}. Write dates "
                "like 2020-01-31, or declare it with --missing if it stands for no value."
            )
        return texts.by_row(found[0])

    def _not_a_number(self, name: str) -> InputError:
        texts = self._columns[name].texts
        forms = [_FORMS[self._given]] if self._given else _FORMS.values()
        wrong = min((~texts.matches(form) for form in forms), key=texts.count)
        row, count = texts.first_row(wrong), counted(texts.count(wrong), "such value")
        return InputError(
            f"{self._table.where(name, row)}: {self._cell(name, row)} is not a plain number "
            f"({count} in the column). Correct it, remove any unit or symbol, or declare it with "
            f"--missing. For a covariate of categories, add --categorical {name}."
        )

    def _cell(self, name: str, row: int) -> str:
        return repr(str(self._table.columns[name].iloc[row]).strip()[:60])
