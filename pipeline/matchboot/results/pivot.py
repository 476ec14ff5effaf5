"""A table with any parameters as its rows and columns, as numbers.

The *keys* of the rows are the parameters that vary down the table, and the keys of the columns vary
across it. The measure counts as one more key, named "measure". ``reporting/pivot_sheets.py`` turns
the result into text.
"""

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
"""A row or a column, as its value of each of its keys."""

OF_ESTIMATE = {
    "mean_estimate",
    "bias",
    "relative_bias",
    "median_bias",
    "empirical_se",
    "empirical_variance",
    "mse",
    "rmse",
}
"""The measures that a method changes only by failing, or by giving an estimate of its own."""

OF_ESTIMATOR = OF_ESTIMATE | {"mean_matched", "exact_variance", "limit_variance"}
"""The measures that a table shows once for all the methods that share an estimator's estimate."""

_MOST_ENTRIES = 2_000_000  # rows times columns


class Value(NamedTuple):
    """One measure of one cell."""

    measure: str
    value: float
    mcse: float
    failures: int
    is_complete: bool
    verdict: float  # -1 for a coverage that is too low, 1 for one too high, and else 0 or NaN
    infinite_share: float = 0.0  # of the intervals, if the value is their mean length
    lacks_level: bool = False  # whether the method gives intervals at other levels only
    is_own_estimate: bool = False  # whether it measures an estimate of the method's own


@dataclass
class Pivot:
    """A table's values, by their row and column."""

    row_keys: list[str]
    column_keys: list[str]
    rows: list[Place] = field(default_factory=list)
    columns: list[Place] = field(default_factory=list)
    values: dict[tuple[Place, Place], Value] = field(default_factory=dict)
    rules: list[int] = field(default_factory=list)  # the rows above which a line is drawn
    fixed: dict[str, Any] = field(default_factory=dict)  # what all of its cells have in common

    def frame(self) -> pd.DataFrame:
        """Return the values as a frame, with NaN in the empty places."""
        numbers = np.full((len(self.rows), len(self.columns)), np.nan)
        row_position = {row: position for position, row in enumerate(self.rows)}
        column_position = {column: position for position, column in enumerate(self.columns)}
        for (row, column), entry in self.values.items():
            numbers[row_position[row], column_position[column]] = entry.value
        index = _index(self.rows, self.row_keys)
        return pd.DataFrame(numbers, index, columns=_index(self.columns, self.column_keys))


def _index(places: list[Place], keys: list[str]) -> "pd.Index[Any] | None":
    if not keys:
        return None
    if len(keys) == 1:
        index: pd.Index[Any] = pd.Index([value for (value,) in places], name=keys[0])
        return index
    return pd.MultiIndex.from_tuples(places, names=keys)


def pivot(cells: CellSelector, layout: Layout) -> Pivot:
    """Lay out a table. If it is made of blocks, each row has a single key, which is its name."""
    if not layout.blocks:
        return pivot_cells(cells, cells.select(layout.where), layout)

    block_tables = [_block_table(cells, layout, block) for block in layout.blocks]
    table = Pivot(["row"], block_tables[0].column_keys, fixed=dict(block_tables[0].fixed))
    for block, block_table in zip(layout.blocks, block_tables, strict=True):
        if table.rows and len(block_table.rows) > 1:
            table.rules.append(len(table.rows))
        table.columns += [column for column in block_table.columns if column not in table.columns]
        table.fixed = {
            key: value for key, value in table.fixed.items() if block_table.fixed.get(key) == value
        }
        new_rows = {}
        for row in block_table.rows:
            name = _name_of_row(cells, block, block_table.row_keys, row)
            if (name,) in table.rows:
                raise InputError(
                    f"Table {layout.name}: two rows are named {name!r}. Change a label or [names]."
                )
            table.rows.append((name,))
            new_rows[row] = (name,)
        for (row, column), entry in block_table.values.items():
            table.values[new_rows[row], column] = entry
    return table


def _block_table(cells: CellSelector, layout: Layout, block: TableBlock) -> Pivot:
    """Lay out one block as a table of its own, with the measure as the first key of its rows."""
    measures = block.measures or layout.measures
    if len(measures) > 1:
        raise InputError(
            f"Table {layout.name}: give each block one measure, not {listing(measures)}."
        )
    parameters = [key for key in block.rows or layout.rows if key != "measure"]
    changes = {"rows": ("measure", *parameters), "measures": measures}
    frame = cells.select(layout.where | block.where)
    return pivot_cells(cells, frame, layout.model_copy(update=changes))


def _name_of_row(cells: CellSelector, block: TableBlock, keys: list[str], row: Place) -> str:
    """Name a block's row by the block's label and its parameters, or else by its measure."""
    measure, *values = row
    _, *parameters = keys
    words = [block.label]
    for parameter, value in zip(parameters, values, strict=True):
        words.append(cells.names.setting(parameter, value))
    name = ", ".join(word for word in words if word)
    if name or parameters:
        return name
    return cells.names.heading(measure)


