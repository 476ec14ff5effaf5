"""Rows with missing values: dropped, kept with indicators, or stacked with their imputations."""

from collections.abc import Mapping

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, counted, listing
from matchboot.core.variables import Categories, Column
from matchboot.data.roles import STATA_ID, Roles
from matchboot.data.suspects import IMPUTATION_NAMES
from matchboot.data.table import plain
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


def imputations(values: Values, name: str, is_incomplete: Bools) -> tuple[Ints, Bools]:
    """Number each row's imputation from 0, or -1. Also mark the rows that belong to all of them.

    Number 0 in the file is the data before imputing, unless it is complete and the column is not
    named as by mice, Stata or SPSS.
    Stata's style mlong repeats only the rows that had a missing value.
    """
    table, (codes, levels) = values.table, values.categories(name)
    if (codes < 0).any():
        where = table.where(name, int(codes.argmin()))
        raise InputError(
            f"{where}: it is blank. Number each row's imputation, and the data's own 0."
        )
    numbers, shared = values.numbers_if_any(name), np.zeros(len(codes), np.bool_)
    own = shared if numbers is None else numbers == 0
    sizes = np.unique(codes[~own], return_counts=True)[1]
    if len(levels) > limits.IMPUTATIONS + 1 or (len(sizes) and np.ptp(sizes)):
        raise InputError(
            f"{table.where(name)}: its {len(levels):,} values have {sizes.min():,} to "
            f"{sizes.max():,} rows each. Imputations have the same rows, and there may be "
            f"{limits.IMPUTATIONS:,}. Is it the right column?"
        )
    if len(sizes) and own.sum() > sizes[0]:
        if (ids := next((one for one in table.columns if plain(one) == STATA_ID), None)) is None:
            raise InputError(
                f"{table.where(name)}: the imputations have fewer rows than the data, and no "
                "column _mi_id says whose they are. Export them whole: in Stata, after mi "
                "convert flong."
            )
        units = values.categories(ids).codes
        shared = own & ~np.isin(units, units[~own])
    elif (
        plain(name) not in IMPUTATION_NAMES and not is_incomplete[own].any() and own.sum() in sizes
    ):
        own = shared
    found, places = np.unique(np.where(own, -1, codes), return_inverse=True)
    if len(found) - own.any() < 2:
        raise InputError(f"{table.where(name)}: it marks under two imputations. Leave it out.")
    if np.ptp(gaps := np.bincount(places, is_incomplete)[int(own.any()) :]):
        raise InputError(
            f"{table.where(name)}: {levels[found[own.any() + gaps.argmax()]]} has "
            f"{gaps.max():,.0f} rows with missing values, and another imputation has "
            f"{gaps.min():,.0f}. If that is "
            "the data before imputing, number it 0."
        )
    return places - int(own.any()), shared


def complete_rows(
    values: Values, used: Mapping[str, Column], treatment: Floats, roles: Roles, inside: Bools
) -> tuple[Bools, list[Diagnostic]]:
    """Mark the complete rows of those ``inside``, and count the others in a note."""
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
        remedy = f"Fill them in, or drop the {dropped} with --drop-missing"
        remedy += " (drop_missing in Python or a workflow)."
        if missing.keys() - {roles.outcome, roles.treatment} and not roles.missing_indicators:
            remedy += f" {_WAYS}"
        remedy += " Indicators are for covariates alone." * roles.missing_indicators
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


def by_arm(treatment: Floats) -> str:
    """Count some rows in each arm."""
    arms = [f"{(treatment == w).sum():,} {arm}" for w, arm in ((1, "treated"), (0, "control"))]
    arms += [f"{unknown:,} with no treatment"] if (unknown := np.isnan(treatment).sum()) else []
    return listing(arms)
