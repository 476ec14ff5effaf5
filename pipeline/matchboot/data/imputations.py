"""Stacked imputations: which rows belong to each, and whether a file has some that go unused."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import InputError, listing
from matchboot.data.names import IMPUTATION, STATA_ID, STATA_INCOMPLETE, SURE_IMPUTATION, matches
from matchboot.data.table import RawTable
from matchboot.data.values import Values, codes_of, values_of

_FEWEST_VALUES = 20  # of a column, for two sets of rows not to agree in it by chance


def number_imputations(values: Values, name: str, is_incomplete: Bools) -> tuple[Ints, Bools]:
    """Number each row's imputation from 0, or -1. Also mark the rows that belong to all of them.

    Number 0 in the file is the data before imputing, unless it is complete and the column is not
    named as by mice, Stata or SPSS. Imputations may differ in size, as they do once the rows have
    been selected by an imputed value.
    """
    table = values.table
    codes, levels = values.categories(name)
    if (codes < 0).any():
        where = table.where(name, int(codes.argmin()))
        raise InputError(
            f"{where}: it is blank. Number each row's imputation, and the data's own 0."
        )
    is_original = _is_original(values, name, codes, is_incomplete)
    used_codes, sizes = np.unique(codes[~is_original], return_counts=True)
    _check_sizes(values, name, np.where(is_original, -1, codes), sizes)
    numbers = np.where(is_original, -1, np.searchsorted(used_codes, codes))
    is_shared = _is_shared(table, name, is_original, is_incomplete, sizes)
    gaps = np.bincount(numbers[~is_original], is_incomplete[~is_original])
    second, most = np.sort(gaps)[-2:]
    is_uneven = most > 2 * second + 2 if np.ptp(sizes) else np.ptp(gaps) > 0
    if is_uneven:
        raise InputError(
            f"{table.where(name)}: {levels[used_codes[gaps.argmax()]]} has {most:,.0f} rows with "
            f"missing values, and another imputation has {gaps.min():,.0f}. If that is the data "
            "before imputing, number it 0."
        )
    if np.ptp(sizes):
        totals = sizes + is_shared.sum()
        text = (
            f"The imputations have {totals.min():,} to {totals.max():,} rows, as they do when "
            "rows are selected by an imputed value. Each is analysed with the rows that it has."
        )
        values.report(note("unequal-imputations", text, subject=name))
    return numbers, is_shared


def _is_original(values: Values, name: str, codes: Ints, is_incomplete: Bools) -> Bools:
    """Mark the rows of the data before imputing."""
    numbers = values.numbers_if_any(name)
    if numbers is None:
        return np.zeros(len(codes), np.bool_)
    is_zero: Bools = numbers == 0
    sizes = np.unique(codes[~is_zero], return_counts=True)[1]
    if matches(IMPUTATION, name) or is_incomplete[is_zero].any() or not len(sizes):
        return is_zero
    slack = 0.2 * sizes.max() if np.ptp(sizes) else 0
    if sizes.min() - slack <= is_zero.sum() <= sizes.max() + slack:  # they are numbered from 0
        return np.zeros_like(is_zero)
    return is_zero


def _check_sizes(values: Values, name: str, codes: Ints, sizes: Ints) -> None:
    """Refuse too few or too many imputations, and a column whose groups are different units."""
    where = values.table.where(name)
    if len(sizes) > limits.IMPUTATIONS:
        raise InputError(
            f"{where}: it marks {len(sizes):,} imputations, and there may be "
            f"{limits.IMPUTATIONS:,}. If it is the right column, keep fewer of them."
        )
    if len(sizes) < 2:
        remedy = "Leave it out."
        if values.table.unstacked is not None:
            remedy = f"Give --imputation {values.table.unstacked.column}."
        raise InputError(f"{where}: it marks under two imputations. {remedy}")
    is_named_so = _is_surely_named(name) or (
        matches(IMPUTATION, name) and 2 * sizes.min() > sizes.max()
    )
    if np.ptp(sizes) and not is_named_so and not _share_units(values.table, name, codes):
        raise InputError(
            f"{where}: its {len(sizes):,} values have {sizes.min():,} to {sizes.max():,} rows "
            "each, and those rows do not look like copies of the same units. Is it the right "
            "column? If it does number imputations, name it .imp."
        )


def _is_shared(
    table: RawTable, name: str, is_original: Bools, is_incomplete: Bools, sizes: Ints
) -> Bools:
    """Mark the complete units of Stata's style mlong, which repeats only the incomplete ones."""
    ids = _column_like(table, STATA_ID)
    if ids is None:
        may_be_mlong = matches("mi m", name) or not (np.ptp(sizes) or name.endswith(".imp"))
        if may_be_mlong and is_original.sum() > sizes.max():
            raise InputError(
                f"{table.where(name)}: the imputations have fewer rows than the data, and no "
                "column _mi_id says whose they are. Export them whole: in Stata, after mi "
                "convert flong."
            )
        return np.zeros_like(is_original)
    units = codes_of(table, ids)
    is_shared = is_original & ~np.isin(units, units[~is_original])
    # An incomplete unit is in no imputation if all its imputed rows were selected away.
    marks = _column_like(table, STATA_INCOMPLETE)
    if marks is not None:
        is_shared &= values_of(table, marks).numbers_if_any(marks) != 1
    elif np.ptp(sizes):
        is_shared &= ~is_incomplete
    return is_shared


def _column_like(table: RawTable, pattern: str) -> str | None:
    return next((name for name in table.columns | table.others if matches(pattern, name)), None)


def _is_surely_named(name: str) -> bool:
    return re.fullmatch(SURE_IMPUTATION, name.strip(), re.IGNORECASE) is not None


def _share_units(table: RawTable, name: str, codes: Ints) -> bool:
    """Whether the first two groups agree in some column far better than different units would.

    If a value occurs n times in two groups of different units, its two counts differ by about
    sqrt(2 n / pi). In two imputations they are nearly equal.
    """
    first, second = np.unique(codes[codes >= 0])[:2]
    rows = (codes == first) | (codes == second)
    signs = np.where(codes[rows] == first, 1, -1)
    for other in table.columns.keys() - {name}:
        values = codes_of(table, other)[rows] + 1
        counts = np.bincount(values)
        difference = np.abs(np.bincount(values, signs)).sum()
        by_chance = np.sqrt(2 * counts / np.pi).sum()
        if np.count_nonzero(counts) >= _FEWEST_VALUES and difference < by_chance / 2:
            return True
    return False


def stacking_columns(table: RawTable) -> dict[str, Floats]:
    """Return the columns that seem to number stacked imputations, with each row's number."""
    columns: dict[str, Floats] = {}
    for name, column in (table.columns | table.others).items():
        if not matches(IMPUTATION, name):
            continue
        numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
        sizes = numbers[numbers > 0].value_counts()  # 0 marks the data before imputing
        if len(sizes) < 2 or sizes.max() < 2:
            continue
        codes = pd.factorize(numbers, sort=True)[0]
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
    """Yield a failure if these rows are of several imputations."""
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
