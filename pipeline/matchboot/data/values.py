"""What a column's cells mean: numbers, categories or a treatment. Nothing ambiguous is guessed."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core import limits
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import InputError, counted, listing
from matchboot.data.table import Table

Decimal = Literal[".", ","]

_MISSING = r"^(|na|n/a|#n/a|<na>|-?nan|null|\.[a-z]?|[+-]?inf(inity)?)$"
_GAP = "[ '\u2019\u00a0\u202f]"
_NUMBER = r"^[+-]?((\d+|[1-9]\d{0,2}(GROUP\d{3})+)(MARK\d*)?|MARK\d+)(e[+-]?\d+)?$"
_FORMS = {
    mark: _NUMBER.replace("MARK", f"[{mark}]").replace("GROUP", f"([{other}]|{_GAP})")
    for mark, other in ((".", ","), (",", "."))
}
_NEARLY_A_NUMBER = r"^[^\pL\d]*\d[^\pL]*$"
_YES_NO = [("0", "1"), ("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y")]
_LARGEST = 1e100


class Categories(NamedTuple):
    """A text column: each row's level, or -1 where it is missing."""

    codes: Ints
    levels: list[str]


class Cells:
    """Interprets a table's columns. A decimal mark that one of them proves settles the rest."""

    def __init__(self, table: Table, decimal: Decimal | None) -> None:
        self.table, self._given = table, decimal
        self._texts = {
            name: _as_text(column)
            for name, column in table.columns.items()
            if not _is_numeric(column)
        }
        self._marks = {
            name: [mark for mark, form in _FORMS.items() if _all_match(text, form)]
            for name, text in self._texts.items()
        }
        self._proven = {marks[0] for marks in self._marks.values() if len(marks) == 1}

    def is_text(self, name: str) -> bool:
        """Whether a covariate is categories: mostly words, a categorical, or Stata's labels."""
        column, labels = self.table.columns[name], self.table.labels.get(name)
        if isinstance(column.dtype, pd.CategoricalDtype) or (
            labels is not None and labels.nunique() > 2
        ):
            return True
        if name not in self._texts or self._marks[name]:
            return False
        forms = "|".join([_NEARLY_A_NUMBER, *_FORMS.values()])
        return bool(pc.mean(pc.match_substring_regex(self._texts[name], forms)).as_py() < 0.5)

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing or infinite."""
        if name in self._texts:
            values = self._parse(name)
        else:
            values = self.table.columns[name].to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.where(np.isfinite(values), values, np.nan)
        for row in np.flatnonzero(np.abs(values) > _LARGEST)[:1]:
            raise InputError(
                f"{self.table.where(name, row)}: {values[row]:g} is beyond {_LARGEST:g}. Rescale "
                "the column, or blank the cell if it stands for a missing value."
            )
        return values

    def _parse(self, name: str) -> Floats:
        text, marks = self._texts[name], self._marks[name]
        if not marks and (answers := _yes_no(self.categories(name))) is not None:
            return answers
        if not marks or (self._given and self._given not in marks):
            raise self._stray(name)
        if len(marks) == 2:
            marked = pc.index(pc.match_substring_regex(text, "[.,]"), True).as_py()
            usual = not self.table.decimal_is_open and "," not in self._proven
            if self._given or len(self._proven) == 1:
                marks = [self._given or next(iter(self._proven))]
            elif marked >= 0 and not (usual and "." in text[marked].as_py()):
                raise InputError(
                    f"{self.table.where(name, marked)}: in {text[marked].as_py()!r} the mark may "
                    "be a decimal one or may group thousands. Say which is the decimal mark, "
                    "with --decimal . or --decimal ,"
                )
        text = pc.replace_substring_regex(
            text, f"{_GAP}|[{',' if marks[0] == '.' else '.'}]|^\\+", ""
        )
        values = pc.cast(pc.replace_substring(text, ",", "."), pa.float64())
        return np.asarray(values.to_numpy(zero_copy_only=False))

    def _stray(self, name: str) -> InputError:
        text = self._texts[name]
        forms = [_FORMS[self._given]] if self._given else _FORMS.values()
        wrong = min(
            (pc.invert(pc.match_substring_regex(text, f)) for f in forms),
            key=lambda w: pc.sum(w).as_py(),
        )
        row, count = pc.index(wrong, True).as_py(), pc.sum(wrong).as_py()
        return InputError(
            f"{self.table.where(name, row)}: {str(self.table.columns[name].iloc[row])[:60]!r} is "
            f"not a plain number ({counted(count, 'such value')} in the column). Correct it, "
            "remove any unit or symbol, or blank it if it is missing."
        )

    def categories(self, name: str) -> Categories:
        """Return a column as levels in sorted order. Letter case makes no difference."""
        if name in self.table.labels:
            keys = pd.Series(_as_text(self.table.labels[name]).to_pandas())
        elif name in self._texts and not self._marks[name]:
            keys = pd.Series(self._texts[name].to_pandas()).str.normalize("NFKC")
        else:
            keys = pd.Series(self.numbers(name))
        codes, levels = pd.factorize(keys, sort=True)
        return Categories(codes.astype(np.int64), [_shown(level) for level in levels])

    def indicators(self, name: str) -> Categories:
        """Return a text covariate's levels, if they are few enough to become indicators."""
        found = self.categories(name)
        if len(found.levels) > min(limits.CATEGORIES, max(len(found.codes) // 3, 2)):
            raise InputError(
                f"{self.table.where(name)}: text with {len(found.levels):,} different values "
                f"({listing(found.levels, most=3)}) in {len(found.codes):,} rows, like an id. "
                f"Leave it out, or group it into fewer categories ({limits.CATEGORIES} at most)."
            )
        return found

    def treatment(self, name: str, treated: object) -> Floats:
        """Return 1 for the treated, 0 for controls and NaN where it is missing."""
        found = self.categories(name)
        if len(found.levels) != 2:
            rare = np.argmin(np.bincount(found.codes + 1)[1:]) if len(found.levels) > 2 else None
            row = None if rare is None else int(np.argmax(found.codes == rare))
            raise InputError(
                f"{self.table.where(name, row)}: the treatment has "
                f"{counted(len(found.levels), 'value')} ({listing(found.levels)}). It needs "
                "exactly two: treated and control."
            )
        spellings = [found]
        if name in self.table.labels:  # the codes under Stata's labels
            codes, levels = pd.factorize(self.numbers(name), sort=True)
            spellings.insert(
                0, Categories(codes.astype(np.int64), [_shown(level) for level in levels])
            )
        for spelling in spellings:
            if treated is None and (answers := _yes_no(spelling)) is not None:
                return answers
            for wanted in () if treated is None else _spellings(treated):
                if wanted in spelling.levels:
                    return np.where(
                        spelling.codes < 0, np.nan, spelling.codes == spelling.levels.index(wanted)
                    )
        wrong = "" if treated is None else f", and none is {treated!r}"
        raise InputError(
            f"{self.table.where(name)}: its values are {' and '.join(found.levels)}{wrong}. Say "
            "which means treated, with --treated VALUE (treated= in Python, treated_value in a "
            "workflow)."
        )


def _is_numeric(column: "pd.Series[Any]") -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def _as_text(column: "pd.Series[Any]") -> Any:
    """Return cells as trimmed lower-case text, null where they are missing."""
    if column.dtype == object:  # numbers among the cells must not pass for grouped thousands
        column = column.map(lambda cell: f"{cell:.17e}" if isinstance(cell, float) else cell)
    text = pa.array(column.astype("string[pyarrow]"), pa.large_string())
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.replace_substring(text, "\u2212", "-")))
    return pc.if_else(pc.match_substring_regex(text, _MISSING), None, text)


def _all_match(text: Any, form: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(part, form), min_count=0).as_py()
        for part in (text[:200], text)
    )


def _shown(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _spellings(value: object) -> Iterable[str]:
    text = str(value).strip().lower()
    yield text
    if text in ("true", "false"):
        yield str(int(text == "true"))
    elif text.replace(".", "", 1).lstrip("-").isdigit():
        yield _shown(float(text))


def _yes_no(found: Categories) -> Floats | None:
    if tuple(found.levels) not in _YES_NO:
        return None
    return np.where(found.codes < 0, np.nan, found.codes)
