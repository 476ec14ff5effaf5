"""Tables as they are shown: headings, entries as text, and notes."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any, Literal

import numpy as np
import pandas as pd

from matchboot.core.labels import canonical
from matchboot.core.text import number
from matchboot.reporting.sheets import Heading, Sheet, SheetEntry, blank_repeats
from matchboot.results.measures import MEASURES
from matchboot.results.names import DisplayNames, default_notes
from matchboot.results.pivot import Pivot, Place, Value
from matchboot.store.plan import KINDS

Errors = Literal["brackets", "footnote", "none"]


def sheet_of(
    table: Pivot,
    names: DisplayNames,
    name: str = "table",
    title: str = "",
    *,
    errors: Errors = "brackets",
    digits: int | None = None,
) -> Sheet:
    """Write a table's numbers and labels as text."""
    measures = list(dict.fromkeys(value.measure for value in table.values.values()))
    alone = len(measures) == 1
    shown = {key: at for at, key in enumerate(table.column_keys) if key != "measure" or not alone}
    stub = {key: at for at, key in enumerate(table.row_keys) if key != "measure" or not alone}
    decimals = _decimals(table, digits)
    texts = _texts(table, names)

    def entry(value: Value | None) -> SheetEntry:
        if value is None:
            return SheetEntry("")
        main, finer = decimals[value.measure]
        mark = "low" if value.verdict < 0 else "high" if value.verdict > 0 else ""
        return SheetEntry(
            number(value.value, main),
            number(value.mcse, finer) if errors == "brackets" else "",
            mark if value.is_complete else "open",
            _remark(value),
        )

    labels = [
        blank_repeats(
            [texts[key, row[p]] for row in table.rows], [row[: p + 1] for row in table.rows]
        )
        for key, p in stub.items()
    ]
    rows = []
    for at, row in enumerate(table.rows):
        words = [column[at] for column in labels]
        entries = (entry(table.values.get((row, column))) for column in table.columns)
        rows.append([*map(SheetEntry, words), *entries])
    corner = [Heading("" if key in ("row", "measure") else names.heading(key)) for key in stub]
    levels = list(_levels(table, shown, names, texts)) or [[Heading(names.heading(measures[0]))]]
    header = [[Heading("")] * len(stub) + level for level in levels[:-1]] + [corner + levels[-1]]
    fixed = "; ".join(filter(None, (names.setting(k, v) for k, v in table.fixed.items())))
    title = title or ", ".join(map(names.heading, measures)) + (f": {fixed}" if fixed else "")
    notes = tuple(_notes(table, names, errors, decimals))
    frame = _flat(table, shown, stub, texts, has_errors=errors != "none")
    return Sheet(
        name,
        title,
        frame,
        header,
        rows,
        tuple(table.rules),
        len(stub),
        notes,
        formulas=names.formulas,
    )


def _remark(value: Value) -> str:
    remarks = []
    if value.infinite_share:
        remarks.append(f"{100 * value.infinite_share:.3g}% infinite")
    if value.failures:
        remarks.append(f"{value.failures:,} failed")
    return ", ".join(remarks)


def _texts(table: Pivot, names: DisplayNames) -> dict[tuple[str, Any], str]:
    """Name every value of every key. Numbers that would look alike get all their digits."""
    texts: dict[tuple[str, Any], str] = {}
    for keys, places in ((table.row_keys, table.rows), (table.column_keys, table.columns)):
        for at, key in enumerate(keys):
            own = {place[at]: names.value(key, place[at]) for place in places}
            if len(set(own.values())) < len(own):
                own |= {value: f"{value:.12g}" for value in own if isinstance(value, float)}
            texts |= {(key, value): text for value, text in own.items()}
    return texts


def _levels(
    table: Pivot, shown: dict[str, int], names: DisplayNames, texts: dict[tuple[str, Any], str]
) -> Iterator[list[Heading]]:
    """Yield the rows of the header. A parameter's name stands above its values."""

    def groups(depth: int) -> Iterator[tuple[Place, int]]:
        return ((k, len(list(own))) for k, own in groupby(table.columns, lambda c: c[:depth]))

    for key, at in shown.items():
        if key.removesuffix("_name") not in (*KINDS, "measure"):
            yield [Heading(names.heading(key), span) for _, span in groups(at)]
        yield [Heading(texts[key, place[at]], span) for place, span in groups(at + 1)]


