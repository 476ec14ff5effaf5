"""Reading a column's cells as numbers.

A point or a comma may be the decimal mark, or may group thousands. A mark that could be read in
both ways is never guessed at: either the table shows which it is, or the user must say.

A column proves a decimal mark if its cells are all numbers under that mark alone. So "1.5" proves
the point, whereas "1.500" proves nothing. A bare number has no grouping of thousands, so pyarrow
can convert it directly.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError, counted
from matchboot.data.cells import MISSING_WORDS, Cells, Texts
from matchboot.data.dates import LIKE_A_DATE, days_in_both_orders
from matchboot.data.table import RawTable

DecimalMark = Literal[".", ","]

_SPACING = "[ '\u2019\u00a0\u202f]"  # spaces and apostrophes can group thousands too
_NUMBER = r"^[+-]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)(e[+-]?\d+)?$"
_OTHER_MARK = {".": ",", ",": "."}
_PATTERNS = {  # the pattern of a number under each decimal mark
    mark: _NUMBER.replace("MARK", f"[{mark}]").replace("GROUP", f"([{other}]|{_SPACING})")
    for mark, other in _OTHER_MARK.items()
}
_WITH_SYMBOL = r"^[-+(\p{Sc} ]*\d[\d.,' ]*[-)%\p{Sc} ]*$"  # $1,200 or 5% or (3.2)
_USUAL_BLANKS = ["", "NA", "."]
# A column's largest absolute value must be 0, or lie between 1 / _LARGEST and _LARGEST, so that
# squares and their sums neither overflow nor vanish.
_LARGEST = 1e100
# This many cells are tried first, before a whole column is read.
_FIRST_CELLS = 300


class _BareNumbers(NamedTuple):
    """A column whose texts are all numbers with no grouping of thousands."""

    values: Floats
    marks: list[str]  # the decimal mark that it uses, or both if it uses none


class _NumberColumn:
    """What one column's texts may be as numbers.

    ``marks`` holds the decimal marks under which every text is a number. ``bare`` holds the
    numbers, if they could be read quickly.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.marks = list(_PATTERNS)
        self.bare: Floats | None = None
        self.largest_bare = 0.0
        if cells.text is None:
            return
        bare = None if cells.missing.words else _bare_numbers(cells.text)
        if bare is None:
            self.marks = [mark for mark, pattern in _PATTERNS.items() if self._all_match(pattern)]
        else:
            self.marks = bare.marks
            self.bare = bare.values
            self.largest_bare = _largest(bare.values)

    @cached_property
    def texts(self) -> Texts:
        """The texts, less the words that stand for a missing value."""
        return self.cells.texts.without(self.cells.texts.matches(MISSING_WORDS))

    def _all_match(self, pattern: str) -> bool:
        first_texts = self.texts._replace(lower=self.texts.lower[:_FIRST_CELLS])
        return bool(first_texts.matches(pattern).all() and self.texts.matches(pattern).all())

    def is_mostly(self, pattern: str) -> bool:
        """Whether half of the cells or more are stored numbers, or texts of this pattern."""
        n_stored = 0 if self.cells.stored is None else np.isfinite(self.cells.stored).sum()
        n_matching = self.texts.count_rows(self.texts.matches(pattern))
        n_texts = (self.texts.codes >= 0).sum()
        return bool(2 * (n_matching + n_stored) >= n_texts + n_stored)


def _bare_numbers(text: Any) -> _BareNumbers | None:
    """Read a column of bare numbers quickly, or return None if it needs the patterns.

    That is so if a cell is no bare number, or has a mark that the first cells do not prove.
    """
    first_cells = [cell for cell in text[:_FIRST_CELLS].to_pylist() if cell and cell != "."]
    marks = [mark for mark in _PATTERNS if any(mark in cell for cell in first_cells)]
    if len(marks) > 1:
        return None
    mark = marks[0] if marks else None
    if mark is not None and _may_group_thousands(mark, first_cells):
        return None
    values = np.empty(len(text))
    start = 0
    for chunk in getattr(text, "chunks", [text]):
        if mark != "." and _has_point_in_number(chunk):
            return None
        try:
            numbers = _cast(pc.replace_substring(chunk, ",", ".") if mark == "," else chunk)
        except pa.ArrowInvalid:
            return None
        values[start : start + len(chunk)] = numbers.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return _BareNumbers(values, marks or list(_PATTERNS))


