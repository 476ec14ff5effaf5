"""The numbers of a paper's Table 1: each covariate in each arm, before and after weighting."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from matchboot.applied.statistics.imbalance import means_and_sds, reference_sd
from matchboot.core.arrays import Bools, Floats
from matchboot.core.events import has_two_values, is_binary
from matchboot.core.variables import Categories, Column
from matchboot.data.incomplete import MISSING_LEVEL


class _Row(NamedTuple):
    name: str  # such as "age" or "sex=m"
    values: Floats
    is_count: bool  # whether the values mark the units that have a trait
    is_present: Bools  # It is false where a missing number was filled in.


def characteristics(
    covariates: Mapping[str, Column],
    treatment: Bools,
    weights_by_stage: Mapping[str, Floats],
    standard: str,
) -> pd.DataFrame:
    """Return a row for each level and each number that varies, and the column ``is_count``.

    Each stage, "before" or "after", gets the standardised ``difference``, and each arm's ``mean``,
    ``sd`` and ``count``, as in the column ``treated_after_sd``. The counts are of units before
    weighting, and are sums of the weights after it.
    """
    rows = {}
    for row in _rows(covariates, len(treatment)):
        x = row.values[row.is_present, None]
        treated = treatment[row.is_present]
        sd = reference_sd(x, treated, weights_by_stage["before"][row.is_present], standard)[0]
        numbers: dict[str, Any] = {"is_count": row.is_count}
        for stage, all_weights in weights_by_stage.items():
            weights = all_weights[row.is_present]
            counted = np.ones(len(weights)) if stage == "before" else weights
            for arm, in_arm in (("treated", treated), ("control", ~treated)):
                with np.errstate(divide="ignore", invalid="ignore"):
                    means, sds = means_and_sds(x, weights, in_arm)
                numbers[f"{arm}_{stage}_mean"] = means[0]
                numbers[f"{arm}_{stage}_sd"] = sds[0]
                numbers[f"{arm}_{stage}_count"] = (counted * in_arm) @ x[:, 0]
            gap = numbers[f"treated_{stage}_mean"] - numbers[f"control_{stage}_mean"]
            numbers[f"difference_{stage}"] = gap / sd
        rows[row.name] = numbers
    return pd.DataFrame.from_dict(rows, orient="index")


def _rows(covariates: Mapping[str, Column], n_units: int) -> Iterator[_Row]:
    everywhere = np.ones(n_units, dtype=np.bool_)
    for name, column in covariates.items():
        if isinstance(column, Categories):
            for level in sorted(column.levels, key=_place_of_level):
                marks = column.indicator(column.levels.index(level))
                yield _Row(f"{name}={level}", marks, True, everywhere)
            continue
        indicator = covariates.get(f"{name} {MISSING_LEVEL}")
        is_present = everywhere if indicator is None else np.asarray(indicator) == 0
        values = column[is_present]
        if has_two_values(values) and not is_binary(values):
            for value in np.unique(values):
                yield _Row(
                    f"{name}={value:g}", (column == value).astype(np.float64), True, is_present
                )
        elif np.ptp(values):
            yield _Row(name, column, is_binary(values), is_present)


def _place_of_level(level: str) -> tuple[float, bool]:
    """Order levels such as <=20, 20-50 and >50 by their first number. Others keep their order."""
    number = re.match(r"[<>=(\[ ]*(-?\d+(\.\d+)?)", level)
    return (float(number[1]) if number else np.inf), not level.startswith("<")
