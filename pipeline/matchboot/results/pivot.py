"""A table with any parameters as its rows and columns."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.errors import InputError, listing
from matchboot.core.paths import quoted
from matchboot.results.cells import CellSelector, values_of
from matchboot.results.layout import Layout, TableBlock
from matchboot.results.measures import MEASURES, THEORY
from matchboot.results.verdicts import VERDICTS, lacks_level

Place = tuple[Any, ...]

OF_ESTIMATE = {"mean_estimate", "bias", "rmse", "empirical_variance"}
OF_ESTIMATE |= {"relative_bias", "median_bias", "empirical_se", "mse"}
"""The measures that a method changes only by failing, or by giving an estimate of its own."""

OF_ESTIMATOR = OF_ESTIMATE | {"mean_matched", "exact_variance", "limit_variance"}
"""The measures that a table shows once for all the methods that share an estimator's estimate."""

_MOST_PLACES = 2_000_000


class Value(NamedTuple):
    """One measure of one cell."""

    measure: str
    value: float
    mcse: float
    failures: int
    is_complete: bool
    verdict: float  # below or above 0 for a coverage that is off
    infinite_share: float = 0.0  # of the intervals, if the value is their mean length
    lacks_level: bool = False  # whether the method gives intervals at other levels only
    is_own_estimate: bool = False  # whether it measures an estimate of the method's own


@dataclass
class Pivot:
    """Values by row and column. A row or a column is a value for each of its keys."""

    row_keys: list[str]
    column_keys: list[str]
    rows: list[Place] = field(default_factory=list)
    columns: list[Place] = field(default_factory=list)
    values: dict[tuple[Place, Place], Value] = field(default_factory=dict)
    rules: list[int] = field(default_factory=list)  # the rows that start a group
    fixed: dict[str, Any] = field(default_factory=dict)  # what all of its cells have in common

    def frame(self) -> pd.DataFrame:
        """Return the numbers."""
        numbers = np.full((len(self.rows), len(self.columns)), np.nan)
        down, across = ({p: at for at, p in enumerate(own)} for own in (self.rows, self.columns))
        for (row, column), value in self.values.items():
            numbers[down[row], across[column]] = value.value
        return pd.DataFrame(
            numbers, _index(self.rows, self.row_keys), _index(self.columns, self.column_keys)
        )


def _index(places: list[Place], keys: list[str]) -> "pd.Index[Any] | None":
    if len(keys) > 1:
        return pd.MultiIndex.from_tuples(places, names=keys)
    return pd.Index([place[0] for place in places], name=keys[0]) if keys else None


def pivot(cells: CellSelector, layout: Layout) -> Pivot:
    """Lay out a table. One made of blocks has a single column of text for its rows."""
    if not layout.blocks:
        return spread(cells, cells.select(layout.where), layout)
    parts = [(block, _block(cells, layout, block)) for block in layout.blocks]
    whole = Pivot(["row"], parts[0][1].column_keys, fixed=dict(parts[0][1].fixed))
    for block, part in parts:
        whole.rules += [len(whole.rows)] * (len(part.rows) > 1 and bool(whole.rows))
        whole.columns += [column for column in part.columns if column not in whole.columns]
        whole.fixed = {k: v for k, v in whole.fixed.items() if part.fixed.get(k) == v}
        for row in part.rows:
            words = (cells.names.setting(k, v) for k, v in zip(part.row_keys, row, strict=True))
            default = "" if part.row_keys[1:] else cells.names.heading(row[0])
            name = ", ".join(filter(None, [block.label, *list(words)[1:]])) or default
            if (name,) in whole.rows:
                raise InputError(
                    f"Table {layout.name}: two rows are named {name!r}. Change a label or [names]."
                )
            whole.rows.append((name,))
            whole.values |= {((name,), c): v for (r, c), v in part.values.items() if r == row}
    return whole


def _block(cells: CellSelector, layout: Layout, block: TableBlock) -> Pivot:
    measures = block.measures or layout.measures
    rows = ("measure", *(key for key in block.rows or layout.rows if key != "measure"))
    if len(measures) > 1:
        raise InputError(
            f"Table {layout.name}: give each block one measure, not {listing(measures)}."
        )
    own = layout.model_copy(update={"rows": rows, "measures": measures})
    return spread(cells, cells.select(layout.where | block.where), own)


