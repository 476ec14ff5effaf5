"""The result of R's mice, an object of the class mids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools

NUMBER = ".imp"
UNIT = ".id"


def completed(
    column: "pd.Series[Any]", is_imputed: Bools, imputations: Sequence["pd.Series[Any]"]
) -> "pd.Series[Any]":
    """Return a column once for each imputation, with that one's values in the imputed rows."""
    rows = np.flatnonzero(is_imputed)
    copies = []
    for imputed in imputations:
        parts = [column[~is_imputed], imputed.set_axis(rows)]
        if imputed.isna().all():  # mice was told to skip this column
            parts = [column.mask(is_imputed)]
        copies.append(pd.concat(parts).sort_index())
    long: pd.Series[Any] = pd.concat(copies, ignore_index=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return long.astype("category")
    return long


def numbering(rows: int, count: int) -> Mapping[str, "pd.Series[Any]"]:
    """Return the two columns that complete(imp, "long") adds."""
    return {
        NUMBER: pd.Series(np.repeat(np.arange(1, count + 1), rows)),
        UNIT: pd.Series(np.tile(np.arange(1, rows + 1), count)),
    }
