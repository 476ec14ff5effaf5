"""What a column means: numbers or categories."""

import contextlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, note, warning
from matchboot.core.errors import InputError, listing
from matchboot.core.text import encodable
from matchboot.core.variables import Categories, Column
from matchboot.data.cells import MISSING_WORDS, Cells, Missing, Texts, as_arrow, folded
from matchboot.data.numbers import Decimal, Numbers
from matchboot.data.quality_checks import means_no_answer
from matchboot.data.table import RawTable, plain

YES_NO = [("0", "1"), ("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y")]
_YES = r"(?i)[\W\d_]*(yes|y|true|ja|oui|s[ií]|sim)\b|1$"
_NO = r"(?i)[\W\d_]*(no|n|not|false|nein|nee|nej|non|não)\b|0$"
_EXACT = 2.0**53  # beyond this, different whole numbers can be one float
_FEW_CODES = 12  # digits that are stored as text, with no more values than this, are codes


class Values:
    """Interprets the columns of a table, and keeps what there is to say of each."""

    def __init__(
        self, table: RawTable, decimal: Decimal | None, missing: Sequence[str] = ()
    ) -> None:
        self.table = table
        self._cells = {
            name: Cells(column, _declared(missing, name, table))
            for name, column in table.columns.items()
        }
        self._numbers = Numbers(table, self._cells, decimal)
        self.diagnostics: list[Diagnostic] = []
        self.recoded: set[str] = set()  # outcomes that are 1 for an event, whatever their codes
        self.mended = {"cells"} if table.was_misread else set()  # see ``Dataset``

    def report(self, diagnostic: Diagnostic) -> None:
        """Keep a finding once, though its column may be read several times."""
        if diagnostic not in self.diagnostics:
            self.diagnostics.append(diagnostic)

    def is_stored_as_text(self, name: str) -> bool:
        """Whether no cell of it is a number by its type."""
        return self._cells[name].stored is None

    def holds_dates(self, name: str) -> bool:
        """Whether its numbers are days."""
        return self._numbers.holds_dates(name)

    def holds_durations(self, name: str) -> bool:
        """Whether it is stored as lengths of time."""
        return self._cells[name].is_duration

    def variable(self, name: str, *, is_declared: bool, digits_are_codes: bool) -> Column:
        """Return a covariate: as categories if it is declared so, labelled, or mostly words."""
        is_declared |= isinstance(self.table.columns[name].dtype, pd.CategoricalDtype)
        is_declared |= len(self.labels(name) or ()) > 2
        if not is_declared and self._numbers.holds_mostly_numbers(name):
            if self.table.kind != "typed" or not self.is_stored_as_text(name):
                return self.numbers(name)
            texts = self._cells[name].texts
            are_codes = len(texts.lower) <= _FEW_CODES or texts.matches(r"^0\d").any()
            if not (digits_are_codes and are_codes and texts.matches(r"^\d+$").all()):
                if not self.holds_dates(name):
                    message = f"{name} is stored as text, and was read as numbers."
                    self.report(note("text-as-numbers", message, subject=name))
                return self.numbers(name)
        found = self.categories(name)
        bare = pd.Series(found.levels, dtype=str).str.replace(r"[\s.,;:!'\"_]+", "", regex=True)
        is_alike = bare.duplicated(keep=False) & ~bare.str.contains(r"\d")
        if alike := [found.levels[at] for at in bare.index[is_alike]]:
            message = (
                f"{name} has values that differ only in spaces or punctuation, and count as "
                f"different: {listing(map(repr, alike))}."
            )
            self.report(warning("similar-levels", message, subject=name))
        most = limits.COVARIATES if is_declared else min(limits.CATEGORIES, len(found.codes) // 3)
        if len(found.levels) > max(most, 2):
            raise InputError(
                f"{self.table.where(name)}: it has {len(found.levels):,} different values "
                f"({listing(found.levels, most=3)}) in {len(found.codes):,} rows, like an id. "
                f"Leave it out, or group it into fewer categories. With --categorical it may have "
                f"up to {limits.COVARIATES}."
            )
        return found

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, with NaN where it is missing. Yes and no are 1 and 0."""
        if not self._numbers.holds_only_numbers(name):
            found = self._few_words(name)
            if found and tuple(found.levels) in YES_NO:
                return found.indicator(1)
        values = self._numbers.read(name)
        if self._numbers.holds_dates(name):
            since = "" if self._cells[name].is_duration else " since 1970"
            self.mended |= (
                {"cells"} if self.table.columns[name].dtype == object and not since else set()
            )
            message = f"{name} counts as days{since}."
            self.report(note("days", message, subject=name))
        elif name in self.table.labels and len(labels := self.labels(name) or {}) != 2:
            self.note_codes(name, values)
        elif name in self.table.labels and set(labels) != {0, 1}:
            codes = " and ".join(
                f"{shown(code)} (labelled {text})" for code, text in labels.items()
            )
            message = f"{name} counts by its codes, {codes}."
            self.report(note("labelled-codes", message, subject=name))
        return values

    def outcome(self, name: str, event: object = None) -> Floats:
        """Return the outcome as numbers: 1 for an ``event``, or a label such as Yes, and else 0."""
        if event is not None:
            return self._events(name, event)
        if not self._numbers.holds_mostly_numbers(name) and (found := self._few_words(name)):
            levels = found.levels
            if len(levels) == 2 and tuple(levels) not in YES_NO:
                raise InputError(
                    f"{self.table.where(name)}: the outcome is {levels[0]!r} or {levels[1]!r}, and "
                    "not a plain number. Say which is the event, with --event VALUE."
                )
        labels = self.labels(name) or {}
        yes, no = ([c for c, text in labels.items() if re.match(w, text)] for w in (_YES, _NO))
        if len(labels) == 2 and len(yes) == len(no) == 1 and (no, yes) != ([0], [1]):
            self.mended |= {"labels"} if yes[0] - no[0] != 1 else set()
            return self._events(name, yes[0])
        values = self.numbers(name)
        if len(labels) != 2 or set(labels) == {0, 1}:
            self.note_codes(name, values)
        if len(labels) == 2 and set(labels) != {0, 1}:
            message = (
                f"{name} counts by its codes, so a positive effect means more of "
                f"{labels[max(labels)]!r}. Say which value is the event, with --event."
            )
            self.report(failure("event-unnamed", message, subject=name))
        return values

    def _events(self, name: str, event: object) -> Floats:
        found = self.categories(name, loosely=True)
        if len(found.levels) > _FEW_CODES:
            raise InputError(
                f"{self.table.where(name)}: the outcome has {len(found.levels):,} different "
                f"values, too many for one to be the event. Leave out --event {event}."
            )
        spelled = self.spellings(name, found)
        if (level := self.level_of(name, found, event)) is None:
            raise InputError(
                f"{self.table.where(name)}: its values are {listing(spelled)}, and none is "
                f"{event!r}. Give one of them as --event."
            )
        chosen = spelled.pop(level)
        message = f"The event is {name} = {chosen}, as against {listing(spelled)}."
        self.report(note("event", message, subject=name))
        self.recoded.add(name)
        for text in filter(means_no_answer, spelled) if len(spelled) > 1 else ():
            message = (
                f"{self.table.where(name)}: {text} looks like a missing value, but counts as no "
                f"event. Add --missing {name}={text.partition(' (')[0]}."
            )
            self.report(failure("missing-as-no-event", message, subject=name))
        return found.indicator(level)

    def spellings(self, name: str, found: Categories) -> list[str]:
        """Return each level as the data have it."""
        firsts = (np.argmax(found.codes == level) for level in range(len(found.levels)))
        return [self.spelling(name, int(row)) for row in firsts]

    def level_names(self, name: str, found: Categories) -> list[list[str]]:
        """Return the ways to name the levels: by any codes first, and then by their labels."""
        codes = [text.partition(" ")[0] for text in self.spellings(name, found)]
        return [codes] * (name in self.table.labels) + [found.levels]

    def level_of(self, name: str, found: Categories, value: object) -> int | None:
        """Return the level that a user means by a value or a label."""
        namings = self.level_names(name, found)
        for names, text in product(namings, list(_ways_to_write(value))):
            if text in names:
                return names.index(text)
        for names, text in product(namings, list(_ways_to_write(folded(encodable(str(value)))))):
            alike = [level for level, other in enumerate(names) if folded(other) == text]
            if len(alike) == 1:
                return alike[0]
        return None

    def numbers_if_any(self, name: str) -> Floats | None:
        """Return a column as numbers, if it can be read so."""
        is_numeric = self._numbers.holds_only_numbers(name) or self.holds_dates(name)
        with contextlib.suppress(InputError):
            return self._numbers.read(name) if is_numeric else None
        return None

    def note_codes(self, name: str, values: Floats) -> None:
        """Say that a column's value labels are ignored."""
        labels = self.table.labels.get(name, {}).items()
        rows = {(code, label): np.count_nonzero(values == code) for code, label in labels}
        if used := [
            f"{shown(c)} = {label} ({count:,})" for (c, label), count in rows.items() if count
        ]:
            message = (
                f"{name} has value labels, but its codes count as numbers: {listing(used)}. "
                f"Declare any that stands for no answer with --missing {name}=CODE."
            )
            self.report(note("labelled-codes", message, subject=name))

    def labels(self, name: str) -> dict[float, str] | None:
        """Return the label of each code in use, if every one has a label of its own."""
        if (labels := self.table.labels.get(name)) is None or self._cells[name].text is not None:
            return None
        values = self._numbers.read(name)
        found = {
            code: labels.get(code, "").strip() for code in np.unique(values[~np.isnan(values)])
        }
        return found if len(set(found.values()) - {""}) == len(found) else None

    def categories(self, name: str, *, loosely: bool = False) -> Categories:
        """Return a column as levels in sorted order, named in lower case where that merges none.

        ``loosely`` applies the conventions of a text file, whatever the format.
        """
        cells = self._cells[name]
        if cells.is_date or not self._numbers.holds_only_numbers(name):
            return self._words(name, loosely=loosely)
        values = self._numbers.read(name)
        is_zero, is_one = values == 0, values == 1
        if is_zero.any() and is_one.any() and (is_zero | is_one).all():  # the usual case, quickly
            codes, distinct = is_one.astype(np.int64), np.array([0.0, 1.0])
        elif (np.abs(values) > _EXACT).any():
            return self._words(name, loosely=loosely)
        else:
            codes, distinct = pd.factorize(values, sort=True)
        if name in self.table.labels:
            return _labelled(codes, distinct, self.table.labels[name])
        if self.table.columns[name].dtype.kind == "b":
            return Categories(codes, [("false", "true")[int(value)] for value in distinct])
        if not loosely and cells.text is not None and len(cells.texts.lower):
            texts = cells.all_as_texts
            if (
                self.table.kind == "typed"
                and cells.stored is None
                and len(texts.lower) > len(distinct)
            ):
                return self._words(name, loosely=False)
            if len(np.unique(texts.codes[codes >= 0])) > len(distinct):
                self.mended.add("codes")
                message = (
                    f"In {name}, these are equal as numbers, but count as different codes: "
                    f"{_alike(texts, codes, ' and ')}. If they are one value, spell them alike."
                )
                self.report(warning("similar-codes", message, subject=name))
                return _sorted(np.where(codes < 0, -1, texts.codes), texts.spelled.to_pylist())
        return Categories(codes, [shown(value) for value in distinct])

    def spelling(self, name: str, row: int) -> str:
        """Return a cell as the data have it, with its label."""
        cell, stored = self.table.columns[name].iloc[row], self._cells[name].stored
        if stored is None or np.isnan(stored[row]) or isinstance(cell, bool | np.bool_):
            return str(cell).strip()
        label = self.table.labels.get(name, {}).get(stored[row])
        return shown(stored[row]) + (f" ({label})" if label else "")

    def level_name(self, name: str, row: int) -> str:
        """Return a cell's label if it has one of its own, and else its spelling."""
        stored, labels = self._cells[name].stored, self.labels(name)
        return labels[stored[row]] if labels and stored is not None else self.spelling(name, row)

    def identifiers(self, name: str) -> "pd.Series[Any]":
        """Return a column as it is written, or as whole numbers where that loses nothing."""
        cells = self._cells[name]
        texts = cells.all_as_texts
        spelled = pd.Series([*texts.spelled.to_pylist(), None], dtype="string")
        if texts.matches(
            r"^(0|-?[1-9]\d{0,17})" + r"(\.0)?" * (cells.stored is not None) + "$"
        ).all():
            spelled = spelled.str.removesuffix(".0").astype("Int64")
        return spelled.iloc[texts.codes].reset_index(drop=True)

    def missing_words(self, name: str) -> list[str]:
        """Return the words of a text file's column that were taken for missing values."""
        if self.table.kind != "text" or self._numbers.holds_mostly_numbers(name):
            return []
        texts = self._cells[name].texts
        return list(texts.spelled.filter(texts.matches(MISSING_WORDS)).to_pylist())

    def _few_words(self, name: str) -> Categories | None:
        """Return its levels, if it has few enough spellings to be two words."""
        return self._words(name, loosely=True) if len(self._texts(name, True).lower) < 9 else None

    def _texts(self, name: str, loosely: bool) -> Texts:
        texts = self._cells[name].all_as_texts
        return texts.without(texts.matches(MISSING_WORDS)) if loosely else texts

    def _words(self, name: str, *, loosely: bool) -> Categories:
        texts = self._texts(name, loosely or self.table.kind == "text")
        if (row := texts.first_row(texts.matches(r"[\x00-\x08]"))) >= 0:
            raise InputError(
                f"{self.table.where(name, row)}: {self.spelling(name, row)[:60]!r} holds a control "
                "character, as in a damaged file. Correct it."
            )
        spelled = [unicodedata.normalize("NFC", text) for text in texts.spelled.to_pylist()]
        keys = [unicodedata.normalize("NFKC", text) for text in texts.lower.to_pylist()]
        if self.table.kind == "typed" and not loosely:
            keys = _kept_apart(keys, spelled)
            if alike := [key for key in keys if key != key.lower()]:
                message = (
                    f"{name} has values that differ only in case, and count as different: "
                    f"{listing(map(repr, alike))}."
                )
                self.report(warning("similar-levels", message, subject=name))
        if odd := texts.spelled.filter(texts.matches(MISSING_WORDS)).to_pylist():
            message = (
                f"In {name}, {odd[0]!r} is a category. If it stands for no value, add --missing "
                f"{name}={odd[0]}."
            )
            self.report(note("missing-word-as-level", message, subject=name))
        found = _sorted(texts.codes, keys)
        if len(found.levels) < len(keys) and not loosely:
            merged = _alike(texts, found.codes, " = ")
            message = f"In {name}, these count as one value: {merged}."
            self.report(note("merged-levels", message, subject=name))
        return found


def values_of(table: RawTable, name: str) -> Values:
    """Interpret one column alone, which may be one that was read only for the checks."""
    column = (table.columns | table.others)[name]
    return Values(replace(table, columns={name: column}), None)


def codes_of(table: RawTable, name: str) -> Ints:
    """Number the different cells of a column from 0, with -1 for a blank. It refuses no cell."""
    column = (table.columns | table.others)[name]
    if column.dtype == object:
        column = pd.Series(as_arrow(column).to_pandas())
    if pd.api.types.is_string_dtype(column):
        column = column.mask(column.isin(["", "NA", "."]))
    return pd.factorize(column)[0]


def _alike(texts: Texts, codes: Any, link: str) -> str:
    """List the spellings that share a code."""
    spellings = defaultdict(list)
    pairs = np.unique(np.column_stack([codes, texts.codes])[codes >= 0], axis=0)
    for level, text in pairs.tolist():
        spellings[level].append(repr(texts.spelled[text].as_py()))
    return listing((link.join(own) for own in spellings.values() if len(own) > 1), most=5)


def _sorted(codes: Any, names: Sequence[str]) -> Categories:
    """Return the levels in the order of their names. Equal names become one level."""
    places, levels = pd.factorize(np.array(names, dtype=object), sort=True)
    return Categories(np.append(places, -1)[codes], list(levels))


def _ways_to_write(value: object) -> Iterator[str]:
    yield str(value).strip()
    yield (text := str(value).strip().lower())
    if text in ("true", "false"):
        yield str(int(text == "true"))
    elif re.fullmatch(r"-?\d*\.?\d+", text):
        yield shown(float(text))
        yield {0: "false", 1: "true"}.get(float(text), "")  # type: ignore[call-overload]


def _labelled(codes: Any, distinct: Iterable[float], labels: Mapping[float, str]) -> Categories:
    """Name each code by its label, and sort by name. Codes that share a label stay apart."""
    texts = [labels.get(code, "").strip() or shown(code) for code in distinct]
    names = _kept_apart([text.lower() for text in texts], texts)
    counts = Counter(names)
    names = [
        n if counts[n] == 1 else f"{n} ({shown(c)})" for n, c in zip(names, distinct, strict=True)
    ]
    return _sorted(codes, names)


def _kept_apart(lower: list[str], spelled: list[str]) -> list[str]:
    counts = Counter(key for key, _ in set(zip(lower, spelled, strict=True)))
    return [key if counts[key] == 1 else text for key, text in zip(lower, spelled, strict=True)]


def shown(level: float) -> str:
    """Write a number as a level's name."""
    text = f"{level + 0.0:.15g}"
    return text if float(text) == level else repr(float(level))


def _declared(missing: Sequence[str], name: str, table: RawTable) -> Missing:
    """Return the values that ``missing`` declares for a column: all, or those after ``name=``."""
    words = []
    for entry in missing:
        column, _, value = entry.rpartition("=")
        if column and plain(column) not in map(plain, table.columns):
            raise InputError(
                f"--missing {entry}: {column!r} is not a column in use. Choose from: "
                f"{listing(table.columns)}."
            )
        if not column or plain(column) == plain(name):
            words.append(encodable(value).strip().lower())
    declared = list(map(folded, words))
    number = r"[-+]?\d*\.?\d+(e[-+]?\d+)?"
    numbers = [float(word) for word in declared if re.fullmatch(number, word)]
    labels = table.labels.get(name, {}).items()
    return Missing(words, numbers + [code for code, text in labels if folded(text) in declared])