def pivot_cells(cells: CellSelector, frame: pd.DataFrame, layout: Layout) -> Pivot:
    """Lay out the cells in ``frame``. By default, the measure heads the columns."""
    row_keys = _keys_named(cells, layout.rows, "rows")
    column_keys = _keys_named(cells, layout.columns, "columns")
    if "measure" not in row_keys + column_keys:
        column_keys.insert(0, "measure")
    keys = row_keys + column_keys
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is named twice among the rows and columns. Name it once.")

    table = Pivot(row_keys, column_keys)
    measures = list(dict.fromkeys(cells.measure(name) for name in layout.measures))
    for measure in measures:
        table.values |= _placed_values(cells, frame, measure, row_keys, column_keys)

    table.rows = _in_order({row for row, _ in table.values}, row_keys, frame, measures)
    table.columns = _in_order({column for _, column in table.values}, column_keys, frame, measures)
    if len(table.rows) * len(table.columns) > _MOST_ENTRIES:
        raise InputError(
            f"The table would have {len(table.rows):,} rows and {len(table.columns):,} columns. "
            "Narrow it with where, or read summary.csv."
        )
    if len(row_keys) > 1:
        table.rules = _rules_between_groups(table.rows)

    for name in ("dgp", "estimator", "method", "n", cells.ratio, *layout.where):
        key = cells.key(name, "where")
        if key not in keys and frame[key].nunique(dropna=False) == 1:
            (table.fixed[key],) = _distinct_values(frame, key)
    return table


def _keys_named(cells: CellSelector, names: Iterable[str], option: str) -> list[str]:
    return [name if name == "measure" else cells.key(name, option) for name in names]


def _distinct_values(frame: pd.DataFrame, key: str) -> list[Any]:
    """Return a key's values in the order of their first cells, with None for a missing one."""
    return list(dict.fromkeys(value for (value,) in values_of(frame, [key])))


def _in_order(
    places: set[Place], keys: list[str], frame: pd.DataFrame, measures: list[str]
) -> list[Place]:
    """Sort rows or columns so that each key's values come in the order of the cells."""
    ranks_by_key = []
    for key in keys:
        values = measures if key == "measure" else _distinct_values(frame, key)
        ranks_by_key.append({value: rank for rank, value in enumerate(values)})

    def ranks_of(place: Place) -> list[int]:
        # A row that serves all methods has None for the method, and comes first.
        return [ranks.get(value, -1) for ranks, value in zip(ranks_by_key, place, strict=True)]

    return sorted(places, key=ranks_of)


def _rules_between_groups(rows: list[Place]) -> list[int]:
    """Return the rows at which the first key changes, unless that is half of the rows or more."""
    starts = [
        position for position in range(1, len(rows)) if rows[position][0] != rows[position - 1][0]
    ]
    return starts if 2 * len(starts) < len(rows) else []


def _placed_values(
    cells: CellSelector,
    frame: pd.DataFrame,
    measure: str,
    row_keys: list[str],
    column_keys: list[str],
) -> dict[tuple[Place, Place], Value]:
    """Return one measure of each cell, by its row and column.

    Two cells may fall in one place only if the measure belongs to an estimator that they share.
    """
    frame = frame.assign(measure=measure)
    is_estimators = _is_estimators_measure(frame, measure)
    rows = values_of(frame, row_keys)
    if row_keys[:1] == ["measure"]:  # The methods that share the measure then take one row.
        for cell, row in enumerate(rows):
            if is_estimators[cell]:
                rows[cell] = _without_method(cells, row_keys, row)
    cells_by_place = defaultdict(list)
    for cell, place in enumerate(zip(rows, values_of(frame, column_keys), strict=True)):
        cells_by_place[place].append(cell)

    fits = values_of(frame, ["dgp", "n", "alpha", "estimator"])
    # Among cells in one place, prefer one that keeps the estimator's estimate, then one that is
    # scored against the population's effect, and then the one with the most usable rows.
    n_usable = frame.replications - frame.failures
    preference = list(zip(~frame.own_estimate, ~frame.conditional, n_usable, strict=True))
    values = _cell_values(frame, measure)
    placed = {}
    for place, members in cells_by_place.items():
        are_all_estimators = all(is_estimators[cell] for cell in members)
        have_one_fit = len({fits[cell] for cell in members}) == 1
        if len(members) > 1 and not (are_all_estimators and have_one_fit):
            clashing = cells.frame.loc[frame.index[members]]
            raise _two_in_one_place(cells, clashing, ignore_methods=are_all_estimators)
        placed[place] = values[max(members, key=preference.__getitem__)]
    return placed


def _is_estimators_measure(frame: pd.DataFrame, measure: str) -> list[bool]:
    """Say of each cell whether this measure is its estimator's, whatever the method."""
    stem = measure.removesuffix("_mcse")
    if stem in OF_ESTIMATE:
        return (~frame.own_estimate).tolist()
    return [stem in OF_ESTIMATOR] * len(frame)


def _without_method(cells: CellSelector, keys: list[str], row: Place) -> Place:
    """Blank the keys of a row that only methods have. The truth that is scored against stays."""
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
    no_failures = [0] * len(frame)
    fields: dict[str, Iterable[Any]] = {
        "value": numbers(measure),
        "mcse": numbers(f"{measure}_mcse"),
        "failures": no_failures if measure in (*THEORY, "failures") else frame.failures,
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


def _two_in_one_place(
    cells: CellSelector, frame: pd.DataFrame, *, ignore_methods: bool
) -> InputError:
    """Return the error for cells that fall in one place, which names the keys that differ."""
    keys = cells.varying(frame)
    if ignore_methods:
        keys = [key for key in keys if cells.owners[key] != {"method"}]
    texts = {}
    for key in keys:
        values = _distinct_values(frame, key)
        texts[key] = ["none" if value is None else str(value) for value in values]

    differences = " and in ".join(f"{key} ({listing(texts[key], most=4)})" for key in keys)
    pronoun = "that" if len(keys) == 1 else "those"
    example = f"{keys[0]}={texts[keys[0]][0]}"
    return InputError(
        f"{len(frame)} cells fall in one place of the table. They differ in {differences}. Add "
        f"{pronoun} to the rows or columns, or choose one value, as in --where {quoted(example)}."
    )
