"""Rows of a text file or a sheet that are not units: comments, and summaries such as "Total".

They are looked for in the file's first column, whose cell in a row is here called the row's label.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from matchboot.core.arrays import Bools
from matchboot.core.diagnostics import warning
from matchboot.core.errors import counted, listing
from matchboot.data.cells import as_arrow
from matchboot.data.table import RawTable

_COMMENT = r"^\s*(#|//)"
_SURE_COMMENT = r"^\s*(#+|//)\s"
_EXCEL_ERROR = r"^#(N/A|[A-Z/0]+[!?])$"
_SUMMARY = (
    r"(?i:^\s*((grand|overall|column|sample|sub) ?)?(mean|average|avg|median|total|sum|overall|"
    r"mittelwert|durchschnitt|summe|gesamt|insgesamt|moyenne|somme|promedio|suma|totale|totaal|"
    r"gemiddelde)s?\s*(\(.*\))?[:.]?\s*$)"
)
_STATISTIC = (  # any of these may be a name or a level, unless it stands beside a summary
    r"(?i)^\s*(n|count|min|max|minimum|maximum|se|sd|std\.? ?(dev)?|standard deviation|variance|"
    r"all|\d\d%)[:.]?\s*$"
)
_NUMBER = r"^\s*[-+]?[\d.,]+\s*$"
# This many rows are looked at to decide whether the labels are mostly numbers.
_FIRST_ROWS = 1_000
# A block of more rows than this, at the top and the bottom together, is data and not summaries.
_MOST_SUMMARIES = 12


def without_non_data_rows(
    table: RawTable,
    first_column: "pd.Series[Any]",
    positions: Mapping[str, int],
    first_position: int,
) -> RawTable:
    """Leave out the comments and the summaries, and name them in warnings.

    ``positions`` gives the position in the file of each column in use, and ``first_position`` that
    of the first column, which need not be in use.
    """
    labels = pc.fill_null(as_arrow(first_column), "")
    if not _has_suspect_label(labels):
        return table
    is_numeric = bool(_matches(labels[:_FIRST_ROWS], _NUMBER).mean() > 0.5)
    is_used_text = first_position in positions.values() and not is_numeric
    is_comment, may_be_comment = _comments(labels, is_used_text=is_used_text)
    is_named_summary = _matches(labels, _SUMMARY)
    other_columns = [table.columns[name] for name in positions if positions[name] != first_position]
    is_summary = _summaries(labels, is_named_summary, other_columns, is_numeric=is_numeric)

    warnings = list(table.warnings)

    def warn(code: str, rows: Bools, text: str) -> None:
        if rows.any():
            warnings.append(warning(code, f"{_where(table, labels, rows)}: {text}"))

    count = counted(int(is_comment.sum()), "row")
    warn("possible-comments", may_be_comment, "taken as data. If it is commented out, remove it.")
    text = f"left out {count} as commented out. If it is data, remove the mark."
    warn("comment-rows", is_comment, text)
    text = "left out as a summary of the other rows. If it is a unit, rename it."
    warn("summary-rows", is_summary, text)

    was_misread = _was_misread(
        is_named_summary, is_summary, is_numeric=is_numeric, is_used_text=is_used_text
    )
    table = replace(table, warnings=warnings, was_misread=was_misread)
    return _only_rows(table, ~(is_comment | is_summary))


def _has_suspect_label(labels: Any) -> bool:
    """Whether any label is like a comment or a summary.

    The patterns are slow. So they skip the labels that end in a digit, as numbers and ids do, and
    that cannot start a comment. A comment starts with "/", a space or "#", and the last two are
    found by sorting before "$".
    """
    ends_in_digit = pc.ascii_is_decimal(pc.utf8_slice_codeunits(labels, -1))
    starts_no_comment = pc.and_not(pc.greater(labels, "$"), pc.starts_with(labels, "/"))
    unusual_labels = pc.filter(labels, pc.invert(pc.and_(ends_in_digit, starts_no_comment)))
    return bool(_matches(unusual_labels, f"{_COMMENT}|{_SUMMARY}").any())


def _comments(labels: Any, *, is_used_text: bool) -> tuple[Bools, Bools]:
    """Mark the rows that are comments, and the rows that may be comments but are kept.

    Levels and ids may start with "#" too, as "#12" does. In used text, or if half of the labels
    start so, a comment needs a space after its mark. Comments never make up half of the rows.

    ``is_used_text`` says that the first column is in use and is not mostly numbers.
    """
    no_rows = np.zeros(len(labels), dtype=np.bool_)
    has_mark = _matches(labels, _COMMENT)
    if not has_mark.any():
        return no_rows, no_rows
    has_mark &= ~_matches(labels, _EXCEL_ERROR)
    has_mark_and_space = _matches(labels, _SURE_COMMENT)
    if _is_minority(has_mark):
        if is_used_text:
            return has_mark_and_space, has_mark & ~has_mark_and_space
        return has_mark, no_rows
    if _is_minority(has_mark_and_space):
        return has_mark_and_space, no_rows
    return no_rows, no_rows


def _is_minority(rows: Bools) -> bool:
    return bool(2 * rows.sum() < len(rows))


def _summaries(
    labels: Any, is_named: Bools, columns: list["pd.Series[Any]"], *, is_numeric: bool
) -> Bools:
    """Mark the rows that sum up the others. ``is_named`` marks the labels like "Mean" or "Total".

    The other labels count as ids if over half of them are distinct. Among ids that are numbers, one
    such word makes every label like it, or like "SD", a summary. Among other ids, such a word must
    also occur in a block at the top or the bottom.

    Among levels, the word may be a level too. So there it must occur once, at an end, and its row
    must have a third value in a column that otherwise has two, such as a mean treatment of 0.4.
    ``columns`` holds the other columns in use.
    """
    no_rows = np.zeros_like(is_named)
    is_statistic = is_named | _matches(labels, _STATISTIC)
    other_labels = pc.filter(labels, ~is_statistic)
    has_ids = pc.count_distinct(other_labels).as_py() > len(other_labels) / 2
    if has_ids and is_numeric and is_named.any():
        return is_statistic
    is_at_top = np.logical_and.accumulate(is_statistic)
    is_at_bottom = np.logical_and.accumulate(is_statistic[::-1])[::-1]
    is_at_end = is_at_top | is_at_bottom
    if not (is_named & is_at_end).any() or is_at_end.sum() > _MOST_SUMMARIES:
        return no_rows
    if has_ids:
        return is_at_end | is_named
    is_repeated = pd.Series(labels.to_numpy(zero_copy_only=False)).duplicated(keep=False)
    is_candidate = is_at_end & ~is_repeated.to_numpy()
    has_odd_value = np.zeros_like(is_named)
    for column in columns:
        usual_values = column[~is_at_end].unique()
        if len(usual_values) == 2:
            has_odd_value |= is_candidate & ~column.isin(usual_values).to_numpy()
    if not (has_odd_value & is_named).any():
        return no_rows
    # A median, a minimum or a maximum of a two-valued column is one of its usual values.
    may_have_usual_values = ~is_named | _matches(labels, "(?i)median")
    is_summary: Bools = has_odd_value | (is_candidate & may_have_usual_values)
    return is_summary


def _was_misread(
    is_named: Bools, is_summary: Bools, *, is_numeric: bool, is_used_text: bool
) -> bool:
    """Whether an earlier release may have dropped a unit whose label is a word like "Average".

    This only makes that release's stored rows stale, and must not change: see ``RawTable``.
    """
    keeps_named_row = (is_named & ~is_summary).any()
    is_at_end = is_named[0] or is_named[-1]
    is_repeated_level = is_used_text and is_named.sum() > 1
    return bool(keeps_named_row and (is_numeric or (is_at_end and not is_repeated_level)))


def _where(table: RawTable, labels: Any, rows: Bools) -> str:
    """Name some rows for a message, each with the start of its label."""
    places = [
        f"{table.places[row]} ({labels[row].as_py()[:30]!r})"
        for row in np.flatnonzero(rows).tolist()
    ]
    return f"{table.source}, {table.unit} {listing(places, most=5)}"


def _only_rows(table: RawTable, keep: Bools) -> RawTable:
    if keep.all():
        return table
    columns = {name: column[keep].reset_index(drop=True) for name, column in table.columns.items()}
    return replace(table, columns=columns, places=table.places[keep])


def _matches(labels: Any, pattern: str) -> Bools:
    return np.array(pc.match_substring_regex(labels, pattern).to_numpy(zero_copy_only=False), bool)
