"""Rows and columns that are read as they stand, but may not be meant so.

These are a last row of means, a covariate that numbers the rows, and copies of the same units.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.sample import Sample
from matchboot.data.table import RawTable

_ROW_NAMES = r"X|V1|\.\.\.1|Unnamed: 0(\.\d)?|index|level_0|(?i:row[ ._]?(names?|numbers?)?)"
# A pattern is no accident once it holds in this many rows, sets of rows or different values.
_NO_ACCIDENT = 20

# ``row_of_means`` skips a column with fewer than 8 different values in its first 1,000 rows, since
# a real unit could easily equal that column's mean.
_FEWEST_VALUES = 8
_FIRST_ROWS = 1_000
_ROWS_FOR_SD = 5_000
# A rounded mean may differ from the true mean by this many standard deviations.
_FARTHEST_MEAN = 0.02
# A distance from the mean counts as at least this many standard deviations, even if it is 0.
_NEAREST_MEAN = 1e-4
_SUMMARY_CHANCE = 1e-4  # a row is a summary if a real unit would fit so well less often than this

# A larger sample is searched for copies in a subset of up to about this many rows.
_MOST_SEARCHED_ROWS = 100_000
# The search for copies gives up if the distinct outcomes number over this share of the rows.
_DISTINCT_OUTCOME_SHARE = 0.75


def row_of_means(table: RawTable, columns: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """Yield a failure if the last row holds the means or the sums of the other rows."""
    chances = []  # for each column, roughly the chance that a real unit would come so close
    for values in columns.values():
        others = values[:-1]
        last = values[-1]
        if len(np.unique(others[:_FIRST_ROWS])) < _FEWEST_VALUES:
            continue
        total = others.sum()
        sd = others[:: 1 + len(others) // _ROWS_FOR_SD].std()
        distance = min(abs(last - total / len(others)), abs(last - total))
        rounding = 0.5 if last == round(last) else 0.0
        if distance > max(rounding, _FARTHEST_MEAN * sd):
            return
        chances.append(min(1, max(distance, rounding, _NEAREST_MEAN * sd) / sd))
    if len(chances) > 1 and np.prod(chances) < _SUMMARY_CHANCE:
        yield failure(
            "row-of-means",
            f"{table.source}, {table.unit} {table.places[-1]}: its numbers are the means or the "
            "sums of the other rows. It counts as a unit, so remove it if it is a summary.",
        )


def row_number(table: RawTable, name: str, values: Floats, keep: Bools) -> Iterator[Diagnostic]:
    """Yield a warning if a covariate only numbers the rows. ``values`` has all the table's rows."""
    if _counts_up(values) or (re.fullmatch(_ROW_NAMES, name) and _are_serial_numbers(values[keep])):
        yield warning(
            "row-number",
            f"{table.where(name)} looks like the row number, as R and pandas write it. As a "
            "covariate it makes the estimate depend on the order of the rows. Leave it out.",
            subject=name,
        )


def _counts_up(values: Floats) -> bool:
    return bool(
        values[0] in (0, 1) and len(values) >= _NO_ACCIDENT and (np.diff(values) == 1).all()
    )


def _are_serial_numbers(values: Floats) -> bool:
    """Whether there are many values, which are whole numbers and all different."""
    return not (values % 1).any() and _NO_ACCIDENT <= len(values) == len(np.unique(values))


def repeated_rows(table: RawTable, sample: Sample) -> Iterator[Diagnostic]:
    """Yield a failure if most units occur equally often, as far as their columns show."""
    n_copies = _number_of_copies(sample)
    if n_copies is not None:
        yield failure(
            "repeated-rows",
            f"{table.source}: most rows come in sets of {n_copies} with one outcome, as in "
            "stacked imputations, so every standard error is too small. Name the copies' "
            "column with --imputation, or that of the sets with --cluster-by.",
        )


def _number_of_copies(sample: Sample) -> int | None:
    """Return the size of the sets of equal rows, if most rows are in sets of one size above 1.

    Rows are grouped by outcome and treatment, and then by one covariate after another. A covariate
    that leaves most rows alone in their sets is passed over, since it may have been imputed.
    """
    rows = _rows_to_search(sample)
    n_rows = len(rows)
    outcome_codes, _ = pd.factorize(sample.outcome[rows])
    outcome_shares = np.bincount(outcome_codes) / n_rows
    sets = 2 * outcome_codes + sample.treatment[rows]
    no_covariate = np.zeros(n_rows)
    for column in (no_covariate, *sample.covariates[rows].T):
        codes, distinct = pd.factorize(column)
        finer_sets, _ = pd.factorize(sets * len(distinct) + codes)
        set_sizes = np.bincount(finer_sets)[finer_sets]
        # Entry k is the share of the rows that lie in sets of exactly k rows.
        share_by_size = np.bincount(set_sizes) / n_rows
        size = int(share_by_size.argmax())
        divides_arms = sample.n_treated % size == 0 and sample.n_control % size == 0
        least_share = _share_beyond_chance(size, outcome_shares, n_rows)
        if size > 1 and divides_arms and share_by_size[size] > least_share:
            return size
        if len(outcome_shares) > n_rows * _DISTINCT_OUTCOME_SHARE:
            return None
        if share_by_size[1] <= 0.5:
            sets = finer_sets
    return None


def _rows_to_search(sample: Sample) -> Ints:
    """Return all rows, or in a large sample a subset that keeps equal outcomes together."""
    rows = np.arange(sample.n)
    step = sample.n // _MOST_SEARCHED_ROWS + 1
    if step == 1:
        return rows
    n_outcomes = len(np.unique(sample.outcome[:: _NO_ACCIDENT * step]))
    if n_outcomes <= _NO_ACCIDENT * step:  # too few to choose the rows by
        return rows
    subset: Ints = rows[pd.util.hash_array(sample.outcome) % step == 0]
    return subset


def _share_beyond_chance(size: int, outcome_shares: Floats, n_rows: int) -> float:
    """Return the share of the rows that must lie in sets of one size, for those to be copies.

    The share must exceed a half by four standard errors, each 0.5 / sqrt(n_rows), and make up many
    sets. It must also exceed by 0.3 the chance that ``size`` different units have the same outcome,
    as they may in a balanced experiment. With p_j the share of outcome j, that chance is the sum of
    p_j ** size.
    """
    majority = 0.5 + 2 / n_rows**0.5
    chance = (outcome_shares**size).sum()
    return float(max(majority, 0.3 + chance, _NO_ACCIDENT * size / n_rows))
