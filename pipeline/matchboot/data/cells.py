"""A column's cells: those that are numbers already, and each different text once."""

import unicodedata
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.text import encodable
from matchboot.data.dates import to_days, with_durations

MISSING_WORDS = r"^(na|n/a|#n/a|<na>|-?nan|null|\.[a-z]?|[+-]?inf(inity)?)$"
"""What stands for a missing value in a text file, and among numbers in any file."""


def folded(text: str) -> str:
    """Reduce a value to what people see in it: no case, one kind of space and one minus sign."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2212", "-")
    return " ".join(text.split())


class Missing(NamedTuple):
    """The values that the user has declared missing in a column."""

    words: list[str]  # in lower case
    numbers: list[float]


class Texts(NamedTuple):
    """The different texts of a column, in the order of their first rows. A blank cell has none."""

    spelled: Any  # trimmed
    lower: Any
    codes: Ints  # each row's text, or -1

    def matches(self, pattern: str) -> Bools:
        """Mark the texts that fit a pattern for lower case."""
        found = pc.match_substring_regex(self.lower, pattern)
        return np.asarray(found.to_numpy(zero_copy_only=False))

    def count(self, marked: Bools) -> int:
        """Count the rows of the marked texts."""
        return int(np.append(marked, False)[self.codes].sum())

    def first_row(self, marked: Bools) -> int:
        """Return the first row with a marked text, or -1."""
        return int(np.argmax(self.codes == marked.argmax())) if marked.any() else -1

    def without(self, marked: Bools) -> "Texts":
        """Make the marked texts blank."""
        if not marked.any():
            return self
        codes = np.append(np.where(marked, -1, np.cumsum(~marked) - 1), -1)[self.codes]
        return Texts(self.spelled.filter(~marked), self.lower.filter(~marked), codes)

    def by_row(self, values: Floats) -> Floats:
        """Spread a value for each text over the rows, with NaN where they are blank."""
        return np.append(values, np.nan)[self.codes]


class Cells:
    """``stored`` has the cells that are numbers or dates, and else NaN. ``text`` has the others."""

    def __init__(self, column: "pd.Series[Any]", missing: Missing) -> None:
        column = with_durations(column)
        self.missing, self.is_date = missing, column.dtype.kind in "mM"
        self.is_duration = column.dtype.kind == "m"
        self.stored: Floats | None = None
        self.text: Any = None
        self._column = column
        if self.is_date:
            self.stored = to_days(column)
        elif pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
            self.stored = _widened(column)
        else:
            if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
                is_number = column.map(lambda cell: isinstance(cell, int | float | np.number))
                is_number |= column.map(lambda cell: isinstance(cell, np.bool_))
                self.stored = column.where(is_number).to_numpy(np.float64, na_value=np.nan)
                column = column.mask(is_number)
            self.text = as_arrow(column)

    @cached_property
    def texts(self) -> Texts:
        """The cells that are text, less those declared missing."""
        return self._distinct(self.text)

    @cached_property
    def all_as_texts(self) -> Texts:
        """Every cell as text, less those declared missing."""
        if self.stored is None:
            return self.texts
        found = self._distinct(as_arrow(self._column))
        is_declared = np.isin(self.stored, self.missing.numbers)
        return found.without(np.isin(np.arange(len(found.lower)), found.codes[is_declared]))

    def _distinct(self, text: Any) -> Texts:
        text = pa.chunked_array([text]) if isinstance(text, pa.Array) else text
        encoded = text.dictionary_encode().combine_chunks()
        if not (trimmed := pc.utf8_trim_whitespace(encoded.dictionary)).equals(encoded.dictionary):
            encoded = trimmed.dictionary_encode().take(encoded.indices)
        spelled, codes = encoded.dictionary, pc.fill_null(encoded.indices, -1).to_numpy()
        found = Texts(spelled, pc.utf8_lower(pc.replace_substring(spelled, "\u2212", "-")), codes)
        blank = pc.is_in(found.lower, pa.array(["", *self.missing.words], spelled.type))
        is_blank = np.array(blank.to_numpy(zero_copy_only=False))
        if self.missing.words:
            declared = set(map(folded, self.missing.words))
            is_blank |= pc.is_in(found.lower, pa.array(declared, spelled.type)).to_numpy(False)
            for at in np.flatnonzero(~pc.string_is_ascii(spelled).to_numpy(False)):
                is_blank[at] |= folded(spelled[at].as_py()) in declared
        return found.without(is_blank)


def as_arrow(column: "pd.Series[Any]") -> Any:
    """Return cells as pyarrow's text."""
    is_ready = column.dtype == pd.ArrowDtype(pa.string())
    try:
        return pa.array(column if is_ready else column.astype("string[pyarrow]"))
    except UnicodeEncodeError:
        return as_arrow(column.map(lambda cell: encodable(str(cell)), na_action="ignore"))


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
