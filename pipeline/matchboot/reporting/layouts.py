"""Which tables a study's report gets: the workflow's own, and one for each main measure.

A *cell* is a row of the study's summary: a design with one estimator and one method. A *key* is a
column that describes the cells, such as n, method or alpha (the ratio of treated to controls).
"""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import pandas as pd

from matchboot.core.errors import InputError
from matchboot.core.settings import parse_toml
from matchboot.reporting.pivot_sheets import pivot_sheet, with_fixed_settings
from matchboot.reporting.sheets import Sheet
from matchboot.results.cells import CellSelector, values_of
from matchboot.results.layout import Layout, layouts_of
from matchboot.results.pivot import OF_ESTIMATOR, Pivot, Place, pivot, pivot_cells
from matchboot.store.plan import NO_METHOD, Plan

# What fits on a page. A larger table is split into parts.
MAX_COLUMNS = 9
_MAX_ROWS = 36
_MAX_PARTS = 40  # of one table. The report refers to summary.csv for the rest
_MAX_STEM_CHARACTERS = 60  # of a table's name, in the names of its files

TRUE_VARIANCES = ("exact_variance", "limit_variance", "empirical_variance")

# The title and the measures of each table, by the stem of its files' names.
_TOPICS = {
    "coverage-95": ("Coverage of 95% intervals", ("interval_coverage_95",)),
    "variance": ("Variance, times the number of matched units", (*TRUE_VARIANCES, "mean_variance")),
    "length-95": ("Mean length of 95% intervals", ("interval_length_95",)),
    "estimate": ("Bias and RMSE of the estimate", ("bias", "rmse")),
    "error": ("Empirical SE and MSE of the estimate", ("empirical_se", "mse")),
    "other-bias": ("Relative and median bias", ("relative_bias", "median_bias")),
    "rejection-95": ("Share of 95% intervals that exclude 0 (size or power)", ("rejection_95",)),
    "coverage-90": ("Coverage of 90% intervals", ("interval_coverage_90",)),
    "miss-below-95": ("Share of 95% intervals wholly below the truth", ("miss_below_95",)),
    "miss-above-95": ("Share of 95% intervals wholly above the truth", ("miss_above_95",)),
    "mean-se": ("Mean standard error", ("mean_se",)),
    "se-error": ("Relative error of the standard error", ("se_error",)),
    "centered-coverage-95": (
        "Bias-eliminated coverage of 95% intervals",
        ("centered_coverage_95",),
    ),
}
_ESTIMATE_TOPICS = ("estimate", "error", "other-bias")  # These come first if there is no method.


class Topic(NamedTuple):
    """The table of one or a few related measures, in as many parts as it takes to fit on pages."""

    title: str
    sheets: list[Sheet]
    is_cut: bool  # whether some parts are left out


def has_no_method(frame: pd.DataFrame) -> bool:
    """Whether these cells are of estimators alone."""
    return bool((frame.method == NO_METHOD).all())


def count_combinations(frame: pd.DataFrame, keys: list[str]) -> int:
    """Count the different combinations of the keys' values that the cells have."""
    return len(set(values_of(frame, keys)))


def workflow_layouts(plan: Plan) -> dict[str, Layout]:
    """Return the workflow's ``[[table]]`` entries by name."""
    entries = parse_toml(plan.workflow, where=plan.name).get("table", ())
    return layouts_of(entries, where=plan.name)


def workflow_sheets(cells: CellSelector) -> tuple[list[Sheet], list[str]]:
    """Return the workflow's tables, and a message for each table that cannot be made."""
    sheets: list[Sheet] = []
    problems = []
    for number, (name, layout) in enumerate(workflow_layouts(cells.plan).items(), start=1):
        slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
        stem = f"table-{slug[:_MAX_STEM_CHARACTERS]}"
        if any(sheet.name == stem for sheet in sheets):
            stem += f"-{number}"
        try:
            table = pivot(cells, layout)
            sheet = pivot_sheet(
                table, cells.names, stem, layout.title, mcse="footnote", digits=layout.digits
            )
        except InputError as error:
            problems.append(f"Table {name} cannot be made: {error}")
        else:
            sheets.append(sheet._replace(title=f"Table {name}. {sheet.title}"))
    return sheets, problems


