"""Rows with missing values: refused, dropped, or kept with indicators."""

from collections.abc import Collection, Mapping

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.variables import Categories, Column
from matchboot.data.imputations import advice_to_pool, stacking_columns
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable
from matchboot.data.values import Values

MISSING = "(missing)"
_WAYS = (
    "Or keep rows with missing covariates by --missing-indicators, which assumes that a missing "
    "value had no part in the choice of treatment. Or impute them several times, and give the "
    "stacked file with --imputation COLUMN, which assumes that they are missing at random. "
    "Dropping gives the effect among the complete rows alone."
)


def is_missing(column: Column) -> Bools:
    """Mark the rows with no value."""
    return column.codes < 0 if isinstance(column, Categories) else np.isnan(column)


def filled(column: Column, rows: Bools) -> Column:
    """Give missing values a level of their own, or else the median of some rows."""
    lacks = is_missing(column)
    if isinstance(column, Categories):
        codes = np.where(lacks, len(column.levels), column.codes)
        return Categories(codes, [*column.levels, MISSING])
    return np.where(lacks, np.median(column[rows & ~lacks]), column)


def complete_rows(
    values: Values,
    used: Mapping[str, Column],
    treatment: Floats,
    roles: Roles,
    inside: Bools,
    fillable: Collection[str],
) -> tuple[Bools, list[Diagnostic]]:
    """Mark the complete rows of those ``inside``, and count the others in a note.

    ``fillable`` names the covariates that --missing-indicators can fill in.
    """
    table = values.table
    missing = {name: inside & is_missing(column) for name, column in used.items()}
    missing = {name: rows for name, rows in missing.items() if rows.any()}
    if not missing:
        return inside, []
    lacking = np.logical_or.reduce(list(missing.values()))
    places = "; ".join(
        f"column {name!r} has {rows.sum():,} (the first in {table.unit} "
        f"{table.places[int(rows.argmax())]})"
        for name, rows in missing.items()
    )
    doubts = []
    for name in missing:
        words = values.missing_words(name)
        if words and name != roles.treatment:
            doubts.append(
                f"In {name}, {words[0]!r} counts as missing, but might be a category. If it is, "
                "rename it."
            )
            values.report(note("level-as-missing", doubts[-1], subject=name))
    dropped = counted(int(lacking.sum()), "row")
    if not roles.drop_missing:
        remedy = _remedy(table, roles, missing, fillable, dropped)
        raise InputError(
            " ".join([f"{table.source}: missing or infinite values: {places}.", remedy, *doubts])
        )
    kept = inside & ~lacking
    if not all(((treatment == w) & kept).any() for w in (0, int(roles.treatment is not None))):
        raise InputError(
            f"{table.source}: dropping the {dropped} with missing values leaves an arm empty: "
            f"{places}. Leave out the column that lacks most."
        )
    text = f"Dropped {dropped} with missing values: {by_arm(treatment[lacking])}."
    return kept, [note("dropped-missing", text)]


def _remedy(
    table: RawTable, roles: Roles, incomplete: Collection[str], fillable: Collection[str], rows: str
) -> str:
    """Say what can be done about the missing values of some columns."""
    if roles.imputation is None:
        advice = advice_to_pool(table, incomplete)
        if advice is not None:
            return advice
        stacked = [name for name in stacking_columns(table) if name not in roles.by]
        if stacked:
            return f"The data hold stacked imputations. To use them, add --imputation {stacked[0]}."
    remedy = (
        f"Fill them in, or drop the {rows} with --drop-missing (drop_missing in Python or a "
        "workflow)."
    )
    if not roles.missing_indicators:
        if any(name in fillable for name in incomplete):
            remedy += f" {_WAYS}"
        return remedy
    for name in incomplete:
        if name in roles.exact:
            return (
                f"{remedy} An indicator cannot stand in for {name}, since a column with a caliper "
                "or an exact match needs its value in every row."
            )
        if name in (*roles.by, roles.cluster_by):
            return (
                f"{remedy} An indicator cannot stand in for {name}, since it says which subgroup "
                "or cluster a row is in."
            )
    return f"{remedy} Indicators are for covariates alone."


def by_arm(treatment: Floats) -> str:
    """Count some rows in each arm."""
    arms = [f"{(treatment == w).sum():,} {arm}" for w, arm in ((1, "treated"), (0, "control"))]
    arms += [f"{unknown:,} with no treatment"] if (unknown := np.isnan(treatment).sum()) else []
    return listing(arms)
