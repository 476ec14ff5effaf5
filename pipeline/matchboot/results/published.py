"""Our figures beside a paper's."""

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
from matchboot.results.measures import MEASURES, THEORY
from matchboot.results.names import DisplayNames, columns_named, parsed
from matchboot.store.plan import KINDS

AGREES, EXPLAINED, DIFFERS, NOT_RUN = "agrees", "differs for a stated reason", "differs", "not run"
STANDARD_ERRORS = 4
_OWN = ("measure", "value", "mcse", "replications", "reason")
_Cell = Mapping[Any, Any]  # a row of the summary


def parse_published(text: str, *, where: str) -> list[dict[str, str]]:
    """Read and check a CSV of published values. Values stay text, to keep their digits."""
    head = text.lstrip().partition("\n")[0]
    separator = max(",;\t", key=head.count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader if any(line)]
    header = [name.lower() for name in lines[0][1]] if lines else []
    if not {"measure", "value"} <= set(header):
        raise InputError(f"{where}: its first line must name the columns measure and value.")
    rows = []
    for line_number, cells in lines[1:]:
        place = f"{where}, line {line_number}"
        if any(cells[len(header) :]):
            raise InputError(
                f"{place}: {len(cells)} fields, but the header has {len(header)}. Put a label "
                "that holds a comma in double quotes."
            )
        row = {name: cell for name, cell in zip(header, cells, strict=False) if cell}
        if (name := row.get("measure", "")) not in (*MEASURES, *THEORY):
            raise InputError(
                f"{place}: {name!r} is not a measure. {suggest(name, [*MEASURES, *THEORY])}"
            )
        for key in {"value", "mcse", "replications", "n", "share", "alpha"} & {"value", *row}:
            if row.get(key) != "alpha-bar" or key != "alpha":
                row[key] = _number(row.get(key, ""), separator, key, place)
        for key in set(KINDS) & set(row):
            try:
                row[key] = format_label(*parse_label(row[key]))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        rows.append(row)
    return rows


def _number(text: str, separator: str, key: str, place: str) -> str:
    plain = text.replace("\N{MINUS SIGN}", "-").replace(",", "." if separator != "," else ",")
    try:
        if Decimal(plain).is_finite() and (key != "replications" or Decimal(plain) > 0):
            return plain
    except InvalidOperation:
        pass
    raise InputError(f"{place}: {key} = {text!r} is not a usable number. Write it like 0.95.")


def compare(
    summary: pd.DataFrame,
    published: list[dict[str, str]],
    replications: int,
    names: DisplayNames | None = None,
) -> pd.DataFrame:
    """Set each published value beside ours. ``replications`` is the paper's S, by default.

    They agree when they differ by at most four combined standard errors plus half of the last
    printed digit. With ``names``, a published row may pick its cell by display names too.
    """
    chooser = _Chooser(summary, names)
    all_keys = []
    all_figures = []
    for row in published:
        keys = {key: value for key, value in row.items() if key not in _OWN}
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
    return max(-int(Decimal(value).as_tuple().exponent), 0)


def _judged(row: Mapping[str, str], cell: _Cell, replications: int) -> dict[str, Any]:
    measure = row["measure"]
    gap = cell[measure] - float(row["value"])
    rounding = 0.5 * 10.0 ** -_digits(row["value"]) * (1 + 1e-9)
    beyond_rounding = max(abs(gap) - rounding, 0.0)
    se = _combined_se(row, cell, replications)
    if beyond_rounding <= STANDARD_ERRORS * se:
        verdict = AGREES
    else:
        verdict = EXPLAINED if "reason" in row else DIFFERS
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
        places = set(range(len(self._cells)))
        for key, text in keys.items():
            places &= self._places_with(key, text)
        if not places:
            raise _UnmatchedError("The study has no such cell.")

        cells = [self._cells[at] for at in sorted(places) if _has_value(self._cells[at], measure)]
        if not cells:
            raise _UnmatchedError(f"The cell has no value of {measure}.")
        for kind in KINDS:  # a bare name stands for its defaults, if nothing else settles it
            if len({cell[measure] for cell in cells}) > 1:
                cells = [cell for cell in cells if cell[kind] == keys.get(kind)] or cells
        if len({cell[measure] for cell in cells}) > 1:
            raise _UnmatchedError(f"{len(cells)} cells match; add a column that tells them apart.")
        return cells[0]

    def _places_with(self, key: str, text: str) -> set[int]:
        """Return the cells that have this value: all of them, if the key is no parameter."""
        candidates = columns_named(key, self._columns)
        if not candidates:
            return set(range(len(self._cells)))
        if len(candidates) > 1:
            raise _UnmatchedError(f"Rename the column {key} to {' or '.join(candidates)}.")

        column = self._columns[candidates[0]]
        wanted = parsed(column, text)
        places = {
            at
            for at, cell in enumerate(self._cells)
            if wanted in (canonical(_plain(cell[column])), cell.get(f"{column}_name"))
        }
        if places or self._names is None:
            return places
        values = [_plain(cell[column]) for cell in self._cells]
        matching = self._names.matching(column, text, list(dict.fromkeys(values)))
        return {at for at, value in enumerate(values) if value in matching}


def _plain(value: Any) -> Any:
    return None if pd.isna(value) else value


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
    parts += [f"{counts[NOT_RUN]:,} not run"] if NOT_RUN in counts else []
    return f"Of {counted(len(comparison), 'published value')}: {', '.join(parts)}."
