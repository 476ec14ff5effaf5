"""Values and rows that are read as they stand, but may not be meant so."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from matchboot.core.arrays import Floats
from matchboot.core.errors import counted, listing
from matchboot.data.table import Table

_REPEATED = [int(digit * count) for digit in "789" for count in range(2, 10)]
_NEAR_NINES = [10**count - less for count in range(1, 10) for less in (1, 2, 3, 4)]
_CODES = np.unique([1, *_REPEATED, *_NEAR_NINES, 99.9, 999.9, 99.99, 999.99, 9999.99])
_CODES = np.concatenate([-_CODES, _CODES[_CODES > 6], [-2, -3, -4, -5]])
_FEWEST_ROWS = 8
_SOME = 5_000  # rows, in which a common value shows


def missing_codes(table: Table, name: str, values: Floats) -> Iterator[str]:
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
    some = others[:_SOME]
    if len(np.unique(some)) > 0.8 * len(some):
        is_apart |= (np.abs(codes) >= 99) & (counts >= max(3, len(values) // 500))
    if low < high and is_apart.any():
        found = [f"{code:.10g}" for code in codes[is_apart]]
        rows = counted(int(counts[is_apart].sum()), "row")
        yield (
            f"{table.where(name)} has {listing(found)} in {rows}, which looks like a code for a "
            f"missing value but is used as a number. If it is one, add --missing "
            f"{','.join(found)}, or for this column alone --missing {name}={found[0]}."
        )


def row_of_means(table: Table, columns: Mapping[str, Floats]) -> Iterator[str]:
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
        yield (
            f"{table.source}, {table.unit} {table.places[-1]}: its numbers are the means or the "
            "sums of the other rows. It counts as a unit, so remove it if it is a summary."
        )
