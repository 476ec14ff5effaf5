"""Turning a ``Pivot`` of a study's measures into a ``Sheet``.

``results/pivot.py`` places the numbers. This module rounds them, names the rows and columns, and
writes the notes. A *key* is a parameter, such as n or method, whose values make a pivot's rows or
columns. Each key of the columns adds rows to the header. ``SheetSpec`` allows only two such rows,
so these sheets are built without it.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.labels import canonical
from matchboot.core.text import number
from matchboot.reporting.sheets import Heading, Sheet, SheetEntry, blank_repeats
from matchboot.results.measures import MEASURES
from matchboot.results.names import DisplayNames, default_notes
from matchboot.results.pivot import Pivot, Place, Value
from matchboot.store.plan import KINDS

McsePlacement = Literal["brackets", "footnote", "none"]
"""Where a table gives its Monte Carlo SEs: beside each value, as one bound in a note, or not."""

_COUNTS = ("replications", "failures", "warnings", "complete")  # measures with no decimals
_SHARE_DECIMALS = 3
_SIGNIFICANT_DIGITS = 3  # of a typical value of any other measure
_MAX_DECIMALS = 12


class _Decimals(NamedTuple):
    """The decimals with which one measure is written."""

    value: int
    mcse: int


class _PivotLabels(NamedTuple):
    """What a sheet shows of a pivot's keys.

    A pivot's row or column is a tuple of the keys' values. ``row_keys`` and ``column_keys`` give
    the keys that are shown, each with its position in that tuple.
    """

    row_keys: dict[str, int]
    column_keys: dict[str, int]
    texts: dict[tuple[str, Any], str]  # by key and value


def pivot_sheet(
    table: Pivot,
    names: DisplayNames,
    name: str = "table",
    title: str = "",
    *,
    mcse: McsePlacement = "brackets",
    digits: int | None = None,
) -> Sheet:
    """Write a pivot's numbers and labels as text.

    With no ``title``, the title names the measures and what all cells have in common. With no
    ``digits``, each measure's values decide its decimals.
    """
    measures = list(dict.fromkeys(value.measure for value in table.values.values()))
    hidden = "measure" if len(measures) == 1 else None  # the title names a lone measure
    labels = _PivotLabels(
        row_keys={key: index for index, key in enumerate(table.row_keys) if key != hidden},
        column_keys={key: index for index, key in enumerate(table.column_keys) if key != hidden},
        texts=_value_texts(table, names),
    )
    decimals = {measure: _decimals(table, measure, digits) for measure in measures}
    if not title:
        title = with_fixed_settings(", ".join(map(names.heading, measures)), table, names)
    return Sheet(
        name=name,
        title=title,
        frame=_csv_frame(table, labels, has_mcse=mcse != "none"),
        header=_header(table, labels, names, measures),
        rows=_rows(table, labels, decimals, shows_mcse=mcse == "brackets"),
        rules=tuple(table.rules),
        n_text_columns=len(labels.row_keys),
        notes=(*_mcse_notes(table, names, mcse, decimals), *_other_notes(table, names)),
        formulas=names.formulas,
    )


def with_fixed_settings(title: str, table: Pivot, names: DisplayNames) -> str:
    """Add to a title what all of a pivot's cells have in common, as in "Bias: N = 100"."""
    settings = [names.setting(key, value) for key, value in table.fixed.items()]
    fixed = "; ".join(filter(None, settings))
    return f"{title}: {fixed}" if fixed else title


def _keys_with_values(table: Pivot) -> Iterator[tuple[str, list[Any]]]:
    """Yield each key of a pivot, with its value in every row or in every column."""
    for keys, places in ((table.row_keys, table.rows), (table.column_keys, table.columns)):
        for index, key in enumerate(keys):
            yield key, [place[index] for place in places]


def _value_texts(table: Pivot, names: DisplayNames) -> dict[tuple[str, Any], str]:
    """Name every value of every key. Numbers that would look alike get all their digits."""
    texts = {}
    for key, values in _keys_with_values(table):
        text_of = {value: names.value(key, value) for value in values}
        is_ambiguous = len(set(text_of.values())) < len(text_of)
        for value, text in text_of.items():
            needs_digits = is_ambiguous and isinstance(value, float)
            texts[key, value] = f"{value:.12g}" if needs_digits else text
    return texts


