"""Rows with missing values, which are refused, dropped, or kept with indicators."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.variables import Categories, Column
from matchboot.data.imputations import advice_to_pool, stacking_columns
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable
from matchboot.data.values import Values

MISSING_LEVEL = "(missing)"
"""The level of a missing category, and the end of the name of a missing number's indicator."""

_WAYS_TO_KEEP_ROWS = (
    "Or keep rows with missing covariates by --missing-indicators, which assumes that a missing "
    "value had no part in the choice of treatment. Or impute them several times, and give the "
    "stacked file with --imputation COLUMN, which assumes that they are missing at random. "
    "Dropping gives the effect among the complete rows alone."
)


def is_missing(column: Column) -> Bools:
    """Mark the rows with no value."""
    return column.codes < 0 if isinstance(column, Categories) else np.isnan(column)


def filled(column: Column, rows: Bools) -> Column:
    """Give missing categories a level of their own, and missing numbers the median of ``rows``."""
    lacks_value = is_missing(column)
    if isinstance(column, Categories):
        codes = np.where(lacks_value, len(column.levels), column.codes)
        return Categories(codes, [*column.levels, MISSING_LEVEL])
    return np.where(lacks_value, np.median(column[rows & ~lacks_value]), column)


def complete_rows(
    values: Values,
    needed: Mapping[str, Column],
    treatment: Floats,
    roles: Roles,
    eligible: Bools,
    fillable: Collection[str],
) -> tuple[Bools, list[Diagnostic]]:
    """Mark the eligible rows that have every needed value, and count the others in a note.

    Without --drop-missing, an incomplete row is refused. The advice then depends on ``fillable``,
    which names the covariates that --missing-indicators could fill in.
    """
    table = values.table
    missing = {name: eligible & is_missing(column) for name, column in needed.items()}
    missing = {name: rows for name, rows in missing.items() if rows.any()}
    if not missing:
        return eligible, []
    is_incomplete = np.logical_or.reduce(list(missing.values()))
    row_count = counted(int(is_incomplete.sum()), "row")
    places = "; ".join(_count_in_column(table, name, rows) for name, rows in missing.items())
    doubts = _doubt_missing_words(values, [name for name in missing if name != roles.treatment])
    if not roles.drop_missing:
        problem = f"{table.source}: missing or infinite values: {places}."
        remedy = _remedy(table, roles, missing, fillable, row_count)
        raise InputError(" ".join([problem, remedy, *doubts]))
    keep = eligible & ~is_incomplete
    arms = [0] if roles.treatment is None else [0, 1]
    if not all((treatment[keep] == arm).any() for arm in arms):
        raise InputError(
            f"{table.source}: dropping the {row_count} with missing values leaves an arm empty: "
            f"{places}. Leave out the column that lacks most."
        )
    text = f"Dropped {row_count} with missing values: {count_by_arm(treatment[is_incomplete])}."
    return keep, [note("dropped-missing", text)]


def count_by_arm(treatment: Floats) -> str:
    """Say how many of some rows are in each arm."""
    counts = [f"{(treatment == 1).sum():,} treated", f"{(treatment == 0).sum():,} control"]
    n_unknown = np.isnan(treatment).sum()
    if n_unknown:
        counts.append(f"{n_unknown:,} with no treatment")
    return listing(counts)


def _count_in_column(table: RawTable, name: str, rows: Bools) -> str:
    first_place = table.places[int(rows.argmax())]
    return f"column {name!r} has {rows.sum():,} (the first in {table.unit} {first_place})"


def _doubt_missing_words(values: Values, names: Iterable[str]) -> list[str]:
    """Note each column in which a word like NA may be a category, and return the notes' texts."""
    texts = []
    for name in names:
        words = values.missing_words(name)
        if words:
            text = (
                f"In {name}, {words[0]!r} counts as missing, but might be a category. If it is, "
                "rename it."
            )
            values.report(note("level-as-missing", text, subject=name))
            texts.append(text)
    return texts


def _remedy(
    table: RawTable,
    roles: Roles,
    incomplete: Collection[str],
    fillable: Collection[str],
    row_count: str,
) -> str:
    """Say what can be done about the missing values of the ``incomplete`` columns."""
    if roles.imputation is None:
        advice = advice_to_pool(table, incomplete)
        if advice is not None:
            return advice
        stacked = [name for name in stacking_columns(table) if name not in roles.by]
        if stacked:
            return f"The data hold stacked imputations. To use them, add --imputation {stacked[0]}."
    remedy = (
        f"Fill them in, or drop the {row_count} with --drop-missing (drop_missing in Python or a "
        "workflow)."
    )
    if roles.missing_indicators:
        return f"{remedy} {_why_no_indicator(roles, incomplete)}"
    if any(name in fillable for name in incomplete):
        return f"{remedy} {_WAYS_TO_KEEP_ROWS}"
    return remedy


def _why_no_indicator(roles: Roles, incomplete: Iterable[str]) -> str:
    for name in incomplete:
        if name in roles.exact:
            return (
                f"An indicator cannot stand in for {name}, since a column with a caliper or an "
                "exact match needs its value in every row."
            )
        if name in (*roles.by, roles.cluster_by):
            return (
                f"An indicator cannot stand in for {name}, since it says which subgroup or "
                "cluster a row is in."
            )
    return "Indicators are for covariates alone."
