"""Comparing a study's measures with the values that a paper has published.

A workflow names a CSV with a row for each published value. The columns in ``_VALUE_COLUMNS``
describe the value, and any others are parameters, which pick its cell.
"""

import contextlib
import csv
import io
import itertools
import math
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import pandas as pd

from matchboot.core.errors import InputError, counted, suggest
from matchboot.core.labels import canonical, format_label, parse_label
from matchboot.core.text import number
from matchboot.results.cells import none_if_missing
from matchboot.results.measures import MEASURES, THEORY
from matchboot.results.names import DisplayNames, columns_named, parsed
from matchboot.store.plan import KINDS

# The verdicts on a published value.
AGREES = "agrees"
EXPLAINED = "differs for a stated reason"
DIFFERS = "differs"
NOT_RUN = "not run"

STANDARD_ERRORS = 4  # by which two values may differ, and still agree
_VALUE_COLUMNS = ("measure", "value", "mcse", "replications", "reason")
_NUMERIC_COLUMNS = ("value", "mcse", "replications", "n", "share", "alpha")
_Cell = Mapping[Any, Any]  # a row of the summary


def parse_published(text: str, *, where: str) -> list[dict[str, str]]:
    """Read and check a CSV of published values. Values stay text, to keep their digits."""
    first_line, _, _ = text.lstrip().partition("\n")
    separator = max(",;\t", key=first_line.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines = ([field.strip() for field in line] for line in reader if any(line))
    header = [name.lower() for name in next(lines, [])]
    if not {"measure", "value"} <= set(header):
        raise InputError(f"{where}: its first line must name the columns measure and value.")

    rows = []
    for fields in lines:
        place = f"{where}, line {reader.line_num}"
        if any(fields[len(header) :]):
            raise InputError(
                f"{place}: {len(fields)} fields, but the header has {len(header)}. Put a label "
                "that holds a comma in double quotes."
            )
        row = {name: field for name, field in zip(header, fields, strict=False) if field}
        rows.append(_checked_row(row, separator, place))
    return rows


def _checked_row(row: dict[str, str], separator: str, place: str) -> dict[str, str]:
    """Check a row's measure, and put its numbers and labels into one spelling."""
    measure = row.get("measure", "")
    if measure not in (*MEASURES, *THEORY):
        hint = suggest(measure, [*MEASURES, *THEORY])
        raise InputError(f"{place}: {measure!r} is not a measure. {hint}")

    row.setdefault("value", "")  # so that a missing value is refused below
    for key, text in row.items():
        if key in _NUMERIC_COLUMNS and (key, text) != ("alpha", "alpha-bar"):
            row[key] = _plain_number(text, separator, key, place)
        elif key in KINDS:
            try:
                row[key] = format_label(*parse_label(text))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    return row


def _plain_number(text: str, separator: str, key: str, place: str) -> str:
    """Write a number as Python reads it. A comma is a decimal mark unless it is the separator."""
    plain = text.replace("\N{MINUS SIGN}", "-")
    if separator != ",":
        plain = plain.replace(",", ".")
    with contextlib.suppress(InvalidOperation):
        if Decimal(plain).is_finite() and (key != "replications" or Decimal(plain) > 0):
            return plain
    raise InputError(f"{place}: {key} = {text!r} is not a usable number. Write it like 0.95.")


def compare(
    summary: pd.DataFrame,
    published: list[dict[str, str]],
    replications: int,
    names: DisplayNames | None = None,
) -> pd.DataFrame:
    """Set each published value beside ours.

    ``replications`` is the paper's number of them, unless a row gives its own. Two values agree
    when they differ by at most four combined standard errors plus half of the last printed digit.
    With ``names``, a published row may pick its cell by display names too.
    """
    chooser = _Chooser(summary, names)
    all_keys = []
    all_figures = []
    for row in published:
        keys = {key: value for key, value in row.items() if key not in _VALUE_COLUMNS}
        figures = {
            "measure": row["measure"],
            "published": float(row["value"]),
            "ours": math.nan,
            "mcse": math.nan,
            "digits": _digits(row["value"]),
            "distance": math.nan,
            "verdict": NOT_RUN,
            "reason": "",
            "failures": 0,
        }
        try:
            cell = chooser.cell(keys, row["measure"])
        except _UnmatchedError as error:
            figures["reason"] = str(error)
        else:
            figures |= _judged(row, cell, replications)
        all_keys.append(keys)
        all_figures.append(figures)
    return pd.concat([pd.DataFrame(all_keys), pd.DataFrame(all_figures)], axis=1)


def _digits(value: str) -> int:
    """Return how many decimals a number is printed with."""
    return max(-int(Decimal(value).as_tuple().exponent), 0)


def _judged(row: Mapping[str, str], cell: _Cell, replications: int) -> dict[str, Any]:
    """Compare a published row with its cell. The distance is in SEs, beyond the rounding."""
    measure = row["measure"]
    gap = cell[measure] - float(row["value"])
    rounding = 0.5 * 10.0 ** -_digits(row["value"]) * (1 + 1e-9)
    beyond_rounding = max(abs(gap) - rounding, 0.0)
    se = _combined_se(row, cell, replications)
    if beyond_rounding <= STANDARD_ERRORS * se:
        verdict = AGREES
    elif "reason" in row:
        verdict = EXPLAINED
    else:
        verdict = DIFFERS
    return {
        "ours": cell[measure],
        "mcse": cell.get(f"{measure}_mcse", 0.0),
        "distance": math.copysign(beyond_rounding, gap) / se if se else math.nan,
        "verdict": verdict,
        "reason": row["reason"] if verdict == EXPLAINED else "",
        "failures": 0 if measure in THEORY else cell["failures"],
    }


def _combined_se(row: Mapping[str, str], cell: _Cell, replications: int) -> float:
    """Return the standard error of the difference between our value and the paper's.

    If the paper prints no SE, a share has its own binomial SE, and any other measure is given our
    SE at the paper's number of replications.
    """
    measure = row["measure"]
    our_count = cell["replications"] - cell["failures"]
    their_count = float(row.get("replications", replications))
    our_se = cell.get(f"{measure}_mcse", 0.0)
    is_share = measure in MEASURES and MEASURES[measure].is_proportion
    if is_share and not our_se:
        our_se = _binomial_se(cell[measure], our_count)

    if "mcse" in row:
        their_se = float(row["mcse"])
    elif is_share:
        their_se = _binomial_se(float(row["value"]), their_count)
    else:
        their_se = our_se * math.sqrt(our_count / their_count)
    return math.hypot(our_se, their_se)


def _binomial_se(share: float, count: float) -> float:
    """Return sqrt(p (1 - p) / count). So that it is never 0, each outcome counts at least twice."""
    rarer = min(share, 1 - share)
    rarer = min(max(rarer, 2 / count), 0.5)
    return math.sqrt(rarer * (1 - rarer) / count)


class _UnmatchedError(Exception):
    """A published row picks no cell, or several. The text says why."""


class _Chooser:
    """Finds the cell of a summary that a published row is about."""

    def __init__(self, summary: pd.DataFrame, names: DisplayNames | None) -> None:
        self._cells: list[_Cell] = list(summary.to_dict("records"))
        self._columns = {str(column).lower(): str(column) for column in summary}
        self._names = names

    def cell(self, keys: Mapping[str, str], measure: str) -> _Cell:
        """Return the one cell that the keys pick, and that has a value of the measure."""
        positions = set(range(len(self._cells)))
        for key, text in keys.items():
            positions &= self._positions_with(key, text)
        if not positions:
            raise _UnmatchedError("The study has no such cell.")

        cells = [self._cells[position] for position in sorted(positions)]
        cells = [cell for cell in cells if _has_value(cell, measure)]
        if not cells:
            raise _UnmatchedError(f"The cell has no value of {measure}.")
        # A bare name picks all its variants. If those differ, it means the one with the defaults.
        for kind in KINDS:
            if len({cell[measure] for cell in cells}) > 1:
                cells = [cell for cell in cells if cell[kind] == keys.get(kind)] or cells
        if len({cell[measure] for cell in cells}) > 1:
            raise _UnmatchedError(f"{len(cells)} cells match; add a column that tells them apart.")
        return cells[0]

    def _positions_with(self, key: str, text: str) -> set[int]:
        """Return the cells that have this value: all of them, if the key is no parameter."""
        candidates = columns_named(key, self._columns)
        if not candidates:
            return set(range(len(self._cells)))
        if len(candidates) > 1:
            raise _UnmatchedError(f"Rename the column {key} to {' or '.join(candidates)}.")

        column = self._columns[candidates[0]]
        wanted = parsed(column, text)
        values = [none_if_missing(cell[column]) for cell in self._cells]
        positions = set()
        for position, cell in enumerate(self._cells):
            if wanted in (canonical(values[position]), cell.get(f"{column}_name")):
                positions.add(position)
        if positions or self._names is None:
            return positions

        matches = self._names.matching(column, text, list(dict.fromkeys(values)))
        return {position for position, value in enumerate(values) if value in matches}


def _has_value(cell: _Cell, measure: str) -> bool:
    if cell["replications"] == cell["failures"]:
        return False
    value = cell[measure]
    return math.isinf(value) or not math.isnan(value + cell.get(f"{measure}_mcse", 0.0))


def discrepancies(comparison: pd.DataFrame) -> list[str]:
    """Name each published value that differs for no stated reason, or that matches no cell."""
    keys = list(itertools.takewhile(lambda column: column != "measure", comparison.columns))
    lines = []
    for row in comparison.to_dict("records"):
        place = ", ".join(f"{key} = {row[key]}" for key in keys if pd.notna(row[key]))
        what = f"{row['measure']} at {place}" if place else row["measure"]
        published = number(row["published"], row["digits"])
        if row["verdict"] == DIFFERS:
            ours = number(row["ours"], row["digits"] + 1)
            lines.append(f"Differs: {what}. The paper has {published}, and we have {ours}.")
        elif row["verdict"] == NOT_RUN:
            lines.append(f"Not run: {what}. {row['reason']}")
    return lines


def tally(comparison: pd.DataFrame) -> str:
    """Count the verdicts, in one line."""
    counts = Counter(comparison.get("verdict", ()))
    words = {AGREES: "agree", EXPLAINED: "differ for a stated reason", DIFFERS: "differ"}
    parts = [f"{counts[verdict]:,} {word}" for verdict, word in words.items()]
    if NOT_RUN in counts:
        parts.append(f"{counts[NOT_RUN]:,} not run")
    return f"Of {counted(len(comparison), 'published value')}: {', '.join(parts)}."
