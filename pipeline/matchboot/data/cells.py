"""A column's cells, sorted into those that are numbers already and those that are text.

Every cell of a text file stays text until its column's role is known. Each different text is kept
once, so that a pattern is matched against a few texts and not against every row.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import InputError, listing
from matchboot.core.text import encodable
from matchboot.data.dates import to_days, with_durations
from matchboot.data.names import plain_name
from matchboot.data.table import RawTable

MISSING_WORDS = r"^(na|n/a|#n/a|<na>|-?nan|null|\.[a-z]?|[+-]?inf(inity)?)$"
"""What stands for a missing value in a text file, and among numbers in any file."""

_TYPOGRAPHIC_MINUS = "\u2212"
_NUMBER = r"[-+]?\d*\.?\d+(e[-+]?\d+)?"


def folded(text: str) -> str:
    """Reduce a value to what people see in it: no case, one kind of space and one minus sign."""
    text = unicodedata.normalize("NFKC", text).casefold().replace(_TYPOGRAPHIC_MINUS, "-")
    return " ".join(text.split())


class Missing(NamedTuple):
    """The values that the user has declared missing in a column."""

    words: list[str]  # every declared value, as text in lower case
    numbers: list[float]  # the values that are numbers, and the codes whose labels were named


def declared_missing(declarations: Sequence[str], name: str, table: RawTable) -> Missing:
    """Return the values that the option --missing declares for one column.

    "-99" applies to every column, and "age=-99" to one. A code may also be named by its label.
    """
    words = []
    for declaration in declarations:
        column, _, value = declaration.rpartition("=")
        if column and plain_name(column) not in map(plain_name, table.columns):
            raise InputError(
                f"--missing {declaration}: {column!r} is not a column in use. Choose from: "
                f"{listing(table.columns)}."
            )
        if not column or plain_name(column) == plain_name(name):
            words.append(encodable(value).strip().lower())
    folded_words = [folded(word) for word in words]
    numbers = [float(word) for word in folded_words if re.fullmatch(_NUMBER, word)]
    labels = table.labels.get(name, {})
    numbers += [code for code, label in labels.items() if folded(label) in folded_words]
    return Missing(words, numbers)


class Texts(NamedTuple):
    """The different texts of a column, in the order of their first rows.

    A ``marked`` array, as ``matches`` returns it, has one entry for each text, not for each row.
    Several methods append one entry to such an array, which is what a blank row's code of -1 picks.
    """

    spelled: Any  # a pyarrow array of the texts, without spaces at their ends
    lower: Any  # the same in lower case
    codes: Ints  # the position of each row's text, or -1 if the row is blank

    def matches(self, pattern: str) -> Bools:
        """Mark the texts whose lower-case form fits a pattern."""
        marked = pc.match_substring_regex(self.lower, pattern)
        return np.asarray(marked.to_numpy(zero_copy_only=False))

    def count_rows(self, marked: Bools) -> int:
        """Count the rows that hold a marked text."""
        return int(np.append(marked, False)[self.codes].sum())

    def first_row(self, marked: Bools) -> int | None:
        """Return the first row that holds a marked text."""
        if not marked.any():
            return None
        return int(np.argmax(self.codes == marked.argmax()))

    def without(self, marked: Bools) -> "Texts":
        """Make the marked texts blank."""
        if not marked.any():
            return self
        new_positions = np.where(marked, -1, np.cumsum(~marked) - 1)
        codes = np.append(new_positions, -1)[self.codes]
        return Texts(self.spelled.filter(~marked), self.lower.filter(~marked), codes)

    def by_row(self, values: Floats) -> Floats:
        """Spread a value for each text over the rows, with NaN where they are blank."""
        return np.append(values, np.nan)[self.codes]


class Cells:
    """The cells of one column. In a spreadsheet, one column can hold both numbers and text.

    ``stored`` has the cells whose type is a number or a date, and NaN for the others. ``text`` is
    a pyarrow array of the others. Either is None if the column's type rules it out.
    """

    def __init__(self, column: "pd.Series[Any]", missing: Missing) -> None:
        column = with_durations(column)
        self._column = column
        self.missing = missing
        self.is_date = column.dtype.kind in "mM"  # a duration counts too
        self.is_duration = column.dtype.kind == "m"
        self.stored: Floats | None = None
        self.text: Any = None
        if self.is_date:
            self.stored = to_days(column)
        elif pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
            self.stored = _widened(column)
        elif column.dtype == object and pd.api.types.infer_dtype(column) != "string":
            is_number = column.map(_is_number)
            self.stored = column.where(is_number).to_numpy(np.float64, na_value=np.nan)
            self.text = as_arrow(column.mask(is_number))
        else:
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
        texts = self._distinct(as_arrow(self._column))
        missing_codes = texts.codes[np.isin(self.stored, self.missing.numbers)]
        return texts.without(np.isin(np.arange(len(texts.lower)), missing_codes))

    def _distinct(self, text: Any) -> Texts:
        """Return the different texts of a pyarrow array, less blanks and missing values."""
        if isinstance(text, pa.Array):
            text = pa.chunked_array([text])
        encoded = text.dictionary_encode().combine_chunks()
        trimmed = pc.utf8_trim_whitespace(encoded.dictionary)
        if not trimmed.equals(encoded.dictionary):  # some texts may now be equal
            encoded = trimmed.dictionary_encode().take(encoded.indices)
        spelled = encoded.dictionary
        lower = pc.utf8_lower(pc.replace_substring(spelled, _TYPOGRAPHIC_MINUS, "-"))
        texts = Texts(spelled, lower, codes=pc.fill_null(encoded.indices, -1).to_numpy())
        return texts.without(self._is_blank_or_missing(texts))

    def _is_blank_or_missing(self, texts: Texts) -> Bools:
        folded_words = set(map(folded, self.missing.words))
        blanks = pa.array(["", *self.missing.words, *folded_words], texts.spelled.type)
        marked: Bools = np.array(pc.is_in(texts.lower, blanks).to_numpy(zero_copy_only=False))
        if folded_words:  # pyarrow cannot apply ``folded`` to text that is not ASCII
            is_ascii = pc.string_is_ascii(texts.spelled).to_numpy(zero_copy_only=False)
            for position in np.flatnonzero(~is_ascii):
                marked[position] |= folded(texts.spelled[position].as_py()) in folded_words
        return marked


def as_arrow(column: "pd.Series[Any]") -> Any:
    """Return a column's cells as a pyarrow array of text."""
    is_ready = column.dtype == pd.ArrowDtype(pa.string())
    try:
        return pa.array(column if is_ready else column.astype("string[pyarrow]"))
    except UnicodeEncodeError:
        return as_arrow(column.map(lambda cell: encodable(str(cell)), na_action="ignore"))


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.number | np.bool_)


def _widened(column: "pd.Series[Any]") -> Floats:
    """Return a numeric column in double precision.

    Single precision stores 0.1 as 0.100000001, and such errors would break ties in distance. So
    if every value is a decimal of up to six digits, which single precision always keeps, the
    values become those decimals.
    """
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", None) == 4
    if not is_single:
        return values
    distinct, positions = np.unique(values, return_inverse=True)
    decimals = []
    for value in distinct:
        decimal = float(f"{value:.6g}")
        if np.isfinite(value) and np.float32(decimal) != value:
            return values
        decimals.append(decimal)
    return np.array(decimals)[positions]
