"""Values such as -999, which are read as numbers but may be codes for a missing value."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import counted, listing
from matchboot.data.table import RawTable

_REPEATED_DIGITS = [int(digit * count) for digit in "789" for count in range(2, 10)]  # such as 888
_NEAR_NINES = [10**count - less for count in range(1, 10) for less in (1, 2, 3, 4)]  # such as 998
_MAGNITUDES = np.unique([1, *_REPEATED_DIGITS, *_NEAR_NINES, 99.9, 999.9, 99.99, 999.99, 9999.99])
# Positive values up to 6 are too often real to be suspected.
_CODES = np.concatenate([-_MAGNITUDES, _MAGNITUDES[_MAGNITUDES > 6], [-2, -3, -4, -5]])
_LARGE_CODE = 99  # in absolute value. Smaller codes are suspected only at the ends of the range
_NO_ANSWER = (
    r"(?i)\b(refus|don.?t know|do not know|missing|unknown|no answer|not (appl|answ|ascer))"
)
_FEWEST_ORDINARY_ROWS = 8  # that show a column's usual range
_SCREENED_ROWS = 5_000  # enough for a common value to show
_CONTINUOUS_SHARE = 0.8  # a column is continuous if more of its values than this are different
_FEWEST_REPEATS = 3  # of a common value in a continuous column
_ROWS_PER_REPEAT = 500  # and a common value fills at least one row in so many
_HEAP_RATIO = 3  # of a code's count to that of the commonest ordinary value


def means_no_answer(text: str) -> bool:
    """Whether a value of an outcome with few values, or its label, may stand for no answer."""
    return bool(re.search(_NO_ANSWER, text) or re.fullmatch(r"-\d+(\.0)?|9+[6-9]?(\.0)?", text))


def by_label(table: RawTable, name: str, values: Floats) -> Iterator[Diagnostic]:
    """Report each code that is used as a number, though its label says that there is no answer."""
    for code, label in table.labels.get(name, {}).items():
        if not re.search(_NO_ANSWER, label):
            continue
        n_rows = int(np.count_nonzero(values == code))
        if not n_rows:
            continue
        is_indicator = len(np.unique(values)) <= 2  # it may be meant to mark those with no answer
        diagnostic = warning if is_indicator else failure
        yield diagnostic(
            "labelled-missing",
            f"{table.where(name)} has {code:.15g}, labelled {label!r}, in "
            f"{counted(n_rows, 'row')}, and it is used as a number. Add --missing "
            f"{name}={code:.15g}.",
            subject=name,
        )


def by_value(table: RawTable, name: str, values: Floats) -> Iterator[Diagnostic]:
    """Report values like -999 that lie far from the others, or are far too common.

    It is a failure if a large code lies far from the others, and is negative or repeated.
    """
    if not _may_hold_codes(values):
        return
    is_code = _is_code(values)
    ordinary = values[~is_code]
    if len(ordinary) < _FEWEST_ORDINARY_ROWS:
        return
    codes, counts = np.unique(values[is_code], return_counts=True)
    low, high = _usual_range(ordinary, codes)
    is_large = np.abs(codes) >= _LARGE_CODE
    is_far = (codes > 2 * high - low) | (codes < 2 * low - high)  # by more than the range's width
    if low >= 0:
        is_far |= codes < 0
    is_suspect = is_far
    if _is_continuous(ordinary):
        is_inside = (low < codes) & (codes < high)
        is_too_common = _is_too_common(counts, is_inside, ordinary, n_rows=len(values))
        is_suspect = is_far | (is_large & is_too_common)
    if low >= high or not is_suspect.any():
        return
    is_sure = (is_far & is_large & ((counts > 1) | (codes < 0))).any()
    diagnostic = failure if is_sure else warning
    text = _advice(table, name, codes[is_suspect], n_rows=int(counts[is_suspect].sum()))
    yield diagnostic("missing-code", text, subject=name)


def _may_hold_codes(values: Floats) -> bool:
    """Rule out most columns quickly, by their extremes and the large values of some rows."""
    screened = values[:: 1 + len(values) // _SCREENED_ROWS]
    large = screened[np.abs(screened) >= _LARGE_CODE]
    return bool(np.isin([values.min(), values.max(), *large], _CODES).any())


def _is_code(values: Floats) -> Bools:
    # Only whole or large numbers can be codes, which leaves few to look up.
    is_code: Bools = (values == np.rint(values)) | (np.abs(values) > _LARGE_CODE)
    is_code[is_code] = pd.Index(values[is_code]).isin(_CODES)
    return is_code


def _usual_range(ordinary: Floats, codes: Floats) -> tuple[float, float]:
    """Return the range of the ordinary values, widened by the codes that follow on from them.

    Among ages of up to 95, the ages 97 and 99 are real. ``codes`` is in ascending order.
    """
    low = ordinary.min()
    high = ordinary.max()
    for code in codes[::-1]:
        if code >= low - 1:
            low = min(low, code)
    for code in codes:
        if code <= high + 3:
            high = max(high, code)
    return low, high


def _is_continuous(values: Floats) -> bool:
    screened = values[:_SCREENED_ROWS]
    return len(np.unique(screened)) > _CONTINUOUS_SHARE * len(screened)


def _is_too_common(counts: Ints, is_inside: Bools, ordinary: Floats, *, n_rows: int) -> Bools:
    """Mark the codes that repeat too often for a continuous column.

    Inside the usual range a few equal values are no surprise, so there a code must form a heap.
    """
    is_common = counts >= max(_FEWEST_REPEATS, n_rows // _ROWS_PER_REPEAT)
    _, ordinary_counts = np.unique(ordinary, return_counts=True)
    is_heap = counts >= _HEAP_RATIO * ordinary_counts.max()
    is_too_common: Bools = is_common & (is_heap | ~is_inside)
    return is_too_common


def _advice(table: RawTable, name: str, codes: Floats, *, n_rows: int) -> str:
    texts = [f"{code:.15g}" for code in codes]
    for_column = ",".join(f"{name}={text}" for text in texts)
    return (
        f"{table.where(name)} has {listing(texts)} in {counted(n_rows, 'row')}, which looks like a "
        "code for a missing value but is used as a number. If it is one, add --missing "
        f"{','.join(texts)}, or for this column alone --missing {for_column}. If not, say so "
        f"with '--missing {name}='."
    )
