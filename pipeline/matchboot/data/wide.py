"""Stata's style wide, in which the columns _1_bmi and _2_bmi hold the imputations of bmi.

Such a column is here called a copy of bmi.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

NUMBER = "_mi_m"  # the column that numbers the imputations once they are stacked


def copy_name(name: str, number: int) -> str:
    """Return the name of the column that holds one imputation of a column. Numbers start at 1."""
    return f"_{number}_{name}"


def imputed_columns(header: Sequence[str]) -> dict[str, list[int]]:
    """Return the positions of each column's imputations, or nothing if the style is not wide."""
    positions = {name: position for position, name in enumerate(header)}
    if NUMBER in positions:
        return {}
    imputed = {}
    for name in header:
        copies = []
        number = 1
        while copy_name(name, number) in positions:
            copies.append(positions[copy_name(name, number)])
            number += 1
        if len(copies) > 1:
            imputed[name] = copies
    counts = {len(copies) for copies in imputed.values()}
    return imputed if len(counts) == 1 else {}


def copies_to_read(header: Sequence[str], wanted: Mapping[str, int]) -> dict[str, int]:
    """Return the names and positions of the imputations of the wanted columns.

    If no wanted column is imputed, another column's imputations still show how many there are.

    ``wanted`` maps the user's name for each column to its position in the header.
    """
    imputed = imputed_columns(header)
    copies = {}
    for name, position in wanted.items():
        if header[position] in imputed:
            copies[name] = imputed[header[position]]
    if imputed and not copies:
        first_name = next(iter(imputed))
        copies[first_name] = imputed[first_name]
    to_read = {}
    for name, positions in copies.items():
        for number, position in enumerate(positions, start=1):
            to_read[copy_name(name, number)] = position
    return to_read


def count_copies(names: Sequence[str]) -> int:
    """Return the number of imputations among the columns that were read."""
    matches = (re.match(r"_(\d+)_", name) for name in names)
    numbers = {int(match.group(1)) for match in matches if match}
    count = 0
    while count + 1 in numbers:
        count += 1
    return count


def stacked(
    columns: Mapping[str, "pd.Series[Any]"],
    available: Mapping[str, "pd.Series[Any]"],
    n_imputations: int,
) -> dict[str, "pd.Series[Any]"]:
    """Return each column's imputations end to end. A column that has none is repeated.

    ``available`` holds all columns that were read, including the copies.
    """
    numbers = range(1, n_imputations + 1)
    copy_names = {copy_name(name, number) for name in available for number in numbers}
    stacks = {}
    for name, column in columns.items():
        if name in copy_names:
            continue
        parts = [available.get(copy_name(name, number), column) for number in numbers]
        stacks[name] = pd.concat(parts, ignore_index=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            stacks[name] = stacks[name].astype("category")
    return stacks
