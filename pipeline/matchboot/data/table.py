"""The columns in use, as they were found, and how to find them in a header."""

import re
import unicodedata
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from matchboot.core import limits
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError, listing, suggest
from matchboot.core.formula import GRAMMAR, factors
from matchboot.core.text import encodable, items
from matchboot.data import wide

HEADER_SEARCH = 200  # lines in which to look for the header, below any title


class Unstacked(NamedTuple):
    """Imputations that a file holds beside its rows, and that were not asked for."""

    column: str  # what to give to --imputation
    n_imputations: int
    imputed: frozenset[str]  # the columns that have imputed values


@dataclass
class RawTable:
    """Raw columns under the names that the user asked for, with what their format knows of them."""

    source: str  # how messages name the file
    columns: dict[str, "pd.Series[Any]"]
    places: "pd.Index[Any]"  # of each row: its line, its row number, or its index
    kind: Literal["text", "sheet", "typed"] = "typed"
    decimal_is_open: bool = False  # whether 1.234 could mean 1234, as in a file with semicolons
    warnings: list[Diagnostic] = field(default_factory=list)  # any one enters a study's fingerprint
    notes: list[Diagnostic] = field(default_factory=list)
    labels: dict[str, Mapping[float, str]] = field(default_factory=dict)  # of a column's codes
    was_misread: bool = False  # by a release whose stored rows must therefore go stale
    others: dict[str, "pd.Series[Any]"] = field(default_factory=dict)  # read only for the checks
    time_units: dict[str, str] = field(default_factory=dict)  # of the durations that have one
    unstacked: Unstacked | None = None

    @property
    def unit(self) -> str:
        """What ``places`` counts."""
        return "line" if self.kind == "text" else "row"

    def where(self, name: str, row: int | None = None) -> str:
        """Name a column, or a cell, for a message."""
        cell = "" if row is None else f", {self.unit} {self.places[row]}"
        return f"{self.source}{cell}, column {name!r}"


def plain(name: object) -> str:
    """Reduce a name to what people mean by it: no case, and any run of spaces or _ as one."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff\u200b")
    return re.sub(r"[\s_]+", " ", text).strip()


class _Names(frozenset[str]):
    """A header's plain names, which hold a name in any case and spacing."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(plain(name))


def listed_columns(texts: Sequence[str], header: Container[str]) -> tuple[str, ...]:
    """Return the columns that texts such as "sex,site" name. A column's own name is not cut."""
    names = []
    for text in texts:
        if text in header:
            names.append(text)
        else:
            names += items(text) or [text]
    return tuple(dict.fromkeys(names))


