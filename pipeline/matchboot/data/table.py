"""The columns that were read from a file or a DataFrame, before their cells are interpreted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from matchboot.core import limits
from matchboot.core.diagnostics import Diagnostic
from matchboot.core.errors import InputError
from matchboot.data.names import plain_name
from matchboot.data.wanted import Wanted


class Unstacked(NamedTuple):
    """Imputations that a file holds beside its rows, and that the user did not ask for."""

    column: str  # what to give to --imputation
    n_imputations: int
    imputed: frozenset[str]  # the columns that have imputed values


@dataclass
class RawTable:
    """Raw columns under the names that the user asked for, with what their format knows of them.

    ``kind`` is "text" for CSV and its kin, "sheet" for Excel, and "typed" for a DataFrame or any
    format in which each column has a type.

    A reader sets ``was_misread`` if an earlier release read other values or other rows from this
    file. The flag changes no value now. It only makes that release's stored rows stale, through
    ``Dataset.mended``. Whether there are any ``warnings`` enters fingerprints too, through
    ``Dataset.is_plain``.
    """

    source: str  # how messages name the file
    columns: dict[str, "pd.Series[Any]"]
    places: "pd.Index[Any]"  # each row's line, row number or index
    kind: Literal["text", "sheet", "typed"] = "typed"
    decimal_is_open: bool = False  # whether 1.234 could mean 1234, as in a file with semicolons
    warnings: list[Diagnostic] = field(default_factory=list)
    notes: list[Diagnostic] = field(default_factory=list)
    # For each column that has value labels, the label of each numeric code.
    labels: dict[str, Mapping[float, str]] = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)  # what a column holds, in words
    was_misread: bool = False
    others: dict[str, "pd.Series[Any]"] = field(default_factory=dict)  # read only for the checks
    # For each column of durations whose file states a unit, that unit, such as "weeks".
    time_units: dict[str, str] = field(default_factory=dict)
    unstacked: Unstacked | None = None

    @property
    def unit(self) -> str:
        """The word for an entry of ``places``."""
        return "line" if self.kind == "text" else "row"

    @property
    def all_columns(self) -> dict[str, "pd.Series[Any]"]:
        """The columns in use, and those that were read only for the checks."""
        return self.columns | self.others

    def where(self, name: str, row: int | None = None) -> str:
        """Name a column, or a cell, for a message."""
        if row is None:
            return f"{self.source}, column {name!r}"
        return f"{self.source}, {self.unit} {self.places[row]}, column {name!r}"


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse a table that is beyond the limits."""
    if rows > limits.UNITS or rows * columns > limits.VALUES:
        raise InputError(
            f"{source}: {rows:,} rows or more, in {columns} columns. The limits are "
            f"{limits.UNITS:,} rows and {limits.VALUES:,} values. Use a random subset."
        )


def typed_table(source: str, columns: dict[str, "pd.Series[Any]"]) -> RawTable:
    """Return the table of a typed file, whose rows go by their numbers from 1."""
    n_rows = len(next(iter(columns.values())))
    return RawTable(source, columns, places=pd.RangeIndex(1, n_rows + 1))


def from_frame(frame: pd.DataFrame, wanted: Wanted, source: str) -> RawTable:
    """Take the wanted columns of a DataFrame. A named index counts as a column."""
    column_names = {plain_name(name) for name in frame.columns}
    index_names = [
        name
        for name in frame.index.names
        if name is not None and plain_name(name) not in column_names
    ]
    positions = wanted.positions([*frame.columns, *index_names], source)
    check_size(len(frame), len(positions), source)
    width = frame.shape[1]
    columns = {}
    for name, position in positions.items():
        if position < width:
            columns[name] = frame.iloc[:, position].reset_index(drop=True)
        else:
            level = frame.index.names.index(index_names[position - width])
            columns[name] = pd.Series(frame.index.get_level_values(level))
    return RawTable(source, columns, places=frame.index)