def topics(cells: CellSelector) -> Iterator[Topic]:
    """Yield a table for each main measure, with the designs across and all else down."""
    column_keys, row_keys = _keys_across_and_down(cells)
    parts = list(islice(_parts(cells.frame, column_keys, row_keys), _MAX_PARTS + 1))
    is_estimators_only = has_no_method(cells.frame)
    stems = list(_TOPICS)
    if is_estimators_only:
        stems = [*_ESTIMATE_TOPICS, *(stem for stem in stems if stem not in _ESTIMATE_TOPICS)]

    for stem in stems:
        title, measures = _TOPICS[stem]
        available = tuple(measure for measure in measures if cells.frame[measure].notna().any())
        if is_estimators_only and not available:
            continue
        layout = Layout(
            rows=("measure", *_topic_row_keys(cells.frame, row_keys, measures)),
            columns=tuple(column_keys),
            measures=available or (measures[-1],),
        )
        sheets = []
        for number, frame in enumerate(parts[:_MAX_PARTS], start=1):
            table = pivot_cells(cells, frame, layout)
            _move_constant_keys_to_title(table)
            part_stem = f"{stem}-{number:02}" if len(parts) > 1 else stem
            part_title = with_fixed_settings(title, table, cells.names)
            sheets.append(pivot_sheet(table, cells.names, part_stem, part_title))
        yield Topic(title, sheets, is_cut=len(parts) > _MAX_PARTS)


def _topic_row_keys(
    frame: pd.DataFrame, row_keys: list[str], measures: tuple[str, ...]
) -> list[str]:
    """Return a topic's row keys. The method is among them only if it can change the measures."""
    keys = [key for key in row_keys if key != "method"]
    # A ``conditional`` method aims at the sample's own effect, so its true variance is another.
    if len(measures) > 1 and frame.conditional.nunique() > 1:
        keys.append("conditional")
    is_of_estimator = OF_ESTIMATOR.issuperset(measures) and not frame.own_estimate.any()
    if not is_of_estimator and not has_no_method(frame):
        keys.append("method")
    return keys


def _design_keys(cells: CellSelector) -> list[str]:
    """Return the keys that tell the designs apart.

    A key that follows from the earlier ones is left out, as N is if each DGP has only one size.
    """
    frame = cells.frame
    keys: list[str] = []
    for key in cells.varying(frame):
        if "dgp" not in cells.owners[key]:
            continue
        if count_combinations(frame, [*keys, key]) > count_combinations(frame, keys):
            keys.append(key)
    return keys


def _keys_across_and_down(cells: CellSelector) -> tuple[list[str], list[str]]:
    """Return the keys of the columns, and those of the rows.

    Alpha or the treated share goes across if it varies. Otherwise the design's key with the most
    values does, by preference a numeric one. Further keys of the design go across while they fit.
    """
    frame = cells.frame
    design_keys = _design_keys(cells)

    def n_columns_filled(key: str) -> int:
        return min(count_combinations(frame, [key]), MAX_COLUMNS)

    across = []
    if cells.ratio in design_keys:
        across.append(cells.ratio)
    elif design_keys:
        numeric = [key for key in design_keys if pd.api.types.is_numeric_dtype(frame[key])]
        candidates = numeric or design_keys
        across.append(max(reversed(candidates), key=n_columns_filled))  # the last wins a tie
    for key in reversed(design_keys):
        if key not in across and count_combinations(frame, [key, *across]) <= MAX_COLUMNS:
            across.insert(0, key)

    down = [key for key in design_keys if key not in across]
    if frame.estimator.nunique() > 1:
        down.append("estimator")
    down.append("method")
    return across, down


def _parts(
    frame: pd.DataFrame, column_keys: list[str], row_keys: list[str]
) -> Iterator[pd.DataFrame]:
    """Yield the cells of each part of a table: split by columns first, and then by rows."""
    cell_columns = values_of(frame, column_keys)
    column_numbers = {column: index for index, column in enumerate(dict.fromkeys(cell_columns))}
    n_columns = len(column_numbers)
    n_pages = math.ceil(n_columns / MAX_COLUMNS)
    # Share the columns evenly: 10 columns make two pages of 5, and not pages of 9 and 1.
    pages = [column_numbers[column] * n_pages // n_columns for column in cell_columns]
    for _, page in frame.groupby(pages):
        yield from _split_rows(page, row_keys, depth=0)


def _split_rows(frame: pd.DataFrame, row_keys: list[str], depth: int) -> Iterator[pd.DataFrame]:
    """Split cells by one row key after another until they fit. The last key is never split."""
    if depth >= len(row_keys) - 1 or count_combinations(frame, row_keys) <= _MAX_ROWS:
        yield frame
        return
    for _, part in frame.groupby(row_keys[depth], sort=False, dropna=False):
        yield from _split_rows(part, row_keys, depth + 1)


def _move_constant_keys_to_title(table: Pivot) -> None:
    """Make each row key that has only one value a fixed setting, but for measure and method."""
    kept = []
    for index, key in enumerate(table.row_keys):
        if key in ("measure", "method") or len({row[index] for row in table.rows}) > 1:
            kept.append(index)
        else:
            table.fixed[key] = table.rows[0][index]

    def shortened(row: Place) -> Place:
        return tuple(row[index] for index in kept)

    table.row_keys = [table.row_keys[index] for index in kept]
    table.rows = [shortened(row) for row in table.rows]
    table.values = {
        (shortened(row), column): value for (row, column), value in table.values.items()
    }