def _decimals(table: Pivot, measure: str, digits: int | None) -> _Decimals:
    """Choose a measure's decimals. Its Monte Carlo SEs get one more, if any would round to 0."""
    values = [value for value in table.values.values() if value.measure == measure]
    if digits is not None:
        decimals = digits
    elif measure in _COUNTS:
        decimals = 0
    elif measure in MEASURES and MEASURES[measure].is_proportion:
        decimals = _SHARE_DECIMALS
    else:
        decimals = _decimals_for_typical([value.value for value in values])
    if any(0 < value.mcse < 0.5 * 10.0**-decimals for value in values):
        return _Decimals(value=decimals, mcse=decimals + 1)
    return _Decimals(value=decimals, mcse=decimals)


def _decimals_for_typical(values: list[float]) -> int:
    """Return the decimals that show the median of the values' sizes to three digits."""
    sizes = [abs(value) for value in values if 0 < abs(value) < math.inf]
    if not sizes:
        return _SIGNIFICANT_DIGITS - 1
    magnitude = np.floor(np.log10(np.median(sizes)))
    return int(np.clip(_SIGNIFICANT_DIGITS - 1 - magnitude, 0, _MAX_DECIMALS))


def _header(
    table: Pivot, labels: _PivotLabels, names: DisplayNames, measures: list[str]
) -> list[list[Heading]]:
    """Return the rows of the header. A parameter's name stands above its values."""
    levels = []
    for key, index in labels.column_keys.items():
        if key.removesuffix("_name") not in (*KINDS, "measure"):
            groups = _column_groups(table, depth=index)
            levels.append([Heading(names.heading(key), span) for _, span in groups])
        groups = _column_groups(table, depth=index + 1)
        levels.append([Heading(labels.texts[key, place[index]], span) for place, span in groups])
    if not levels:
        levels.append([Heading(names.heading(measures[0]))])

    # The columns of labels have their headings in the lowest row.
    corner = []
    for key in labels.row_keys:
        corner.append(Heading("" if key in ("row", "measure") else names.heading(key)))
    *upper_levels, lowest_level = levels
    header = [[Heading("")] * len(corner) + level for level in upper_levels]
    return [*header, corner + lowest_level]


def _column_groups(table: Pivot, depth: int) -> list[tuple[Place, int]]:
    """Group neighbouring columns that agree in their first ``depth`` keys.

    Return each group's values of those keys, and its number of columns.
    """
    groups = groupby(table.columns, lambda column: column[:depth])
    return [(place, len(list(columns))) for place, columns in groups]


def _rows(
    table: Pivot, labels: _PivotLabels, decimals: dict[str, _Decimals], *, shows_mcse: bool
) -> list[list[SheetEntry]]:
    """Return each row's labels and values. A label stands only in the first row of its group."""
    label_columns = []
    for key, index in labels.row_keys.items():
        texts = [labels.texts[key, row[index]] for row in table.rows]
        groups = [row[: index + 1] for row in table.rows]
        label_columns.append(blank_repeats(texts, groups))

    rows = []
    for index, row in enumerate(table.rows):
        entries = [SheetEntry(texts[index]) for texts in label_columns]
        for column in table.columns:
            value = table.values.get((row, column))
            if value is None:
                entries.append(SheetEntry(""))
            else:
                entries.append(_entry(value, decimals[value.measure], shows_mcse=shows_mcse))
        rows.append(entries)
    return rows


def _entry(value: Value, decimals: _Decimals, *, shows_mcse: bool) -> SheetEntry:
    remarks = []
    if value.infinite_share:
        remarks.append(f"{100 * value.infinite_share:.3g}% infinite")
    if value.failures:
        remarks.append(f"{value.failures:,} failed")
    return SheetEntry(
        text=number(value.value, decimals.value),
        mcse=number(value.mcse, decimals.mcse) if shows_mcse else "",
        mark=_mark(value),
        remark=", ".join(remarks),
    )


def _mark(value: Value) -> str:
    if not value.is_complete:
        return "open"
    if value.verdict < 0:
        return "low"
    if value.verdict > 0:
        return "high"
    return ""


