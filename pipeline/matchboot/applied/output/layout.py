"""What the tables of an analysis share: columns of labels, decimals, and fitting into LaTeX."""

import math
from collections.abc import Iterable, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from matchboot.applied.output.wording import estimator_in_words
from matchboot.applied.record import Line
from matchboot.core.text import number
from matchboot.reporting.paging import with_subheadings
from matchboot.reporting.sheets import Sheet, SheetColumn, SheetSpec, blank_repeats, row_groups

# For each long heading: its short form in LaTeX, and the words with which a note explains that.
_SHORT_HEADINGS = {
    "Averaged over": ("Used", "averaged over"),
    "Diff./SD": ("SMD", "diff./SD"),
    "Recommended": ("Use", "whether the interval is recommended"),
    "Var. ratio": ("VR", "var. ratio"),
}
_GROUP_KEYS = ("outcome", "treated", "subgroup", "horizon")
_YEARS = (1500, 2200)
_WIDEST_SD_OF_YEARS = 100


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
    """Make a table narrow: groups become subheadings, and long labels move into the notes."""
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
    groups = list(takewhile(lambda column: column.key in _GROUP_KEYS, columns))
    return with_subheadings(sheet._replace(is_for_paper=True), len(groups))


def _with_numbered_estimators(table: SheetSpec) -> SheetSpec:
    """Show each estimator, with any method, in words and with a number. A note gives the rest."""
    shown = [column.key for column in table.columns]
    if "estimator" not in shown:
        return table
    keys = [key for key in ("estimator", "method") if key in shown]
    labels = table.frame[keys].agg(" with ".join, axis=1)
    marks = marks_for(labels)

    columns = []
    for column in table.columns:
        if column.key == "estimator":
            names = list(map(estimator_in_words, table.frame["estimator"]))
            cells = [
                f"{name} {marks[label]}" if cell else ""
                for cell, label, name in zip(column.cells, labels, names, strict=True)
            ]
            columns.append(column._replace(cells=cells))
        elif column.key != "method":
            columns.append(column)
    notes = [f"{mark} {label}." for label, mark in marks.items()]
    return table._replace(columns=columns, notes=[*notes, *table.notes])


def decimals_for(spread: float, value: float) -> int:
    """Apply the one rule for rounding: stop at the third significant digit of the spread.

    An estimate's spread is its SE, and a mean's is the covariate's SD. With no spread, the value
    itself takes its place.
    """
    size = spread or abs(value) or 1
    if not math.isfinite(size):
        return 0
    return int(np.clip(2 - math.floor(math.log10(size)), 0, 20))


def mean_text(mean: float, sd: float) -> str:
    """Write a covariate's mean. What looks like a calendar year gets no comma."""
    digits = number(mean, decimals_for(sd, mean))
    is_year = _YEARS[0] <= mean <= _YEARS[1] and sd < _WIDEST_SD_OF_YEARS
    return digits.replace(",", "") if is_year else digits


def estimate_text(line: Line) -> str:
    """Write an estimate, with any interval in brackets."""
    decimals = decimals_for(line.se or 0, line.estimate)
    text = number(line.estimate, decimals)
    if line.lower is None or line.upper is None:
        return text
    return f"{text} ({number(line.lower, decimals)} to {number(line.upper, decimals)})"


def p_text(p: float | None) -> str:
    """Write a p-value. One just under 0.05 is not rounded up to it."""
    if p is None or math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p < 0.05:
        p = min(p, 0.049)
    return f"{p:.3f}"
