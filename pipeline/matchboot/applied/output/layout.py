"""A table as a list of columns, which becomes a ``Sheet`` only when it is written."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.labels import parse_label
from matchboot.reporting.sheets import Heading, Sheet, SheetEntry

_SHORT_HEADINGS = {
    "Averaged over": ("Used", "averaged over"),
    "Diff./SD": ("SMD", "diff./SD"),
    "Var. ratio": ("VR", "var. ratio"),
}


class Column(NamedTuple):
    """One column of a table, as it is shown."""

    key: str
    heading: str
    cells: Sequence[str]
    is_text: bool = False  # columns of text come first, and are aligned to the left
    spanner: str = ""  # a heading above its own, which neighbours may share


class Table(NamedTuple):
    """A table's numbers, and the columns that show them."""

    name: str
    title: str
    frame: pd.DataFrame  # as its CSV has it
    columns: list[Column]
    ruled_by: Sequence[str] = ()  # a rule is drawn where one of these keys of the frame changes
    notes: Sequence[str] = ()

    def sheet(self) -> Sheet:
        """Return the table in the form that the writers of each format take."""
        header = [[Heading(column.heading) for column in self.columns]]
        if any(column.spanner for column in self.columns):
            header.insert(0, _spanners(self.columns))
        by_row = zip(*(column.cells for column in self.columns), strict=True)
        rows = [[SheetEntry(cell) for cell in cells] for cells in by_row]
        rules = tuple(np.flatnonzero(_starts_group(self.frame, self.ruled_by))[1:].tolist())
        n_text = sum(column.is_text for column in self.columns)
        return Sheet(
            self.name, self.title, self.frame, header, rows, rules, n_text, tuple(self.notes)
        )


def _spanners(columns: Sequence[Column]) -> list[Heading]:
    headings = []
    for spanner, group in groupby(columns, lambda column: column.spanner):
        count = len(list(group))
        if spanner:
            headings.append(Heading(spanner, count))
        else:
            headings += [Heading("")] * count
    return headings


def _starts_group(frame: pd.DataFrame, keys: Sequence[str]) -> "pd.Series[bool]":
    """Mark the rows in which any of these keys differs from the row above."""
    values = frame[list(keys)].astype(str)
    return values.ne(values.shift()).any(axis=1)


def varying(frame: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Return those of some keys that have more than one value."""
    return [key for key in keys if frame[key].nunique() > 1]


def text_column(frame: pd.DataFrame, key: str) -> Column:
    """Show a key's value in every row."""
    heading = "Arm" if key == "treated" else key.capitalize()
    return Column(key, heading, [str(value) for value in frame[key]], is_text=True)


def group_columns(frame: pd.DataFrame, keys: Sequence[str]) -> list[Column]:
    """Show nested groups. A group's name stands only in its first row."""
    columns = []
    for depth, key in enumerate(keys, start=1):
        column = text_column(frame, key)
        is_first = _starts_group(frame, keys[:depth])
        cells = [cell if first else "" for cell, first in zip(column.cells, is_first, strict=True)]
        columns.append(column._replace(cells=cells))
    return columns


def marks_for(labels: Iterable[str]) -> dict[str, str]:
    """Number the different labels as (1), (2) and so on."""
    return {label: f"({number})" for number, label in enumerate(dict.fromkeys(labels), start=1)}


def for_latex(table: Table) -> Sheet:
    """Move long labels and headings into the notes, since LaTeX wraps no cell."""
    table = _with_numbered_estimators(table)
    headings = {column.heading for column in table.columns}
    notes = [
        f"{short}: {meaning}."
        for heading, (short, meaning) in _SHORT_HEADINGS.items()
        if heading in headings
    ]
    columns = []
    for column in table.columns:
        if column.heading in _SHORT_HEADINGS:
            short, _ = _SHORT_HEADINGS[column.heading]
            column = column._replace(heading=short)
        columns.append(column)
    sheet = table._replace(columns=columns, notes=[*table.notes, *notes]).sheet()
    return sheet._replace(is_tight=True)


def _with_numbered_estimators(table: Table) -> Table:
    """Show each estimator, with any method, as a number and a name. A note gives the rest."""
    shown = [column.key for column in table.columns]
    if "estimator" not in shown:
        return table
    keys = [key for key in ("estimator", "method") if key in shown]
    labels = table.frame[keys].agg(" with ".join, axis=1)
    marks = marks_for(labels)

    columns = []
    for column in table.columns:
        if column.key == "estimator":
            cells = [
                f"{marks[label]} {parse_label(cell)[0]}" if cell else ""
                for cell, label in zip(column.cells, labels, strict=True)
            ]
            columns.append(column._replace(cells=cells))
        elif column.key != "method":
            columns.append(column)
    notes = [f"{mark} {label}." for label, mark in marks.items()]
    return table._replace(columns=columns, notes=[*notes, *table.notes])


def decimals_for(ses: Iterable[float], estimate: float, digits: int = 4) -> int:
    """Return the decimals that show the smallest SE, or else the estimate, to so many digits."""
    positive = [se for se in ses if se]
    smallest = min(positive) if positive else abs(estimate) or 1
    return int(np.clip(digits - 1 - math.floor(math.log10(smallest)), 0, 20))


def p_text(p: float | None) -> str:
    """Write a p-value. One just under 0.05 is not rounded up to it."""
    if p is None or math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p < 0.05:
        p = min(p, 0.049)
    return f"{p:.3f}"
