"""Stata's style wide, in which _1_bmi and _2_bmi hold the imputations of bmi."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

NUMBER = "_mi_m"  # the column that numbers the imputations once they are stacked


def imputed_columns(header: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of each column's imputations, or nothing if the style is another."""
    positions = {name: at for at, name in enumerate(header)}
    if NUMBER in positions:
        return {}
    imputed = {}
    for name in header:
        copies: list[int] = []
        while f"_{len(copies) + 1}_{name}" in positions:
            copies.append(positions[f"_{len(copies) + 1}_{name}"])
        if len(copies) > 1:
            imputed[name] = copies
    if len(set(map(len, imputed.values()))) > 1:
        return {}
    return imputed


def copies_to_read(header: Sequence[str], wanted: Mapping[str, int]) -> dict[str, int]:
    """Return the names and positions of the wanted columns' imputations.

    If none of them is imputed, those of another column still show how many imputations there are.
    """
    imputed = imputed_columns(header)
    copies = {name: imputed[header[at]] for name, at in wanted.items() if header[at] in imputed}
    if imputed and not copies:
        name, positions = next(iter(imputed.items()))
        copies = {name: positions}
    return {
        f"_{number}_{name}": at
        for name, positions in copies.items()
        for number, at in enumerate(positions, start=1)
    }


def count_copies(names: Sequence[str]) -> int:
    """Return the number of imputations among the columns that were read."""
    numbered = (re.match(r"_(\d+)_", name) for name in names)
    numbers = {int(match[1]) for match in numbered if match}
    count = 0
    while count + 1 in numbers:
        count += 1
    return count


def stacked(
    columns: Mapping[str, "pd.Series[Any]"], available: Mapping[str, "pd.Series[Any]"], count: int
) -> dict[str, "pd.Series[Any]"]:
    """Return each column's imputations end to end. One that has none is repeated."""
    numbers = np.arange(1, count + 1)
    copies = {f"_{number}_{name}" for name in available for number in numbers}
    long = {}
    for name, column in columns.items():
        if name in copies:
            continue
        parts = [available.get(f"_{number}_{name}", column) for number in numbers]
        long[name] = pd.concat(parts, ignore_index=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            long[name] = long[name].astype("category")
    return long
