"""The small tables that ``run`` and ``summarize`` print, each of one DGP and estimator."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from matchboot.reporting.layouts import (
    MAX_COLUMNS,
    TRUE_VARIANCES,
    count_combinations,
    has_no_method,
)
from matchboot.reporting.pivot_sheets import pivot_sheet
from matchboot.reporting.sheets import Sheet
from matchboot.results.cells import CellSelector
from matchboot.results.layout import Layout
from matchboot.results.measures import DEFAULT_MEASURE
from matchboot.results.names import short_labels
from matchboot.results.pivot import pivot_cells


class TerminalTable(NamedTuple):
    """The title and the cells of one printed table."""

    title: str
    frame: pd.DataFrame


def terminal_tables(cells: CellSelector) -> Iterator[TerminalTable]:
    """Yield a table for each DGP and estimator, or one for each N if it would be too wide.

    In a study with no method, the estimators share a table.
    """
    short = short_labels(cells.frame.dgp)
    kinds = ["dgp"] if has_no_method(cells.frame) else ["dgp", "estimator"]
    for labels, frame in cells.frame.groupby(kinds, sort=False):
        names = []
        for kind, label in zip(kinds, labels, strict=True):
            name = cells.names.value(kind, label)
            has_display_name = name != label
            names.append(name if has_display_name else short.get(name, name))
        title = ", ".join(names)

        if frame.n.nunique() > 1 and count_combinations(frame, ["n", "alpha"]) <= MAX_COLUMNS:
            yield TerminalTable(title, frame)
        else:
            for n, at_n in frame.groupby("n"):
                yield TerminalTable(f"{title}, {cells.names.heading('n')} = {n:,}", at_n)


def terminal_sheet(cells: CellSelector, frame: pd.DataFrame) -> Sheet:
    """Lay out the main measures, and any failures and warnings, with the designs across.

    Some rows are left out unless they have a positive value: those of failures, of warnings and of
    the true variances, and in a study with no method those of coverage.
    """
    counts = [key for key in ("failures", "warnings") if frame[key].any()]
    column_keys = []
    if frame.n.nunique() > 1:
        column_keys.append("n")
    if frame.alpha.notna().any():
        column_keys.append(cells.ratio)

    if has_no_method(cells.frame):
        row_keys = ["estimator"]
        optional = [DEFAULT_MEASURE] if frame[DEFAULT_MEASURE].notna().any() else []
        measures = ["bias", "empirical_se", "rmse", *optional]
    else:
        row_keys = ["conditional", "method"] if frame.conditional.nunique() > 1 else ["method"]
        optional = [key for key in TRUE_VARIANCES if frame[key].notna().any()]
        measures = [*optional, "mean_variance", DEFAULT_MEASURE]
        if frame.own_estimate.any():  # the methods then differ in their bias too
            measures.insert(0, "bias")
    layout = Layout(
        rows=("measure", *row_keys),
        columns=tuple(column_keys or ["n"]),
        measures=(*measures, *counts),
    )
    table = pivot_cells(cells, frame, layout)

    positive_rows = {row for (row, _), value in table.values.items() if value.value > 0}
    kept_rows = []
    for row in table.rows:
        measure, *_ = row
        if row in positive_rows or measure not in (*optional, *counts):
            kept_rows.append(row)
    table.rows = kept_rows
    return pivot_sheet(table, cells.names, mcse="none")
