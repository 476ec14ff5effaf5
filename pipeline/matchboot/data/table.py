"""The columns in use, as they were found, and how to find them in a header."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from matchboot.core import limits
from matchboot.core.errors import InputError, suggest

HEADER_SEARCH = 200  # lines in which to look for the header, below any title


@dataclass
class Table:
    """Raw columns under the names that the user asked for."""

    source: str  # how messages name the file
    columns: dict[str, "pd.Series[Any]"]
    places: "pd.Index[Any]"  # of each row: its line, its row number, or its index
    unit: str = "row"
    decimal_is_open: bool = False  # whether 1.234 could mean 1234, as in a file with semicolons
    labels: dict[str, "pd.Series[Any]"] = field(default_factory=dict)  # Stata's value labels
    ill_labelled: set[str] = field(
        default_factory=set
    )  # columns whose labels do not tell all codes apart

    def where(self, name: str, row: int | None = None) -> str:
        """Name a column, or a cell, for a message."""
        cell = "" if row is None else f", {self.unit} {self.places[row]}"
        return f"{self.source}{cell}, column {name!r}"


def plain(name: object) -> str:
    """Reduce a name to what people mean by it: no case, and any run of spaces or _ as one."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip("\ufeff\u200b")
    return re.sub(r"[\s_]+", " ", text).strip()


def header_score(wanted: Iterable[str]) -> Callable[[Sequence[Any]], tuple[int, int]]:
    """Return a key that ranks rows as headers: by the wanted names in them, then by other words."""
    names = {plain(name) for name in wanted}

    def score(row: Sequence[Any]) -> tuple[int, int]:
        cells = {plain(cell) for cell in row if isinstance(cell, str | int)}
        found = len(names & cells)
        return found, 0 if found else sum(cell[:1].isalpha() for cell in cells)

    return score


def find_columns(header: Sequence[Any], wanted: Iterable[str], source: str) -> dict[str, int]:
    """Return each wanted column's position. An exact name beats one in another case or spacing."""
    names, positions = ["" if name is None else str(name).strip() for name in header], {}
    for name in wanted:
        hits = [at for at, other in enumerate(names) if other == name]
        hits = hits or [at for at, other in enumerate(names) if plain(other) == plain(name)]
        if not hits:
            hint = suggest(name, [other[:60] for other in names if other])
            raise InputError(f"{source}: there is no column {name!r}. {hint}")
        if len(hits) > 1:
            raise InputError(
                f"{source}: columns {hits[0] + 1} and {hits[1] + 1} are both named {name!r}. "
                "Rename one of them."
            )
        positions[name] = hits[0]
    return positions


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse a table beyond the limits."""
    if rows > limits.UNITS or rows * columns > limits.VALUES:
        raise InputError(
            f"{source}: {rows:,} rows or more, in {columns} columns. The limits are "
            f"{limits.UNITS:,} rows and {limits.VALUES:,} values. Use a random subset."
        )


def from_frame(frame: pd.DataFrame, wanted: Iterable[str], source: str) -> Table:
    """Take the wanted columns of a DataFrame."""
    positions = find_columns(list(frame.columns), wanted, source)
    check_size(len(frame), len(positions), source)
    columns = {name: frame.iloc[:, at].reset_index(drop=True) for name, at in positions.items()}
    return Table(source, columns, frame.index)