def _mcse_notes(
    table: Pivot, names: DisplayNames, placement: McsePlacement, decimals: dict[str, _Decimals]
) -> list[str]:
    """Say where the Monte Carlo SEs are, or give the largest of each measure."""
    largest: dict[str, float] = {}
    for value in table.values.values():
        if not math.isnan(value.mcse):
            largest[value.measure] = max(value.mcse, largest.get(value.measure, 0))
    if not largest or placement == "none":
        return []
    if placement == "brackets":
        return ["Monte Carlo standard errors are in brackets."]

    bounds = []
    for measure, mcse in largest.items():
        places = decimals[measure].mcse
        # A bound is rounded up. The inner rounding keeps a floating-point error from raising it.
        bound = number(math.ceil(round(mcse * 10**places, 9)) / 10**places, places)
        if len(largest) > 1:
            bound += f" ({names.heading(measure)})"
        bounds.append(bound)
    return [f"Monte Carlo standard errors are at most {', '.join(bounds)}."]


def _other_notes(table: Pivot, names: DisplayNames) -> Iterator[str]:
    """Explain the marks and gaps that the table has, and the defaults that its labels omit."""
    values = table.values.values()
    if any(value.failures for value in values):
        yield "Failed replications are counted with the value that leaves them out."
    if any(value.lacks_level for value in values):
        yield "A method with intervals of its own has no value at a level that it leaves out."
    if any(value.is_own_estimate for value in values) and _has_row_for_all_methods(table):
        yield "A row with no method is the estimator's. A method's own estimate has its own row."
    if not all(value.is_complete for value in values):
        yield "A value with ? is of a cell that is not finished."
    for key, labels in _keys_with_values(table):
        if key in KINDS:
            yield from default_notes(names, key, filter(None, labels))


def _has_row_for_all_methods(table: Pivot) -> bool:
    if "method" not in table.row_keys:
        return False
    index = table.row_keys.index("method")
    return any(row[index] is None for row in table.rows)


def _csv_frame(table: Pivot, labels: _PivotLabels, *, has_mcse: bool) -> pd.DataFrame:
    """Return the pivot with a single row of headings, and its numbers unrounded.

    Each column of the pivot becomes a column of values, followed by any for their Monte Carlo SEs,
    their failures and the like.
    """
    headings = []
    columns = []
    for key, index in labels.row_keys.items():
        headings.append(key)
        columns.append([_csv_label(labels, key, row[index]) for row in table.rows])
    fields = _csv_fields(table, has_mcse=has_mcse)
    for column in table.columns:
        heading = _csv_heading(table, labels, column)
        values = [table.values.get((row, column)) for row in table.rows]
        for field, suffix in fields.items():
            headings.append(heading + suffix)
            columns.append([np.nan if value is None else getattr(value, field) for value in values])
    # Two headings may be equal, so the columns are numbered first and named afterwards.
    return pd.DataFrame(dict(enumerate(columns))).set_axis(headings, axis=1)


def _csv_fields(table: Pivot, *, has_mcse: bool) -> dict[str, str]:
    """Return the fields of a ``Value`` that get a column, each with the suffix of its heading."""
    values = table.values.values()
    fields = {"value": ""}
    if has_mcse:
        fields["mcse"] = " mcse"
    if any(value.failures for value in values):
        fields["failures"] = " failed"
    if any(value.infinite_share for value in values):
        fields["infinite_share"] = " infinite share"
    if not all(value.is_complete for value in values):
        fields["is_complete"] = " complete"
    return fields


def _csv_label(labels: _PivotLabels, key: str, value: Any) -> Any:
    """Give a word its display name. Numbers, and the names of measures, stay as they are."""
    if isinstance(value, str) and key != "measure":
        return labels.texts[key, value]
    return value


def _csv_heading(table: Pivot, labels: _PivotLabels, column: Place) -> str:
    """Name a column as in "n=90 alpha=0.5", or by the measure if no key tells columns apart."""
    words = []
    for key, index in labels.column_keys.items():
        label = _csv_label(labels, key, column[index])
        words.append(str(label) if key in (*KINDS, "measure") else f"{key}={canonical(label)}")
    return " ".join(words) or next(iter(table.values.values())).measure
