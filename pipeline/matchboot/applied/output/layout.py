"""What the tables of an analysis share: columns of labels, decimals, and fitting into LaTeX."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from matchboot.core.labels import parse_label
from matchboot.reporting.sheets import Sheet, SheetColumn, SheetSpec, blank_repeats, row_groups

# For each long heading: its short form in LaTeX, and the words with which a note explains that.
_SHORT_HEADINGS = {
    "Averaged over": ("Used", "averaged over"),
    "Diff./SD": ("SMD", "diff./SD"),
    "Recommended": ("Use", "whether the interval is recommended"),
    "Var. ratio": ("VR", "var. ratio"),
}


def varying(frame: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Return those of some keys that have more than one value."""
    return [key for key in keys if frame[key].nunique() > 1]


def text_column(frame: pd.DataFrame, key: str) -> SheetColumn:
    """Show a key's value in every row."""
    return SheetColumn(key, _heading(key), [str(value) for value in frame[key]], is_text=True)


def group_columns(frame: pd.DataFrame, keys: Sequence[str]) -> list[SheetColumn]:
    """Show nested groups. A group's name stands only in its first row."""
    columns = []
    for depth, key in enumerate(keys, start=1):
        labels = [str(value) for value in frame[key]]
        cells = blank_repeats(labels, row_groups(frame, keys[:depth]))
        columns.append(SheetColumn(key, _heading(key), cells, is_text=True))
    return columns


def _heading(key: str) -> str:
    return "Arm" if key == "treated" else key.capitalize()


def marks_for(labels: Iterable[str]) -> dict[str, str]:
    """Number the different labels as (1), (2) and so on."""
    return {label: f"({number})" for number, label in enumerate(dict.fromkeys(labels), start=1)}


def for_latex(table: SheetSpec) -> Sheet:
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


def _with_numbered_estimators(table: SheetSpec) -> SheetSpec:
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
            names = [parse_label(estimator)[0] for estimator in table.frame["estimator"]]
            cells = [
                f"{marks[label]} {name}" if cell else ""
                for cell, label, name in zip(column.cells, labels, names, strict=True)
            ]
            columns.append(column._replace(cells=cells))
        elif column.key != "method":
            columns.append(column)
    notes = [f"{mark} {label}." for label, mark in marks.items()]
    return table._replace(columns=columns, notes=[*notes, *table.notes])


def decimals_for(ses: Iterable[float], estimate: float, digits: int = 4) -> int:
    """Return the number of decimals that gives the smallest SE so many significant ``digits``.

    An SE of 0 is ignored. If no SE remains, the estimate takes its place.
    """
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
