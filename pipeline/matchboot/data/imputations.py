"""Stacked imputations: which rows belong to each, and whether a file has some that go unused.

A stacked file may also hold the original rows, which are the data before imputing. Imputations may
differ in size, as they do once the rows have been selected by an imputed value.

Stata's style flong repeats every unit in each imputation. Its style mlong repeats only the
incomplete units, so the original rows of the complete units are shared by all imputations.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import InputError, listing
from matchboot.data.names import (
    IMPUTATION,
    STATA_ID,
    STATA_INCOMPLETE,
    SURE_IMPUTATION,
    name_matches,
)
from matchboot.data.table import RawTable
from matchboot.data.values import Values, codes_of, values_of

# A column needs this many different values to show that two groups of rows are the same units.
_FEWEST_VALUES = 20
# If the imputations differ in size, the rows numbered 0 still count as being of their size when
# their count lies outside the others' range by at most this share of the largest size.
_SIZE_SLACK = 0.2


class ImputationRows(NamedTuple):
    """Which imputation each row of a table belongs to."""

    numbers: Ints  # from 0, or -1 for an original row
    is_shared: Bools  # marks the original rows that belong to every imputation


def number_imputations(values: Values, name: str, is_incomplete: Bools) -> ImputationRows:
    """Read the column that numbers the imputations, or refuse it if it does not seem to.

    ``is_incomplete`` marks the rows that lack a value in some column in use.
    """
    table = values.table
    codes, levels = values.categories(name)
    if (codes < 0).any():
        where = table.where(name, int(codes.argmin()))
        raise InputError(
            f"{where}: it is blank. Number each row's imputation, and the data's own 0."
        )
    is_original = _is_original(values, name, codes, is_incomplete)
    imputed_codes, sizes = np.unique(codes[~is_original], return_counts=True)
    _check_sizes(table, name, np.where(is_original, -1, codes), sizes)
    numbers = np.where(is_original, -1, np.searchsorted(imputed_codes, codes))
    is_shared = _is_shared(table, name, is_original, is_incomplete, sizes)
    n_incomplete = np.bincount(numbers[~is_original], weights=is_incomplete[~is_original])
    if _one_is_more_incomplete(n_incomplete, sizes):
        level = levels[imputed_codes[n_incomplete.argmax()]]
        raise InputError(
            f"{table.where(name)}: {level} has {n_incomplete.max():,.0f} rows with missing values, "
            f"and another imputation has {n_incomplete.min():,.0f}. If that is the data before "
            "imputing, number it 0."
        )
    if _are_unequal(sizes):
        totals = sizes + is_shared.sum()
        text = (
            f"The imputations have {totals.min():,} to {totals.max():,} rows, as they do when "
            "rows are selected by an imputed value. Each is analysed with the rows that it has."
        )
        values.report(note("unequal-imputations", text, subject=name))
    return ImputationRows(numbers, is_shared)


def _are_unequal(counts: Ints | Floats) -> bool:
    return bool(counts.min() != counts.max())


def _one_is_more_incomplete(n_incomplete: Ints | Floats, sizes: Ints) -> bool:
    """Whether an imputation has so many more incomplete rows that it may be the original data.

    Both arrays have an entry for each imputation. Imputations of one size should have equal counts.
    If their sizes differ, the highest count must be clearly over twice the next.
    """
    if not _are_unequal(sizes):
        return _are_unequal(n_incomplete)
    second_most, most = np.sort(n_incomplete)[-2:]
    return bool(most > 2 * second_most + 2)


def _is_original(values: Values, name: str, codes: Ints, is_incomplete: Bools) -> Bools:
    """Mark the rows of the data before imputing, which have the number 0.

    But the imputations themselves may be numbered from 0. That is assumed if number 0 is complete
    and of the others' size, and the column's name is not one that ``names.IMPUTATION`` knows,
    such as .imp, imp or _mi_m.
    """
    no_rows = np.zeros(len(codes), np.bool_)
    numbers = values.numbers_if_any(name)
    if numbers is None:
        return no_rows
    is_zero: Bools = numbers == 0
    _, sizes = np.unique(codes[~is_zero], return_counts=True)
    if name_matches(IMPUTATION, name) or is_incomplete[is_zero].any() or not len(sizes):
        return is_zero
    slack = _SIZE_SLACK * sizes.max() if _are_unequal(sizes) else 0
    if sizes.min() - slack <= is_zero.sum() <= sizes.max() + slack:
        return no_rows
    return is_zero


def _check_sizes(table: RawTable, name: str, codes: Ints, sizes: Ints) -> None:
    """Refuse too few or too many imputations, and some columns that seem to number other groups.

    The groups' units are compared only if the groups differ in size, and the column's name does not
    settle the matter. Groups of equal size are accepted under any name.

    ``codes`` gives each row's imputation, or -1 for an original row. ``sizes`` counts the rows of
    each imputation.
    """
    where = table.where(name)
    if len(sizes) > limits.IMPUTATIONS:
        raise InputError(
            f"{where}: it marks {len(sizes):,} imputations, and there may be "
            f"{limits.IMPUTATIONS:,}. If it is the right column, keep fewer of them."
        )
    if len(sizes) < 2:
        remedy = "Leave it out."
        if table.unstacked is not None:
            remedy = f"Give --imputation {table.unstacked.column}."
        raise InputError(f"{where}: it marks under two imputations. {remedy}")
    if not _are_unequal(sizes) or _is_surely_named(name):
        return
    has_similar_sizes = 2 * sizes.min() > sizes.max()
    if has_similar_sizes and name_matches(IMPUTATION, name):
        return
    if not _share_units(table, name, codes):
        raise InputError(
            f"{where}: its {len(sizes):,} values have {sizes.min():,} to {sizes.max():,} rows "
            "each, and those rows do not look like copies of the same units. Is it the right "
            "column? If it does number imputations, name it .imp."
        )


def _is_shared(
    table: RawTable, name: str, is_original: Bools, is_incomplete: Bools, sizes: Ints
) -> Bools:
    """Mark the complete units of Stata's style mlong, which repeats only the incomplete units.

    That needs the column _mi_id. A file that seems to be in this style, but lacks it, is refused.
    """
    id_column = _column_like(table, STATA_ID)
    if id_column is None:
        has_statas_name = name_matches("mi m", name)
        has_mices_name = name.endswith(".imp")
        may_be_mlong = has_statas_name or not (has_mices_name or _are_unequal(sizes))
        if may_be_mlong and is_original.sum() > sizes.max():
            raise InputError(
                f"{table.where(name)}: the imputations have fewer rows than the data, and no "
                "column _mi_id says whose they are. Export them whole: in Stata, after mi "
                "convert flong."
            )
        return np.zeros_like(is_original)
    units = codes_of(table.all_columns[id_column])
    is_shared = is_original & ~np.isin(units, units[~is_original])
    # An incomplete unit is in no imputation if all its imputed rows were selected away.
    flag_column = _column_like(table, STATA_INCOMPLETE)
    if flag_column is not None:
        is_shared &= values_of(table, flag_column).numbers_if_any(flag_column) != 1
    elif _are_unequal(sizes):
        is_shared &= ~is_incomplete
    return is_shared


def _column_like(table: RawTable, pattern: str) -> str | None:
    return next((name for name in table.all_columns if name_matches(pattern, name)), None)


def _is_surely_named(name: str) -> bool:
    return re.fullmatch(SURE_IMPUTATION, name.strip(), re.IGNORECASE) is not None


def _share_units(table: RawTable, name: str, codes: Ints) -> bool:
    """Whether the first two groups of rows agree in some column far better than by chance.

    ``codes`` gives each row's group, or -1 for none. If a value occurs n times in all in two groups
    of different units, its two counts differ by about sqrt(2 n / pi). In two imputations they are
    nearly equal. The groups agree if the differences add up to under half of what chance would
    give.
    """
    first, second = np.unique(codes[codes >= 0])[:2]
    rows = (codes == first) | (codes == second)
    signs = np.where(codes[rows] == first, 1, -1)
    for other in table.columns.keys() - {name}:
        value_codes = codes_of(table.all_columns[other])[rows] + 1  # a blank counts as a value
        counts = np.bincount(value_codes)
        difference = np.abs(np.bincount(value_codes, weights=signs)).sum()
        by_chance = np.sqrt(2 * counts / np.pi).sum()
        if np.count_nonzero(counts) >= _FEWEST_VALUES and difference < by_chance / 2:
            return True
    return False


def stacking_columns(table: RawTable) -> dict[str, Floats]:
    """Return the columns that seem to number stacked imputations, with each row's number."""
    columns: dict[str, Floats] = {}
    for name, column in table.all_columns.items():
        if not name_matches(IMPUTATION, name):
            continue
        numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
        sizes = numbers[numbers > 0].value_counts()  # 0 marks the data before imputing
        if len(sizes) < 2 or sizes.max() < 2:
            continue
        codes, _ = pd.factorize(numbers, sort=True)
        if (
            _is_surely_named(name)
            or sizes.min() == sizes.max()
            or _share_units(table, name, np.where(numbers > 0, codes, -1))
        ):
            columns[name] = np.asarray(numbers.fillna(0), np.float64)
    return columns


def stacked_as_one(
    table: RawTable, name: str, numbers: Floats, rows: Bools
) -> Iterator[Diagnostic]:
    """Yield a failure if a sample's rows come from several imputations."""
    if np.ptp(numbers[rows]):
        count = len(np.unique(numbers[numbers > 0]))
        yield failure(
            "stacked-imputations",
            f"{table.where(name)} marks {count:,} stacked imputations, and these standard errors "
            f"take them for one sample. To pool them by Rubin's rules, add --imputation {name}.",
            subject=name,
        )


def advice_to_pool(table: RawTable, incomplete: Iterable[str]) -> str | None:
    """Return the advice to use the file's own imputations of some columns, if it has any."""
    unstacked = table.unstacked
    if unstacked is None:
        return None
    imputed = [name for name in incomplete if name in unstacked.imputed]
    if not imputed:
        return None
    return (
        f"The data hold {unstacked.n_imputations:,} imputations of {listing(imputed)}. To use "
        f"them, add --imputation {unstacked.column}."
    )