def _may_group_thousands(mark: str, cells: list[str]) -> bool:
    """Whether every cell with this mark is also a number under the other decimal mark."""
    with_mark = pa.array([cell for cell in cells if mark in cell])
    return bool(pc.all(pc.match_substring_regex(with_mark, _PATTERNS[_OTHER_MARK[mark]])).as_py())


def _has_point_in_number(chunk: Any) -> bool:
    """Whether a cell has a point beside another character. A lone point is a missing value."""
    _validity, _offsets, characters = chunk.buffers()
    if b"." not in bytes(characters or b""):  # which is far quicker than the pattern
        return False
    return bool(pc.any(pc.match_substring_regex(chunk, r".\.|\..")).as_py())


def _cast(text: Any) -> Any:
    """Convert text to doubles. Blanks are looked for only if a cell is short enough to be blank."""
    shortest = pc.min(pc.binary_length(text)).as_py()
    if shortest is not None and shortest <= len("NA"):
        is_blank = pc.is_in(text, pa.array(_USUAL_BLANKS, text.type))
        text = pc.if_else(is_blank, pa.scalar(None, text.type), text)
    return pc.cast(text, pa.float64())


def _largest(values: Floats) -> float:
    """Return the largest absolute value, ignoring NaN."""
    return float(max(np.fmax.reduce(values), -np.fmin.reduce(values)))


