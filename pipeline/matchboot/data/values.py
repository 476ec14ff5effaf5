"""Reading any column of a table as numbers or as categories, whatever its role.

Stata, SPSS and SAS store a category as numbers, its codes, and may give each code a label.

The ``codes`` of a ``Categories`` are something else: the positions of the rows' levels. A spelling
is a value as the data write it, whereas a level's name is usually in lower case.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic, note, warning
from matchboot.core.errors import InputError, listing
from matchboot.core.variables import Categories
from matchboot.data.cells import MISSING_WORDS, Cells, Texts, as_arrow, declared_missing
from matchboot.data.levels import (
    YES_NO,
    find_level,
    labelled_levels,
    lower_unless_ambiguous,
    number_as_level,
    shared_spellings,
    sorted_levels,
)
from matchboot.data.numbers import DecimalMark, Numbers
from matchboot.data.table import RawTable

_LARGEST_EXACT = 2.0**53  # beyond this, different whole numbers can be one float
# A column of two words may have up to this many spellings, such as "Yes", "yes" and "YES".
_MOST_SPELLINGS = 8
_WHOLE_NUMBER = r"(0|-?[1-9]\d{0,17})"  # with no leading zero, and small enough for 64 bits


class Values:
    """Interprets the columns of a table, and collects the diagnostics that this gives.

    ``mended`` collects the faults of earlier releases that these columns would have met. It
    changes no value, and serves only to make those releases' stored rows stale: see ``Dataset``.
    """

    def __init__(
        self, table: RawTable, decimal: DecimalMark | None, missing: Sequence[str] = ()
    ) -> None:
        self.table = table
        self._cells = {
            name: Cells(column, declared_missing(missing, name, table))
            for name, column in table.columns.items()
        }
        self._numbers = Numbers(table, self._cells, decimal)
        self.diagnostics: list[Diagnostic] = []
        self.recoded: set[str] = set()  # outcomes that are 1 for an event, whatever their codes
        self.mended = {"cells"} if table.was_misread else set()

    def report(self, diagnostic: Diagnostic) -> None:
        """Keep a diagnostic once, though its column may be read several times."""
        if diagnostic not in self.diagnostics:
            self.diagnostics.append(diagnostic)

    def is_stored_as_text(self, name: str) -> bool:
        """Whether no cell of a column is a number by its type."""
        return self._cells[name].stored is None

    def holds_mostly_numbers(self, name: str) -> bool:
        """Whether at least half of a column's cells look like numbers or dates."""
        return self._numbers.holds_mostly_numbers(name)

    def holds_dates(self, name: str) -> bool:
        """Whether a column holds dates or durations, which are read as days."""
        return self._numbers.holds_dates(name)

    def holds_durations(self, name: str) -> bool:
        """Whether a column is stored as lengths of time."""
        return self._cells[name].is_duration

    def texts(self, name: str) -> Texts:
        """Return the cells of a column that are text."""
        return self._cells[name].texts

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing. Yes and no are 1 and 0."""
        if not self._numbers.holds_only_numbers(name):
            words = self.few_words(name)
            if words is not None and tuple(words.levels) in YES_NO:
                return words.indicator(1)
        numbers = self._numbers.read(name)
        if self.holds_dates(name):
            self._note_days(name)
        elif name in self.table.labels:
            self._note_labels(name, numbers)
        return numbers

    def numbers_if_any(self, name: str) -> Floats | None:
        """Return a column as numbers if it can be read so, with no note and no refusal."""
        if not (self._numbers.holds_only_numbers(name) or self.holds_dates(name)):
            return None
        try:
            return self._numbers.read(name)
        except InputError:
            return None

    def _note_days(self, name: str) -> None:
        if not self.holds_durations(name):
            self.report(note("days", f"{name} counts as days since 1970.", subject=name))
            return
        if self.table.columns[name].dtype == object:
            self.mended.add("cells")  # an earlier release misread times that are stored as objects
        self.report(note("days", f"{name} counts as days.", subject=name))

    def _note_labels(self, name: str, numbers: Floats) -> None:
        labels = self.labels(name) or {}
        if len(labels) != 2:
            self.note_codes(name, numbers)
        elif set(labels) != {0, 1}:
            codes = [f"{number_as_level(code)} (labelled {text})" for code, text in labels.items()]
            message = f"{name} counts by its codes, {' and '.join(codes)}."
            self.report(note("labelled-codes", message, subject=name))

    def note_codes(self, name: str, numbers: Floats) -> None:
        """Say that a column's labels are ignored, if any row has a labelled code."""
        entries = []
        for code, label in self.table.labels.get(name, {}).items():
            n_rows = np.count_nonzero(numbers == code)
            if n_rows:
                entries.append(f"{number_as_level(code)} = {label} ({n_rows:,})")
        if entries:
            message = (
                f"{name} has value labels, but its codes count as numbers: {listing(entries)}. "
                f"Declare any that stands for no answer with --missing {name}=CODE."
            )
            self.report(note("labelled-codes", message, subject=name))

    def labels(self, name: str) -> dict[float, str] | None:
        """Return the label of each code in use, if every such code has a label of its own.

        Otherwise return None. A code is in use if some row has it.
        """
        all_labels = self.table.labels.get(name)
        if all_labels is None or self._cells[name].text is not None:
            return None
        numbers = self._numbers.read(name)
        codes = np.unique(numbers[~np.isnan(numbers)])
        labels = {code: all_labels.get(code, "").strip() for code in codes}
        distinct_labels = set(labels.values()) - {""}
        return labels if len(distinct_labels) == len(labels) else None

    def categories(self, name: str, *, loosely: bool = False) -> Categories:
        """Return a column as levels in sorted order, named in lower case where that merges none.

        ``loosely`` applies the conventions of a text file, whatever the format: case does not
        count, and a word such as NA is a missing value. It also merges 1 and 01.
        """
        cells = self._cells[name]
        if cells.is_date or not self._numbers.holds_only_numbers(name):
            return self._words(name, loosely=loosely)
        numbers = self._numbers.read(name)
        is_one = numbers == 1
        is_zero = numbers == 0
        if is_zero.any() and is_one.any() and (is_zero | is_one).all():  # the usual case, quickly
            codes = is_one.astype(np.int64)
            distinct = np.array([0.0, 1.0])
        elif (np.abs(numbers) > _LARGEST_EXACT).any():
            return self._words(name, loosely=loosely)
        else:
            codes, distinct = pd.factorize(numbers, sort=True)
        if name in self.table.labels:
            return labelled_levels(codes, distinct, self.table.labels[name])
        if self.table.columns[name].dtype.kind == "b":
            return Categories(codes, ["true" if number else "false" for number in distinct])
        if not loosely:
            by_spelling = self._codes_by_spelling(name, codes, n_numbers=len(distinct))
            if by_spelling is not None:
                return by_spelling
        return Categories(codes, [number_as_level(number) for number in distinct])

    def _codes_by_spelling(self, name: str, codes: Ints, *, n_numbers: int) -> Categories | None:
        """Return a level for each spelling, if codes such as 042 and 0042 are equal as numbers.

        Otherwise return None. ``codes`` numbers the rows by their ``n_numbers`` distinct numbers.
        """
        cells = self._cells[name]
        if cells.text is None or not len(cells.texts.lower):
            return None
        texts = cells.all_as_texts
        is_typed_as_text = self.table.kind == "typed" and cells.stored is None
        if is_typed_as_text and len(texts.lower) > n_numbers:
            return self._words(name, loosely=False)
        if len(np.unique(texts.codes[codes >= 0])) <= n_numbers:
            return None
        self.mended.add("codes")  # an earlier release merged such codes
        message = (
            f"In {name}, these are equal as numbers, but count as different codes: "
            f"{shared_spellings(texts, codes, ' and ')}. If they are one value, spell them alike."
        )
        self.report(warning("similar-codes", message, subject=name))
        return sorted_levels(np.where(codes < 0, -1, texts.codes), texts.spelled.to_pylist())

    def few_words(self, name: str) -> Categories | None:
        """Return a column's levels, or None if it has too many spellings to be just two words."""
        if len(self._all_texts(name, without_missing_words=True).lower) > _MOST_SPELLINGS:
            return None
        return self._words(name, loosely=True)

    def _all_texts(self, name: str, *, without_missing_words: bool) -> Texts:
        texts = self._cells[name].all_as_texts
        return texts.without(texts.matches(MISSING_WORDS)) if without_missing_words else texts

    def _words(self, name: str, *, loosely: bool) -> Categories:
        """Return the levels of a column that is read as text."""
        texts = self._all_texts(name, without_missing_words=loosely or self.table.kind == "text")
        self._refuse_control_characters(name, texts)
        spelled = [unicodedata.normalize("NFC", text) for text in texts.spelled.to_pylist()]
        level_names = [unicodedata.normalize("NFKC", text) for text in texts.lower.to_pylist()]
        if self.table.kind == "typed" and not loosely:
            level_names = lower_unless_ambiguous(level_names, spelled)
            self._warn_of_case(name, level_names)
        missing_words = _missing_words(texts)
        if missing_words:
            word = missing_words[0]
            message = (
                f"In {name}, {word!r} is a category. If it stands for no value, add --missing "
                f"{name}={word}."
            )
            self.report(note("missing-word-as-level", message, subject=name))
        categories = sorted_levels(texts.codes, level_names)
        if len(categories.levels) < len(level_names) and not loosely:
            merged = shared_spellings(texts, categories.codes, " = ")
            message = f"In {name}, these count as one value: {merged}."
            self.report(note("merged-levels", message, subject=name))
        return categories

    def _refuse_control_characters(self, name: str, texts: Texts) -> None:
        row = texts.first_row(texts.matches(r"[\x00-\x08]"))
        if row is not None:
            raise InputError(
                f"{self.table.where(name, row)}: {self.spelling(name, row)[:60]!r} holds a control "
                "character, as in a damaged file. Correct it."
            )

    def _warn_of_case(self, name: str, level_names: list[str]) -> None:
        kept_apart = [level for level in level_names if level != level.lower()]
        if kept_apart:
            message = (
                f"{name} has values that differ only in case, and count as different: "
                f"{listing(map(repr, kept_apart))}."
            )
            self.report(warning("similar-levels", message, subject=name))

    def spelling(self, name: str, row: int) -> str:
        """Return a cell as the data have it, with any label in brackets."""
        cell = self.table.columns[name].iloc[row]
        stored = self._cells[name].stored
        if stored is None or np.isnan(stored[row]) or isinstance(cell, bool | np.bool_):
            return str(cell).strip()
        code = number_as_level(stored[row])
        label = self.table.labels.get(name, {}).get(stored[row])
        return f"{code} ({label})" if label else code

    def spellings(self, name: str, categories: Categories) -> list[str]:
        """Return each level as its first row has it."""
        levels = range(len(categories.levels))
        return [self.spelling(name, int(np.argmax(categories.codes == level))) for level in levels]

    def level_name(self, name: str, row: int) -> str:
        """Return a cell's label if every code has a label of its own, and else its spelling."""
        stored = self._cells[name].stored
        labels = self.labels(name)
        if labels and stored is not None:
            return labels[stored[row]]
        return self.spelling(name, row)

    def namings(self, name: str, categories: Categories) -> list[list[str]]:
        """Return the ways to name the levels. A labelled column has its codes, then its labels."""
        if name not in self.table.labels:
            return [categories.levels]
        codes = [spelling.partition(" ")[0] for spelling in self.spellings(name, categories)]
        return [codes, categories.levels]

    def level_of(self, name: str, categories: Categories, value: object) -> int | None:
        """Return the level that a user means by a value or a label."""
        return find_level(self.namings(name, categories), value)

    def required_level(self, name: str, categories: Categories, value: object, option: str) -> int:
        """Return the level that an option such as --treated names, or refuse its value."""
        level = self.level_of(name, categories, value)
        if level is None:
            spellings = listing(self.spellings(name, categories))
            raise InputError(
                f"{self.table.where(name)}: its values are {spellings}, and none is {value!r}. "
                f"Give one of them as {option}."
            )
        return level

    def identifiers(self, name: str) -> "pd.Series[Any]":
        """Return a column as it is written, or as whole numbers where that loses nothing."""
        texts = self._cells[name].all_as_texts
        ids = pd.Series([*texts.spelled.to_pylist(), None], dtype="string")
        pattern = _WHOLE_NUMBER
        if not self.is_stored_as_text(name):
            pattern += r"(\.0)?"
        if texts.matches(f"^{pattern}$").all():
            ids = ids.str.removesuffix(".0").astype("Int64")
        return ids.iloc[texts.codes].reset_index(drop=True)

    def missing_words(self, name: str) -> list[str]:
        """Return the words in a text file's column of words that were taken for missing values."""
        if self.table.kind != "text" or self.holds_mostly_numbers(name):
            return []
        return _missing_words(self.texts(name))


def _missing_words(texts: Texts) -> list[str]:
    return list(texts.spelled.filter(texts.matches(MISSING_WORDS)).to_pylist())


def values_of(table: RawTable, name: str) -> Values:
    """Interpret a single column, even a column that was read only for the checks."""
    return Values(replace(table, columns={name: table.all_columns[name]}), decimal=None)


def codes_of(column: "pd.Series[Any]") -> Ints:
    """Number the different cells of a column from 0, with -1 for a blank. No cell is refused."""
    if column.dtype == object:
        column = pd.Series(as_arrow(column).to_pandas())
    if pd.api.types.is_string_dtype(column):
        column = column.mask(column.isin(["", "NA", "."]))
    codes, _ = pd.factorize(column)
    return codes