class Wanted(NamedTuple):
    """What to read of a file."""

    names: Sequence[str]
    sheet: str | None = None
    terms: Sequence[str] = ()  # each is a column, or else made of columns
    everything: bool = False  # every other column too, under its own name
    if_present: Container[str] = ()  # plain names of further columns
    lists: Sequence[str] = ()  # each is a column, or else several with commas between them

    @property
    def candidates(self) -> list[str]:
        """Every name that may be a wanted column's."""
        parts = [part.column for term in self.terms for part in factors(term, ())]
        return [*self.names, *self.terms, *parts, *self.lists, *listed_columns(self.lists, ())]

    @property
    def in_use(self) -> "Wanted":
        """The same without any further columns."""
        return self._replace(everything=False, if_present=())

    def asks_for(self, name: str) -> bool:
        """Whether a column of this name is wanted, in any case and spacing."""
        return plain(name) in map(plain, self.candidates)

    def header_score(self) -> Callable[[Sequence[Any]], tuple[int, int]]:
        """Return a key that ranks rows as headers: by wanted names, and then by other words."""
        names = set(map(plain, self.candidates))

        def score(row: Sequence[Any]) -> tuple[int, int]:
            cells = {plain(cell) for cell in row if isinstance(cell, str | int)}
            found = len(names & cells)
            return found, 0 if found else sum(cell[:1].isalpha() for cell in cells)

        return score

    def find(self, header: Sequence[Any], source: str) -> dict[str, int]:
        """Return each column's position. An exact name beats one in another case or spacing."""
        spelled = ["" if name is None else encodable(str(name)).strip() for name in header]
        names = [name or f"Unnamed: {at}" for at, name in enumerate(spelled)]  # as pandas does
        positions: dict[str, int] = {}
        known = _Names(map(plain, names))
        is_wide = False
        parts = [part.column for term in self.terms for part in factors(term, known)]
        for name in dict.fromkeys([*self.names, *listed_columns(self.lists, known), *parts]):
            hits = [at for at, other in enumerate(names) if other == name]
            hits = hits or [at for at, other in enumerate(names) if plain(other) == plain(name)]
            if not hits and plain(name) == plain(wide.NUMBER) and wide.imputed_columns(names):
                is_wide = True  # the column comes into being when the imputations are stacked
                continue
            if not hits:
                hint = suggest(name, [other[:60] for other in spelled if other])
                is_term = name in parts and (
                    name not in self.terms or re.search(r"[(*^+#]|^[ic]\.", name)
                )
                hint = f"{GRAMMAR} Separate terms by commas. {hint}" if is_term else hint
                listed = items(name)
                if not is_term and len(listed) > 1 and all(item in known for item in listed):
                    hint = "This option takes one column. For several outcomes, repeat --outcome."
                if whole := [
                    n for n in names if name in map(str.strip, n.split(",")) and n != name
                ]:
                    hint = f"Put a name that holds a comma in double quotes: '\"{whole[0]}\"'."
                raise InputError(f"{source}: there is no column {name!r}. {hint}")
            if len(hits) > 1:
                raise InputError(
                    f"{source}: columns {hits[0] + 1} and {hits[1] + 1} are both named {name!r}. "
                    "Rename one of them."
                )
            positions[name] = hits[0]
        if not self.everything:
            further = {
                name: at
                for at, name in enumerate(names)
                if plain(name) in self.if_present and names.count(name) == 1
            }
            if is_wide or self.if_present:
                further |= wide.copies_to_read(names, positions)
            return positions | {n: at for n, at in further.items() if at not in positions.values()}
        unique = [
            n if n and spelled.count(n) == 1 else f"{n} ({at + 1})".strip()
            for at, n in enumerate(spelled)
        ]
        return {name: at for at, name in enumerate(unique)}

    def choose(self, headers: Mapping[str, Sequence[Any]], source: str, noun: str) -> str:
        """Return the sheet, or R's data frame, that was asked for or that alone has the columns."""
        if self.sheet is not None:
            hits = [name for name in headers if name == self.sheet]
            hits = hits or [name for name in headers if plain(name) == plain(self.sheet)]
            if not hits:
                hint = suggest(self.sheet, headers)
                raise InputError(f"{source}: there is no {noun} {self.sheet!r}. {hint}")
            return hits[0]
        scores = {name: self.header_score()(header) for name, header in headers.items()}
        best = [name for name in scores if scores[name] == max(scores.values())]
        if len(best) > 1:
            self.find(headers[best[0]], f"{source}, {noun} {best[0]}")
            raise InputError(
                f"{source}: the {noun}s {listing(best)} all have these columns. Choose one with "
                "--sheet NAME (sheet in Python or a workflow)."
            )
        return best[0]


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse a table beyond the limits."""
    if rows > limits.UNITS or rows * columns > limits.VALUES:
        raise InputError(
            f"{source}: {rows:,} rows or more, in {columns} columns. The limits are "
            f"{limits.UNITS:,} rows and {limits.VALUES:,} values. Use a random subset."
        )


def numbered(source: str, columns: dict[str, "pd.Series[Any]"]) -> RawTable:
    """Return the table of a typed file, whose rows go by their numbers from 1."""
    return RawTable(source, columns, pd.RangeIndex(1, len(next(iter(columns.values()))) + 1))


def from_frame(frame: pd.DataFrame, wanted: Wanted, source: str) -> RawTable:
    """Take the wanted columns of a DataFrame. A named index counts as a column."""
    known = {plain(name) for name in frame.columns}
    levels = [name for name in frame.index.names if name is not None and plain(name) not in known]
    positions, width = wanted.find([*frame.columns, *levels], source), frame.shape[1]
    check_size(len(frame), len(positions), source)
    columns = {
        name: frame.iloc[:, at].reset_index(drop=True)
        if at < width
        else pd.Series(frame.index.get_level_values(frame.index.names.index(levels[at - width])))
        for name, at in positions.items()
    }
    return RawTable(source, columns, frame.index)