def spread(cells: CellSelector, frame: pd.DataFrame, layout: Layout) -> Pivot:
    """Lay out some cells. ``measure`` is the first of the columns' keys, unless it is placed."""
    row_keys, column_keys = (
        [name if name == "measure" else cells.key(name, what) for name in names]
        for names, what in ((layout.rows, "rows"), (layout.columns, "columns"))
    )
    if "measure" not in row_keys + column_keys:
        column_keys.insert(0, "measure")
    keys = row_keys + column_keys
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{twice[0]} is named twice among the rows and columns. Name it once.")
    table = Pivot(row_keys, column_keys)
    measures = list(dict.fromkeys(map(cells.measure, layout.measures)))
    for measure in measures:
        table.values |= _values(cells, frame, measure, row_keys, column_keys)
    ranks = {
        key: {value: at for at, value in enumerate(dict.fromkeys(values))}
        for key in keys
        for values in [measures if key == "measure" else [v for (v,) in values_of(frame, [key])]]
    }
    table.rows, table.columns = (
        sorted(
            {place[side] for place in table.values},
            key=lambda place: [ranks[k].get(v, -1) for k, v in zip(own, place, strict=True)],
        )
        for side, own in enumerate((row_keys, column_keys))
    )
    if len(table.rows) * len(table.columns) > _MOST_PLACES:
        raise InputError(
            f"The table would have {len(table.rows):,} rows and {len(table.columns):,} columns. "
            "Narrow it with where, or read summary.csv."
        )
    starts = (at for at, row in enumerate(table.rows) if at and row[0] != table.rows[at - 1][0])
    table.rules = list(starts) if len(row_keys) > 1 else []
    table.rules *= 2 * len(table.rules) < len(table.rows)  # not around nearly every row
    for key in ("dgp", "estimator", "method", "n", cells.ratio, *layout.where):
        column = cells.key(key, "where")
        if column not in keys and frame[column].nunique(dropna=False) == 1:
            table.fixed[column] = values_of(frame, [column])[0][0]
    return table


def _values(
    cells: CellSelector,
    frame: pd.DataFrame,
    measure: str,
    row_keys: list[str],
    column_keys: list[str],
) -> dict[tuple[Place, Place], Value]:
    """Put one measure of each cell in its place. Cells that share it may share a place."""
    frame = frame.assign(measure=measure)
    is_shared = _is_shared(frame, measure)
    rows = values_of(frame, row_keys)
    if row_keys[:1] == ["measure"]:  # the methods that share the measure then take one row
        rows = [
            _without_method(cells, row_keys, row) if shared else row
            for row, shared in zip(rows, is_shared, strict=True)
        ]
    occupants = defaultdict(list)
    for at, place in enumerate(zip(rows, values_of(frame, column_keys), strict=True)):
        occupants[place].append(at)

    sources = values_of(frame, ["dgp", "n", "alpha", "estimator"])
    # The best method to ask keeps the estimate, aims at the population, and has the most values.
    counts = frame.replications - frame.failures
    merits = list(zip(~frame.own_estimate, ~frame.conditional, counts, strict=True))
    values = _cell_values(frame, measure)
    placed = {}
    for place, members in occupants.items():
        all_share = all(is_shared[at] for at in members)
        if len(members) > 1 and not (all_share and len({sources[at] for at in members}) == 1):
            raise _two_in_one_place(cells, cells.frame.loc[frame.index[members]], all_share)
        placed[place] = values[max(members, key=merits.__getitem__)]
    return placed


def _is_shared(frame: pd.DataFrame, measure: str) -> list[bool]:
    """Say of each cell whether this measure is its estimator's, whatever the method."""
    stem = measure.removesuffix("_mcse")
    if stem in OF_ESTIMATE:
        return (~frame.own_estimate).tolist()
    return [stem in OF_ESTIMATOR] * len(frame)


def _without_method(cells: CellSelector, keys: list[str], row: Place) -> Place:
    return tuple(
        None if key != "conditional" and cells.owners.get(key) == {"method"} else value
        for key, value in zip(keys, row, strict=True)
    )


def _cell_values(frame: pd.DataFrame, measure: str) -> list[Value]:
    """Return each cell's value of a measure, with what a table says beside it."""

    def numbers(column: str) -> list[float]:
        if column not in frame:
            return [np.nan] * len(frame)
        return list(frame[column].to_numpy(float, na_value=np.nan))

    stem, _, level = measure.rpartition("_")
    is_simulated = measure in MEASURES
    none = [0] * len(frame)
    fields: dict[str, Iterable[Any]] = {
        "value": numbers(measure),
        "mcse": numbers(f"{measure}_mcse"),
        "failures": none if measure in (*THEORY, "failures") else frame.failures,
        "is_complete": frame.complete | (measure in THEORY),
        "verdict": [np.nan] * len(frame),
        "is_own_estimate": frame.own_estimate & (measure in OF_ESTIMATE),
    }
    if is_simulated and stem == "interval_coverage":
        fields["verdict"] = numbers(VERDICTS[int(level)])
    if is_simulated and stem == "interval_length":
        fields["infinite_share"] = frame[f"infinite_share_{level}"].fillna(0)
    if is_simulated and level.isdigit():
        fields["lacks_level"] = lacks_level(frame, int(level)) & frame[measure].isna()
    return [
        Value(measure, **dict(zip(fields, cell, strict=True)))
        for cell in zip(*fields.values(), strict=True)
    ]


def _two_in_one_place(cells: CellSelector, frame: pd.DataFrame, of_estimator: bool) -> InputError:
    keys = [k for k in cells.varying(frame) if not (of_estimator and cells.owners[k] == {"method"})]
    values = {key: list(dict.fromkeys(v for (v,) in values_of(frame, [key]))) for key in keys}
    shown = {key: ["none" if v is None else str(v) for v in own] for key, own in values.items()}
    differences = " and in ".join(f"{key} ({listing(own, most=4)})" for key, own in shown.items())
    return InputError(
        f"{len(frame)} cells fall in one place of the table. They differ in {differences}. Add "
        f"{'that' if len(keys) == 1 else 'those'} to the rows or columns, or choose one value, as "
        f"in --where {quoted(f'{keys[0]}={shown[keys[0]][0]}')}."
    )
