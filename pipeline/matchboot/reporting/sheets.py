"""A table as it is shown, and the way to build it from a data frame.

A ``Sheet`` holds a table's headings, entries and notes as text, so that every format writes the
same table. To make a sheet, describe each column as a ``SheetColumn``, gather the columns in a
``SheetSpec``, and call its method ``sheet``. Only the tables of ``pivot_sheets``, whose headers
have any number of levels, are built otherwise.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from matchboot.results.formulas import Formulas


class SheetEntry(NamedTuple):
    """What a table shows in one row of one column."""

    text: str
    mcse: str = ""  # the value's Monte Carlo standard error
    mark: str = ""  # "low" or "high" for a coverage that is off, "open" for an unfinished cell
    remark: str = ""  # such as "147 failed", or "48.5% infinite"


class Heading(NamedTuple):
    """Text above one or more columns."""

    text: str
    span: int = 1


class Sheet(NamedTuple):
    """One table, ready for ``formats`` to write."""

    name: str  # the stem of its files' names
    title: str
    frame: pd.DataFrame  # the numbers, as its CSV file has them
    header: list[list[Heading]]  # the rows of headings, from the top
    rows: list[list[SheetEntry]]
    rules: tuple[int, ...] = ()  # the rows that have a line above them
    n_text_columns: int = 1  # these come first, and are aligned to the left
    notes: tuple[str, ...] = ()
    is_for_paper: bool = False  # in LaTeX: with its title, and fitted to a page
    formulas: Formulas = Formulas()  # the mathematics that its labels may hold


class SheetColumn(NamedTuple):
    """One column of a table, as it is shown."""

    key: str  # what code calls the column. It is not shown
    heading: str
    cells: Sequence[str | SheetEntry]
    is_text: bool = False  # columns of text come first, and are aligned to the left
    spanner: str = ""  # a heading above the column's own, which neighbours may share


class SheetSpec(NamedTuple):
    """A table's numbers, and a description of the columns that show them."""

    name: str
    title: str
    frame: pd.DataFrame  # the numbers, as its CSV file has them
    columns: list[SheetColumn]
    ruled_by: Sequence[str] = ()  # a rule is drawn where one of these keys of the frame changes
    notes: Sequence[str] = ()
    repeats_spanners: bool = False  # whether a shared spanner is written above each of its columns

    def sheet(self) -> Sheet:
        """Return the table in the form that the writers of each format take."""
        header = [[Heading(column.heading) for column in self.columns]]
        if any(column.spanner for column in self.columns):
            header.insert(0, self._spanners())
        by_row = zip(*(column.cells for column in self.columns), strict=True)
        starts = _group_starts(row_groups(self.frame, self.ruled_by))
        return Sheet(
            name=self.name,
            title=self.title,
            frame=self.frame,
            header=header,
            rows=[[_as_entry(cell) for cell in cells] for cells in by_row],
            rules=tuple(starts[1:]),
            n_text_columns=sum(column.is_text for column in self.columns),
            notes=tuple(self.notes),
        )

    def _spanners(self) -> list[Heading]:
        headings = []
        for spanner, group in groupby(self.columns, lambda column: column.spanner):
            count = len(list(group))
            if spanner and not self.repeats_spanners:
                headings.append(Heading(spanner, count))
            else:
                headings += [Heading(spanner)] * count
        return headings


def _as_entry(cell: str | SheetEntry) -> SheetEntry:
    return cell if isinstance(cell, SheetEntry) else SheetEntry(cell)


def row_groups(frame: pd.DataFrame, keys: Sequence[str]) -> list[tuple[str, ...]]:
    """Return each row's values of some keys, as text. Rows with equal values form a group."""
    return [tuple(map(str, row)) for row in frame[list(keys)].to_numpy(object)]


def blank_repeats(labels: Sequence[str], groups: Sequence[object]) -> list[str]:
    """Keep a row's label only if the row starts a group. ``groups`` gives the group of each row."""
    starts = set(_group_starts(groups))
    return [label if row in starts else "" for row, label in enumerate(labels)]


def _group_starts(groups: Sequence[object]) -> list[int]:
    """Return the number of the first row, and of each row whose group is not the one above."""
    return [row for row, group in enumerate(groups) if row == 0 or group != groups[row - 1]]
