"""Rows of a text file or a sheet that are no units: commented out, or summaries of the others."""

import string
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from matchboot.core.arrays import Bools
from matchboot.core.errors import counted, listing
from matchboot.data.cells import as_arrow
from matchboot.data.table import Table

_COMMENT = r"^\s*(#|//)"
_SURE_COMMENT = r"^\s*(#+|//)\s"
_EXCEL_ERROR = r"^#(N/A|[A-Z/0]+[!?])$"
_SUMMARY = (
    r"(?i)^\s*((grand|overall|column|sample|sub) ?)?(mean|average|avg|median|total|sum|overall|"
    r"mittelwert|durchschnitt|summe|gesamt|insgesamt|moyenne|somme|promedio|suma|totale|totaal|"
    r"gemiddelde)s?\s*(\(.*\))?[:.]?\s*$"
)
_STATISTIC = (  # any of these may be a name or a level, unless it stands beside a summary
    r"(?i)^\s*(n|count|min|max|minimum|maximum|se|sd|std\.? ?(dev)?|standard deviation|variance|"
    r"all|\d\d%)[:.]?\s*$"
)
_NUMBER = r"^\s*[-+]?[\d.,]+\s*$"
_AT_AN_END = 12  # rows


def without_asides(table: Table, first: "pd.Series[Any]", *, is_in_use: bool) -> Table:
    """Leave out the rows that the ``first`` column marks as such, and name them in a warning."""
    text = pc.fill_null(as_arrow(first), "")
    is_numeric = _matches(text[:1000], _NUMBER).mean() > 0.5 if len(text) else True
    has_levels = is_in_use and not is_numeric
    leave, warnings = np.zeros(len(text), dtype=np.bool_), list(table.warnings)

    def say(rows: Bools, what: str) -> None:
        if rows.any():
            shown = (
                f"{table.places[at]} ({text[at].as_py()[:30]!r})"
                for at in rows.nonzero()[0].tolist()
            )
            warnings.append(f"{table.source}, {table.unit} {listing(shown, most=5)}: {what}")

    marked = _matches(text, _COMMENT, b"#/ ")
    if marked.any():
        marked &= ~_matches(text, _EXCEL_ERROR)
        sure = _matches(text, _SURE_COMMENT)
        if has_levels or 2 * marked.sum() >= len(text):  # names that start with #
            sure &= 2 * sure.sum() < len(text)
            if 2 * marked.sum() < len(text):
                say(marked & ~sure, "taken as data. If it is commented out, remove it.")
            marked = sure
        count = counted(int(marked.sum()), "row")
        say(marked, f"left out {count} as commented out. If it is data, remove the mark.")
        leave |= marked
    summaries = _summaries(text, anywhere=is_numeric, has_levels=has_levels)
    say(summaries, "left out as a summary of the other rows. If it is a unit, rename it.")
    leave |= summaries
    if not leave.any():
        return replace(table, warnings=warnings)
    columns = {name: one[~leave].reset_index(drop=True) for name, one in table.columns.items()}
    return replace(table, columns=columns, places=table.places[~leave], warnings=warnings)


def _summaries(text: Any, *, anywhere: bool, has_levels: bool) -> Bools:
    """Mark rows like "Mean": anywhere among numbers, and else in a run at either end."""
    ends = (text[:_AT_AN_END], text[-_AT_AN_END:])
    if not anywhere and not any(_matches(end, _SUMMARY).any() for end in ends):
        return np.zeros(len(text), dtype=np.bool_)
    named = _matches(text, _SUMMARY, f" {string.ascii_letters}".encode())
    if not named.any():
        return named
    alike = named | _matches(text, _STATISTIC)
    if anywhere:
        return alike
    at_an_end = np.logical_and.accumulate(alike) | np.logical_and.accumulate(alike[::-1])[::-1]
    found = pc.filter(text, at_an_end).to_pylist()
    is_level = pc.any(pc.is_in(pc.filter(text, ~at_an_end), pa.array(found, text.type))).as_py()
    is_level = is_level or len(set(found)) < len(found) or len(found) > _AT_AN_END
    if not (named & at_an_end).any() or (is_level and (has_levels or named.mean() > 0.1)):
        return np.zeros_like(named)
    return at_an_end | named if is_level else at_an_end


def _matches(text: Any, pattern: str, letters: bytes = b"") -> Bools:
    """Mark the cells that fit. If all that do start with one of ``letters``, that saves time."""
    if letters and not any(_may_start(c, letters) for c in getattr(text, "chunks", [text])):
        return np.zeros(len(text), dtype=np.bool_)
    return np.array(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False))


def _may_start(chunk: Any, letters: bytes) -> bool:
    _, offsets, characters = chunk.buffers()
    if not characters:
        return False
    starts: Any = np.frombuffer(offsets, np.int32 if chunk.type == pa.string() else np.int64)
    firsts = np.frombuffer(characters, np.uint8).take(starts, mode="clip").tobytes()
    return any(letter in firsts for letter in letters)
