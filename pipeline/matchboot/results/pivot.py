"""A table with any parameters as its rows and columns."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.core.errors import InputError, listing
from matchboot.core.paths import quoted
from matchboot.results.cells import Cells, values_of
from matchboot.results.layout import Block, Layout
from matchboot.results.measures import THEORY
from matchboot.results.verdicts import VERDICTS

Place = tuple[Any, ...]

OF_ESTIMATOR = {"mean_estimate", "bias", "rmse", "empirical_variance", "mean_matched"}
OF_ESTIMATOR |= {"relative_bias", "median_bias", "empirical_se", "mse"}
OF_ESTIMATOR |= {"exact_variance", "limit_variance"}
"""The measures that no method changes, unless by failing."""

_MOST_PLACES = 2_000_000


class Value(NamedTuple):
    """One measure of one cell."""

    measure: str
    value: float
    mcse: float
    failures: int
    is_complete: bool
    verdict: float  # below or above 0 for a coverage that is off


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


def pivot(cells: Cells, layout: Layout) -> Pivot:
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


def _block(cells: Cells, layout: Layout, block: Block) -> Pivot:
    measures = block.measures or layout.measures
    rows = ("measure", *(key for key in block.rows or layout.rows if key != "measure"))
    if len(measures) > 1:
        raise InputError(
            f"Table {layout.name}: give each block one measure, not {listing(measures)}."
        )
    own = layout.model_copy(update={"rows": rows, "measures": measures})
    return spread(cells, cells.select(layout.where | block.where), own)


def spread(cells: Cells, frame: pd.DataFrame, layout: Layout) -> Pivot:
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
    cells: Cells, frame: pd.DataFrame, measure: str, row_keys: list[str], column_keys: list[str]
) -> dict[tuple[Place, Place], Value]:
    frame = frame.assign(measure=measure)
    of_estimator = measure.removesuffix("_mcse") in OF_ESTIMATOR
    if of_estimator and row_keys[:1] == ["measure"]:  # such a measure takes one row for all methods
        blank = [key for key in row_keys[1:] if cells.owners[key] == {"method"}]
        frame = frame.assign(**dict.fromkeys(set(blank) - {"conditional"}))
    found = defaultdict(list)
    places = zip(values_of(frame, row_keys), values_of(frame, column_keys), strict=True)
    for at, place in enumerate(places):
        found[place].append(at)
    sources = values_of(frame, ["dgp", "n", "alpha", "estimator"])
    # The best method to ask is one that aims at the population, with the most values.
    merit = (frame.replications - frame.failures - 1e9 * frame.conditional).tolist()
    numbers, complete = frame[measure].to_numpy(float, na_value=np.nan), frame.complete.tolist()
    failures = (frame.failures * (measure not in (*THEORY, "failures"))).tolist()
    absent = pd.Series(np.nan, frame.index)
    ses = frame.get(f"{measure}_mcse", absent).tolist()
    verdict = {f"interval_coverage_{level}": name for level, name in VERDICTS.items()}.get(measure)
    verdicts, values = frame.get(verdict or "", absent).tolist(), {}
    for place, own in found.items():
        if len(own) > 1 and not (of_estimator and len({sources[at] for at in own}) == 1):
            raise _two_in_one_place(cells, cells.frame.loc[frame.index[own]], of_estimator)
        at = max(own, key=merit.__getitem__)
        is_complete = complete[at] or measure in THEORY
        values[place] = Value(
            measure, numbers[at], ses[at], failures[at], is_complete, verdicts[at]
        )
    return values


def _two_in_one_place(cells: Cells, frame: pd.DataFrame, of_estimator: bool) -> InputError:
    keys = [k for k in cells.varying(frame) if not (of_estimator and cells.owners[k] == {"method"})]
    values = {key: list(dict.fromkeys(v for (v,) in values_of(frame, [key]))) for key in keys}
    shown = {key: ["none" if v is None else str(v) for v in own] for key, own in values.items()}
    differences = " and in ".join(f"{key} ({listing(own, most=4)})" for key, own in shown.items())
    return InputError(
        f"{len(frame)} cells fall in one place of the table. They differ in {differences}. Add "
        f"{'that' if len(keys) == 1 else 'those'} to the rows or columns, or choose one value, as "
        f"in --where {quoted(f'{keys[0]}={shown[keys[0]][0]}')}."
    )