def _decimals(table: Pivot, digits: int | None) -> dict[str, tuple[int, int]]:
    """Return the decimals of each measure, and those of its Monte Carlo SE."""
    found = {}
    for measure in {value.measure for value in table.values.values()}:
        own = [value for value in table.values.values() if value.measure == measure]
        is_share = measure in MEASURES and MEASURES[measure].is_proportion
        main = 3 if is_share else _digits_for([value.value for value in own])
        main = 0 if measure in ("replications", "failures", "warnings", "complete") else main
        main = main if digits is None else digits
        found[measure] = main, main + any(0 < value.mcse < 0.5 * 10.0**-main for value in own)
    return found


def _digits_for(values: list[float]) -> int:
    """Return the decimals that show a typical value to about three digits."""
    sizes = [abs(value) for value in values if 0 < abs(value) < math.inf]
    return int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)) if sizes else 2


def _notes(
    table: Pivot, names: DisplayNames, errors: Errors, decimals: dict[str, tuple[int, int]]
) -> Iterator[str]:
    values, largest = list(table.values.values()), dict[str, float]()
    for value in (value for value in values if not math.isnan(value.mcse)):
        largest[value.measure] = max(value.mcse, largest.get(value.measure, 0))
    if largest and errors == "brackets":
        yield "Monte Carlo standard errors are in brackets."
    if largest and errors == "footnote":
        bounds = [
            number(math.ceil(round(se * 10**places, 9)) / 10**places, places)
            + (f" ({names.heading(measure)})" if len(largest) > 1 else "")
            for measure, se in largest.items()
            for places in [decimals[measure][1]]
        ]
        yield f"Monte Carlo standard errors are at most {', '.join(bounds)}."
    if any(value.failures for value in values):
        yield "Failed replications are counted with the value that leaves them out."
    if any(value.lacks_level for value in values):
        yield "A method with intervals of its own has no value at a level that it leaves out."
    if any(value.is_own_estimate for value in values) and _has_row_for_all_methods(table):
        yield "A row with no method is the estimator's. A method's own estimate has its own row."
    if not all(value.is_complete for value in values):
        yield "A value with ? is of a cell that is not finished."
    for keys, places in ((table.row_keys, table.rows), (table.column_keys, table.columns)):
        for at, key in enumerate(keys):
            if key in KINDS:
                yield from default_notes(names, key, (p[at] for p in places if p[at]))


def _has_row_for_all_methods(table: Pivot) -> bool:
    if "method" not in table.row_keys:
        return False
    at = table.row_keys.index("method")
    return any(row[at] is None for row in table.rows)


def _flat(
    table: Pivot,
    shown: dict[str, int],
    stub: dict[str, int],
    texts: dict[tuple[str, Any], str],
    *,
    has_errors: bool,
) -> pd.DataFrame:
    """Return a plain column for each value, Monte Carlo SE and count of failures."""

    def text(key: str, value: Any) -> Any:
        return texts[key, value] if isinstance(value, str) and key != "measure" else value

    frame = [(key, [text(key, row[at]) for row in table.rows]) for key, at in stub.items()]
    any_failed = any(value.failures for value in table.values.values())
    any_infinite = any(value.infinite_share for value in table.values.values())
    any_open = not all(value.is_complete for value in table.values.values())
    for column in table.columns:
        words = (
            str(text(key, value))
            if key in (*KINDS, "measure")
            else f"{key}={canonical(text(key, value))}"
            for key, at in shown.items()
            for value in [column[at]]
        )
        heading = " ".join(words) or next(iter(table.values.values())).measure
        own = [table.values.get((row, column)) for row in table.rows]
        fields = {"": "value"} | {" mcse": "mcse"} if has_errors else {"": "value"}
        fields |= {" failed": "failures"} if any_failed else {}
        fields |= {" infinite share": "infinite_share"} if any_infinite else {}
        fields |= {" complete": "is_complete"} if any_open else {}
        frame += [
            (heading + end, [getattr(v, f, np.nan) for v in own]) for end, f in fields.items()
        ]
    return pd.DataFrame(dict(enumerate(v for _, v in frame))).set_axis(
        [k for k, _ in frame], axis=1
    )
