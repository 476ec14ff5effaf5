"""Terms of a model: a column, ``a^2``, ``log(a)``, ``C(a)``, or a product of those, ``a:b``.

They are read by a grammar, and never run as code.
"""

import re
from collections.abc import Callable, Container
from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import InputError
from matchboot.core.variables import ByLevel, Categories, Column, Variable

GRAMMAR = "A term is a column, a:b, a^2, log(a) or C(a)."
_POWER = re.compile(r"(.+?)\s*\^\s*([1-9])")
_CALL = re.compile(r"(log|C)\s*\(\s*(.+?)\s*\)")


class Factor(NamedTuple):
    """One column's part in a term."""

    column: str
    function: Literal["", "log", "C"] = ""
    power: int = 1


class NoValue(InputError):
    """A term has no value in one row."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text)
        self.row = row


def factors(term: str, columns: Container[str]) -> list[Factor]:
    """Split a term. Any part that is the name of a column is that column."""
    if term in columns:
        return [Factor(term)]
    return [_factor(part.strip(), columns) for part in term.split(":")]


def _factor(text: str, columns: Container[str]) -> Factor:
    power = 1
    if text not in columns and (found := _POWER.fullmatch(text)):
        text, power = found[1], int(found[2])
    if text not in columns and (found := _CALL.fullmatch(text)):
        return Factor(found[2], "log" if found[1] == "log" else "C", power)
    return Factor(text, "", power)


def evaluate(term: str, parts: list[Factor], variable: Callable[[Factor], Column]) -> Variable:
    """Multiply a term's factors. Categories multiply into their combinations."""
    numbers: Floats | None = None
    levels: Categories | None = None
    for part in parts:
        found = variable(part)
        if isinstance(found, Categories):
            if part.function == "log" or part.power > 1:
                raise InputError(
                    f"{term}: {part.column} is categorical, so it has no log or power."
                )
            levels = found if levels is None else _crossed(levels, found)
            continue
        if part.function == "log":
            if found.min() <= 0:
                row = int(np.argmax(found <= 0))
                raise NoValue(
                    f"{term} has no value where {part.column} is {found[row]:g}. Add a column such "
                    f"as log(1 + {part.column}) to the data.",
                    row,
                )
            found = np.log(found)
        with np.errstate(over="ignore", invalid="ignore"):
            found = found if part.power == 1 else found**part.power
            numbers = found if numbers is None else numbers * found
    if numbers is None:
        assert levels is not None
        return levels
    if parts[0] != Factor(term) and not (np.abs(numbers) <= 1e100).all():
        raise InputError(f"{term} is beyond 1e100. Rescale its columns.")
    return numbers if levels is None else ByLevel(numbers, levels)


def _crossed(one: Categories, other: Categories) -> Categories:
    width = len(other.levels)
    pairs, codes = np.unique(one.codes * width + other.codes, return_inverse=True)
    names = [f"{one.levels[pair // width]}:{other.levels[pair % width]}" for pair in pairs]
    return Categories(codes, names)
