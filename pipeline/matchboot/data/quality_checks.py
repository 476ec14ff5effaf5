"""Values and rows that are read as they stand, but may not be meant so."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import counted, listing
from matchboot.core.sample import Sample
from matchboot.data.table import RawTable

_REPEATED = [int(digit * count) for digit in "789" for count in range(2, 10)]
_NEAR_NINES = [10**count - less for count in range(1, 10) for less in (1, 2, 3, 4)]
_CODES = np.unique([1, *_REPEATED, *_NEAR_NINES, 99.9, 999.9, 99.99, 999.99, 9999.99])
_CODES = np.concatenate([-_CODES, _CODES[_CODES > 6], [-2, -3, -4, -5]])
_FEWEST_ROWS = 8
_MANY = 20  # rows, or different values, in which a pattern is no accident
_ROW_NAMES = r"X|V1|\.\.\.1|Unnamed: 0(\.\d)?|index|level_0|(?i:row[ ._]?(names?|numbers?)?)"
_NO_ANSWER = (
    r"(?i)\b(refus|don.?t know|do not know|missing|unknown|no answer|not (appl|answ|ascer))"
)
_MANY_ROWS = 100_000
_SOME = 5_000  # rows, in which a common value shows


def missing_codes(table: RawTable, name: str, values: Floats) -> Iterator[Diagnostic]:
    """Yield a line if a value like -999 stands apart from the others, or is far too common."""
    some = values[:: 1 + len(values) // _SOME]
    if not np.isin([values.min(), values.max(), *some[np.abs(some) >= 99]], _CODES).any():
        return
    is_code = (values == np.rint(values)) | (np.abs(values) > 99)  # few are left to look up
    is_code[is_code] = pd.Index(values[is_code]).isin(_CODES)
    others = values[~is_code]
    if len(others) < _FEWEST_ROWS:
        return
    codes, counts = np.unique(values[is_code], return_counts=True)
    low, high = others.min(), others.max()
    for code in codes[::-1]:  # such values are ordinary where they follow on from the rest
        low = min(low, code) if code >= low - 1 else low
    for code in codes:
        high = max(high, code) if code <= high + 3 else high
    is_apart = (
        (codes > 2 * high - low) | (codes < 2 * low - high) | (codes < min(low, 0)) & (low >= 0)
    )
    is_sure = (is_apart & (np.abs(codes) >= 99) & ((counts > 1) | (codes < 0))).any()
    some = others[:_SOME]
    if len(np.unique(some)) > 0.8 * len(some):
        is_common = counts >= max(3, len(values) // 500)
        is_inside = (low < codes) & (codes < high)  # where a few equal values are no surprise
        is_heap = counts >= 3 * np.unique(others, return_counts=True)[1].max()
        is_apart |= (np.abs(codes) >= 99) & is_common & (is_heap | ~is_inside)
    if low < high and is_apart.any():
        found = [f"{code:.10g}" for code in codes[is_apart]]
        rows = counted(int(counts[is_apart].sum()), "row")
        report = failure if is_sure else warning
        yield report(
            "missing-code",
            f"{table.where(name)} has {listing(found)} in {rows}, which looks like a code for a "
            f"missing value but is used as a number. If it is one, add --missing "
            f"{','.join(found)}, or for this column alone --missing {name}={found[0]}. If not, "
            f"say so with '--missing {name}='.",
            subject=name,
        )


def means_no_answer(text: str) -> bool:
    """Whether a value of an outcome with few, or its label, may stand for no answer."""
    return bool(re.search(_NO_ANSWER, text) or re.fullmatch(r"-\d+(\.0)?|9+[6-9]?(\.0)?", text))


def labelled_missing(table: RawTable, name: str, values: Floats) -> Iterator[Diagnostic]:
    """Yield a line for each code that is used as a number, though its label says no answer."""
    for code, label in table.labels.get(name, {}).items():
        if re.search(_NO_ANSWER, label) and (count := int(np.count_nonzero(values == code))):
            is_indicator = len(np.unique(values)) <= 2  # of having given no answer
            report = warning if is_indicator else failure
            yield report(
                "labelled-missing",
                f"{table.where(name)} has {code:g}, labelled {label!r}, in {counted(count, 'row')}"
                f", and it is used as a number. Add --missing {name}={code:g}.",
                subject=name,
            )


def row_of_means(table: RawTable, columns: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """Yield a line if the last row holds the means or the sums of the others."""
    fits = []
    for values in columns.values():
        rest, last = values[:-1], values[-1]
        if len(np.unique(rest[:1000])) >= _FEWEST_ROWS:
            total, sd = rest.sum(), rest[:: 1 + len(rest) // _SOME].std()
            miss, whole = min(abs(last - total / len(rest)), abs(last - total)), last == round(last)
            if miss > max(0.5 * whole, 0.02 * sd):
                return
            fits.append(min(1, max(miss, 0.5 * whole, 1e-4 * sd) / sd))
    if len(fits) > 1 and np.prod(fits) < 1e-4:  # about the chance of it in a real unit
        yield failure(
            "row-of-means",
            f"{table.source}, {table.unit} {table.places[-1]}: its numbers are the means or the "
            "sums of the other rows. It counts as a unit, so remove it if it is a summary.",
        )


def row_number(table: RawTable, name: str, values: Floats, rows: Bools) -> Iterator[Diagnostic]:
    """Yield a line if a covariate only numbers the rows. ``values`` are those of all of them."""
    counts_up = values[0] in (0, 1) and len(values) >= _MANY and (np.diff(values) == 1).all()
    is_named_so = re.fullmatch(_ROW_NAMES, name) and not (values[rows] % 1).any()
    if counts_up or (is_named_so and _MANY <= rows.sum() == len(np.unique(values[rows]))):
        yield warning(
            "row-number",
            f"{table.where(name)} looks like the row number, as R and pandas write it. As a "
            "covariate it makes the estimate depend on the order of the rows. Leave it out.",
            subject=name,
        )


def repeated_rows(table: RawTable, sample: Sample) -> Iterator[Diagnostic]:
    """Yield a line if most units are there equally often, as far as their columns show.

    The columns are added one by one, since imputed ones differ between a unit's copies.
    """
    step, rows = sample.n // _MANY_ROWS + 1, np.arange(sample.n)
    if step > 1 and len(np.unique(sample.outcome[:: _MANY * step])) > _MANY * step:
        rows = rows[pd.util.hash_array(sample.outcome) % step == 0]  # whole sets stay together
    values, count = pd.factorize(sample.outcome[rows])[0], len(rows)
    shares, units = np.bincount(values) / count, 2 * values + sample.treatment[rows]
    for column in (np.zeros(count), *sample.covariates[rows].T):
        codes, distinct = pd.factorize(column)
        finer = pd.factorize(units * len(distinct) + codes)[0]
        by_size = np.bincount(np.bincount(finer)[finer]) / count  # the rows in sets of each size
        units, times = (units if by_size[1] > 0.5 else finer), int(by_size.argmax())
        chance = (shares**times).sum()  # that so many units of a balanced experiment agree
        is_common = by_size[times] > max(0.5 + 2 / count**0.5, 0.3 + chance, _MANY * times / count)
        if times > 1 and is_common and not sample.n_treated % times + sample.n_control % times:
            yield failure(
                "repeated-rows",
                f"{table.source}: most rows come in sets of {times} with one outcome, as in "
                "stacked imputations, so every standard error is too small. Name the copies' "
                "column with --imputation, or that of the sets with --cluster-by.",
            )
            return
        if len(shares) > count * 0.75:  # the outcome alone tells the units apart
            return
