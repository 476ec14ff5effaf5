"""Values such as -999, which are read as numbers but may be codes for a missing value.

A code is one of the values that surveys often use for a missing answer, which ``_CODES`` lists.
Every other value of a column is ordinary. A code may also be a real value, so it is reported only
if it stands out from the ordinary values.
"""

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
# A code is large if its absolute value is at least this. Any code is suspected if it lies far from
# the ordinary values. Only a large code is also suspected for being too common, and only a large
# code can make ``by_value`` report a failure.
_LARGE_CODE = 99
_NO_ANSWER = (
    r"(?i)\b(refus|don.?t know|do not know|missing|unknown|no answer|not (appl|answ|ascer))"
)
# A column with fewer ordinary rows has no usual range, and ``by_value`` does not check it.
_FEWEST_ORDINARY_ROWS = 8
# The quick tests look at no more rows than this, which is enough for a common value to show.
_SCREENED_ROWS = 5_000
# A column is continuous if its number of distinct values is over this share of its rows.
_CONTINUOUS_SHARE = 0.8
# A code is common if it occurs at least 3 times, and at least once for every 500 rows.
_FEWEST_REPEATS = 3
_ROWS_PER_REPEAT = 500
# A code forms a heap if it is at least this many times as frequent as any ordinary value.
_HEAP_RATIO = 3


def means_no_answer(text: str) -> bool:
    """Whether a value of an outcome with few values, or its label, may stand for no answer.

    These count: phrases such as "Refused" and "Don't know", every negative integer, and a run of
    nines that may end in 6, 7 or 8, such as 9, 99, 97 and 998. "8", "88" and "9 (Other)" do not
    count, since a number must be the whole text.
    """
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

    A code is far if it lies outside the usual range by more than that range's width, or if it is
    negative and the range is not. A large code that is far gives a failure if it is negative or
    occurs more than once. Any other suspected code gives a warning.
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
    if ordinary.min() >= 0:
        is_far |= codes < min(low, 0)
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
    """Whether the minimum, the maximum or a large value in some evenly spaced rows is a code.

    This rules out most columns quickly.
    """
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

    ``codes`` is in ascending order. A code joins the range if it is at most 1 below the bottom or
    at most 3 above the top, and the next code is compared with the widened range. The allowance at
    the top is for gaps in a sparse tail: among ages of up to 95, the ages 97 and 99 are real.

    At the bottom the codes must follow on with no gap, as on a scale from -3 to 3. So a -1 below a
    column that starts at 0 is taken as real too, and is not reported.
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

    ``counts`` and ``is_inside`` have one entry for each distinct code in the column.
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