class Numbers:
    """Reads a table's numbers. A decimal mark that one column proves settles the other columns."""

    def __init__(
        self, table: RawTable, cells: Mapping[str, Cells], decimal: DecimalMark | None
    ) -> None:
        self._table = table
        self._declared_mark = decimal
        with ThreadPoolExecutor(pa.cpu_count()) as threads:
            columns = list(threads.map(_NumberColumn, cells.values()))
        self._columns = dict(zip(cells, columns, strict=True))
        self._proven_marks = {column.marks[0] for column in columns if len(column.marks) == 1}

    def holds_only_numbers(self, name: str) -> bool:
        """Whether every cell is a number, a stored date, or missing."""
        return bool(self._columns[name].marks)

    def holds_dates(self, name: str) -> bool:
        """Whether a column is stored as dates, or half of its cells or more look like dates."""
        column = self._columns[name]
        if self.holds_only_numbers(name):
            return column.cells.is_date
        return bool(column.texts.matches(LIKE_A_DATE).any()) and column.is_mostly(LIKE_A_DATE)

    def holds_mostly_numbers(self, name: str) -> bool:
        """Whether half of the cells or more look like dates or numbers, such as $1,200 or 5%."""
        pattern = "|".join([_WITH_SYMBOL, LIKE_A_DATE, *_PATTERNS.values()])
        return self.holds_only_numbers(name) or self._columns[name].is_mostly(pattern)

    def read(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing or infinite."""
        column = self._columns[name]
        cells = column.cells
        values: Any = cells.stored if cells.text is None else self._parse(name)
        if cells.stored is not None and cells.text is not None:
            values = np.where(np.isnan(values), cells.stored, values)
        largest = column.largest_bare if values is column.bare else _largest(values)
        if cells.missing.numbers or largest == np.inf:
            is_missing = np.isinf(values) | np.isin(values, cells.missing.numbers)
            values = np.where(is_missing, np.nan, values)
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
        """Return the numbers that a column's texts stand for, or refuse the column."""
        column = self._columns[name]
        if not column.marks:
            if self.holds_dates(name):
                return self._days(name)
            raise self._not_a_number(name)
        if self._declared_mark is not None and self._declared_mark not in column.marks:
            raise self._not_a_number(name)
        if column.bare is not None:
            return column.bare
        mark = self._declared_mark or self._decimal_mark(name)
        grouping_or_plus = f"{_SPACING}|[{_OTHER_MARK[mark]}]|^\\+"
        digits = pc.replace_substring_regex(column.texts.lower, grouping_or_plus, "")
        values = pc.cast(pc.replace_substring(digits, ",", "."), pa.float64())
        return column.texts.by_row(values.to_numpy())

    def _decimal_mark(self, name: str) -> str:
        """Return a column's decimal mark if the table leaves no doubt of it, and else refuse."""
        texts = self._columns[name].texts
        marks = self._columns[name].marks
        point_row = texts.first_row(texts.matches("[.]"))
        comma_row = texts.first_row(texts.matches(","))
        rows_with_mark = [row for row in (point_row, comma_row) if row is not None]
        has_cell_with_both = texts.matches(r"\..*,|,.*\.").any()
        if point_row is not None and comma_row is not None and not has_cell_with_both:
            # Among values like 7.365, the value 6,124 may be either.
            raise self._ambiguous_mark(name, comma_row if "." in marks else point_row)
        if len(marks) == 1 or not rows_with_mark:
            return marks[0]
        expects_points = not self._table.decimal_is_open and "," not in self._proven_marks
        if comma_row is None and expects_points:
            return "."
        if len(self._proven_marks) == 1:
            return next(iter(self._proven_marks))
        raise self._ambiguous_mark(name, max(rows_with_mark))

    def _days(self, name: str) -> Floats:
        """Read dates, with the day or the month first, whichever makes them all valid."""
        column = self._columns[name]
        texts = column.texts
        stored = column.cells.stored
        if stored is not None and np.isfinite(stored).any():
            raise self._not_a_date(
                name, int(np.isfinite(stored).argmax()), "is a number among dates"
            )
        readings = days_in_both_orders(pd.Series(texts.lower.to_pylist()))
        better, worse = sorted(readings, key=lambda days: np.isnan(days).sum())
        row = texts.first_row(np.isnan(better))
        if row is not None:
            raise self._not_a_date(name, row, "is not a whole date")
        row = texts.first_row(better != worse)
        if row is not None and not np.isnan(worse).any():
            raise self._not_a_date(name, row, "may have its day or its month first")
        return texts.by_row(better)

    def _ambiguous_mark(self, name: str, row: int) -> InputError:
        return InputError(
            f"{self._table.where(name, row)}: in {self._quoted(name, row)} the mark may be a "
            "decimal one or may group thousands. Correct it, or say which is the decimal mark, "
            "with --decimal . or --decimal ,"
        )

    def _not_a_date(self, name: str, row: int, problem: str) -> InputError:
        return InputError(
            f"{self._table.where(name, row)}: {self._quoted(name, row)} {problem}. Write dates "
            "like 2020-01-31, or declare it with --missing if it stands for no value."
        )

    def _not_a_number(self, name: str) -> InputError:
        """Return the refusal of a column, under the decimal mark that fits most of its cells."""
        texts = self._columns[name].texts
        marks = [self._declared_mark] if self._declared_mark else list(_PATTERNS)
        is_wrong = min((~texts.matches(_PATTERNS[mark]) for mark in marks), key=texts.count_rows)
        row = texts.first_row(is_wrong)
        if row is None:  # the quick reading can rule out a mark that the patterns allow
            row = len(texts.codes) - 1
        count = counted(texts.count_rows(is_wrong), "such value")
        return InputError(
            f"{self._table.where(name, row)}: {self._quoted(name, row)} is not a plain number "
            f"({count} in the column). Correct it, remove any unit or symbol, or declare it with "
            f"--missing. For a covariate of categories, add --categorical {name}."
        )

    def _quoted(self, name: str, row: int) -> str:
        return repr(str(self._table.columns[name].iloc[row]).strip()[:60])
