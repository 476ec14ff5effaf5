"""Stacking the imputations in a result of R's mice, as ``complete(imp, "long")`` does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools

NUMBER = ".imp"  # the column that numbers the imputations
UNIT = ".id"  # the column that numbers the units


def completed(
    column: "pd.Series[Any]", is_imputed: Bools, imputations: Sequence["pd.Series[Any]"]
) -> "pd.Series[Any]":
    """Repeat a column for each imputation, with that imputation's values in the imputed rows."""
    imputed_rows = np.flatnonzero(is_imputed)
    copies = []
    for imputed_values in imputations:
        parts = [column[~is_imputed], imputed_values.set_axis(imputed_rows)]
        if imputed_values.isna().all():  # mice was told to skip this column
            parts = [column.mask(is_imputed)]
        copies.append(pd.concat(parts).sort_index())
    stacked: pd.Series[Any] = pd.concat(copies, ignore_index=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return stacked.astype("category")
    return stacked


def numbering(n_rows: int, n_imputations: int) -> Mapping[str, "pd.Series[Any]"]:
    """Return the two columns that number the stacked rows' imputations and units."""
    return {
        NUMBER: pd.Series(np.repeat(np.arange(1, n_imputations + 1), n_rows)),
        UNIT: pd.Series(np.tile(np.arange(1, n_rows + 1), n_imputations)),
    }
