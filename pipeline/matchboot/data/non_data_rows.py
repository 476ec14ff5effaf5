"""Rows of a text file or a sheet that are no units: commented out, or summaries of the others."""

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
_AT_AN_END = 12  # rows


def without_asides(
    table: RawTable, first: "pd.Series[Any]", used: Mapping[str, int], at: int
) -> RawTable:
    """Leave out the rows that the ``first`` column marks as such, and name them in a warning.

    ``used`` has the place of each column in use, and ``at`` is that of the first.
    """
    text = pc.fill_null(as_arrow(first), "")
    is_usual = pc.ascii_is_decimal(pc.utf8_slice_codeunits(text, -1))  # as numbers and ids end
    is_usual = pc.and_not(pc.and_(is_usual, pc.greater(text, "$")), pc.starts_with(text, "/"))
    if not _matches(pc.filter(text, pc.invert(is_usual)), f"{_COMMENT}|{_SUMMARY}").any():
        return table
    is_numeric = _matches(text[:1000], _NUMBER).mean() > 0.5
    has_levels = at in used.values() and not is_numeric
    leave, warnings = np.zeros(len(text), dtype=np.bool_), list(table.warnings)

    def say(code: str, rows: Bools, what: str) -> None:
        if rows.any():
            shown = (
                f"{table.places[at]} ({text[at].as_py()[:30]!r})"
                for at in rows.nonzero()[0].tolist()
            )
            place = f"{table.source}, {table.unit} {listing(shown, most=5)}"
            warnings.append(warning(code, f"{place}: {what}"))

    marked = _matches(text, _COMMENT)
    if marked.any():
        marked &= ~_matches(text, _EXCEL_ERROR)
        sure = _matches(text, _SURE_COMMENT)
        if has_levels or 2 * marked.sum() >= len(text):  # names that start with #
            sure &= 2 * sure.sum() < len(text)
            if 2 * marked.sum() < len(text):
                say(
                    "possible-comments",
                    marked & ~sure,
                    "taken as data. If it is commented out, remove it.",
                )
            marked = sure
        count = counted(int(marked.sum()), "row")
        say(
            "comment-rows",
            marked,
            f"left out {count} as commented out. If it is data, remove the mark.",
        )
        leave |= marked
    named = _matches(text, _SUMMARY)
    others = [table.columns[name] for name, place in used.items() if place != at]
    summaries = _summaries(text, named, others, is_numeric)
    is_exposed = is_numeric or ((named[0] or named[-1]) and not (has_levels and named.sum() > 1))
    table = replace(table, was_misread=bool(is_exposed and (named & ~summaries).any()))
    say(
        "summary-rows",
        summaries,
        "left out as a summary of the other rows. If it is a unit, rename it.",
    )
    leave |= summaries
    if not leave.any():
        return replace(table, warnings=warnings)
    columns = {name: one[~leave].reset_index(drop=True) for name, one in table.columns.items()}
    return replace(table, columns=columns, places=table.places[~leave], warnings=warnings)


def _summaries(text: Any, named: Bools, used: list["pd.Series[Any]"], is_numeric: bool) -> Bools:
    """Mark the rows that sum up the others, of those ``named`` like "Mean" and their neighbours.

    Among ids such a word is no id. Among levels it may be one, so it must occur once, at an end,
    and have a value that no unit has in a two-valued column, such as the treatment.
    """
    alike = named | _matches(text, _STATISTIC)
    at_an_end = np.logical_and.accumulate(alike) | np.logical_and.accumulate(alike[::-1])[::-1]
    none, others = np.zeros_like(named), pc.filter(text, ~alike)
    has_ids = pc.count_distinct(others).as_py() > len(others) / 2
    if has_ids and is_numeric and named.any():
        return alike
    if not (named & at_an_end).any() or at_an_end.sum() > _AT_AN_END:
        return none
    if has_ids:
        return at_an_end | named
    labels = pd.Series(text.to_numpy(zero_copy_only=False))
    once = at_an_end & ~labels.duplicated(keep=False).to_numpy()
    odd = none.copy()
    for column in used:
        if len(usual := column[~at_an_end].unique()) == 2:
            odd |= once & ~column.isin(usual).to_numpy()
    could_be_usual = ~named | _matches(text, "(?i)median")  # as a minimum or a median is
    return odd | (once & could_be_usual) if (odd & named).any() else none


def _matches(text: Any, pattern: str) -> Bools:
    return np.array(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False), bool)
