"""Naming the levels of a categorical column, and finding the level that a user means.

A level is one category. A row's code is the position of its level, or -1 if it is missing.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from matchboot.core.arrays import Ints
from matchboot.core.errors import listing
from matchboot.core.text import encodable
from matchboot.core.variables import Categories
from matchboot.data.cells import Texts, folded

YES_NO = [("0", "1"), ("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y")]
"""The pairs of levels that evidently mean 0 and 1. Each pair is in sorted order."""


def number_as_level(number: float) -> str:
    """Write a number briefly, but with enough digits to tell it from any other."""
    text = f"{number + 0.0:.15g}"  # adding 0 turns -0 into 0
    return text if float(text) == number else repr(float(number))


def sorted_levels(codes: Ints, names: Sequence[str]) -> Categories:
    """Return the levels in the order of their names. Equal names become one level."""
    positions, levels = pd.factorize(np.array(names, dtype=object), sort=True)
    return Categories(np.append(positions, -1)[codes], list(levels))


def labelled_levels(
    codes: Ints, numbers: Iterable[float], labels: Mapping[float, str]
) -> Categories:
    """Name each number by its label, and sort by name. Numbers that share a label stay apart.

    ``codes`` gives each row's position in ``numbers``, which are the column's distinct values.
    """
    spellings = [labels.get(number, "").strip() or number_as_level(number) for number in numbers]
    names = lower_unless_ambiguous([text.lower() for text in spellings], spellings)
    counts = Counter(names)
    distinct_names = [
        name if counts[name] == 1 else f"{name} ({number_as_level(number)})"
        for name, number in zip(names, numbers, strict=True)
    ]
    return sorted_levels(codes, distinct_names)


def lower_unless_ambiguous(lower: list[str], spelled: list[str]) -> list[str]:
    """Return each text's lower-case form, or its spelling if another spelling shares that form.

    For example, "Male", "US" and "us" give "male", "US" and "us".
    """
    pairs = list(zip(lower, spelled, strict=True))
    n_spellings = Counter(form for form, _ in set(pairs))
    return [form if n_spellings[form] == 1 else spelling for form, spelling in pairs]


def shared_spellings(texts: Texts, codes: Ints, separator: str) -> str:
    """List, for a message, the different spellings whose rows have the same code."""
    spellings = defaultdict(list)
    pairs = np.unique(np.column_stack([codes, texts.codes])[codes >= 0], axis=0)
    for code, position in pairs.tolist():
        spellings[code].append(repr(texts.spelled[position].as_py()))
    groups = [separator.join(group) for group in spellings.values() if len(group) > 1]
    return listing(groups, most=5)


def find_level(namings: Sequence[list[str]], value: object) -> int | None:
    """Return the position of the level that a user means by a value, or None.

    A naming is a list with a name for every level, such as their numbers or their labels. An exact
    name wins. Otherwise case and spacing are ignored, if only one level then fits.
    """
    for names, text in product(namings, _ways_to_write(value)):
        if text in names:
            return names.index(text)
    for names, text in product(namings, _ways_to_write(folded(encodable(str(value))))):
        levels = [level for level, name in enumerate(names) if folded(name) == text]
        if len(levels) == 1:
            return levels[0]
    return None


def _ways_to_write(value: object) -> list[str]:
    """Return the names that a value may stand for. So 1.0 finds the level "1", or "true"."""
    as_typed = str(value).strip()
    text = as_typed.lower()
    ways = [as_typed, text]
    if text in ("true", "false"):
        ways.append("1" if text == "true" else "0")
    elif re.fullmatch(r"-?\d*\.?\d+", text):
        number = float(text)
        ways.append(number_as_level(number))
        ways.append({0.0: "false", 1.0: "true"}.get(number, ""))
    return ways
