"""From variables, which are numbers or categories, to the columns of the models."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import InputError
from matchboot.core.terms import Models, Role, Terms

_ROWS_AT_ONCE = 8_192  # so that they stay in the cache


class Categories(NamedTuple):
    """A variable as levels: each row's level, or -1 where it is missing."""

    codes: Ints
    levels: list[str]

    def indicator(self, level: int) -> Floats:
        """Return 1 at a level, 0 at the others, and NaN where it is missing."""
        values: Floats = (self.codes == level).astype(np.float64)
        values[self.codes < 0] = np.nan
        return values

    def take(self, rows: Bools) -> "Categories":
        """Return some complete rows, with the levels that occur in them."""
        codes = self.codes[rows]
        occurs = np.bincount(codes, minlength=len(self.levels)) > 0
        levels = [level for level, kept in zip(self.levels, occurs, strict=True) if kept]
        return Categories(codes if occurs.all() else (np.cumsum(occurs) - 1)[codes], levels)


class ByLevel(NamedTuple):
    """A number times each level's indicator."""

    numbers: Floats
    categories: Categories


Column = Floats | Categories
Variable = Column | ByLevel


class _Term(NamedTuple):
    """A term's columns by name, in the order in which they are shown."""

    columns: dict[str, Floats | Bools]
    fitted: list[str]  # those that the built-in models take, in an order that no name decides
    contrasts: list[str]  # all but the first level
    is_categorical: bool


class ModelColumns(NamedTuple):
    """The covariates for users' code, each category less its first level; and the models."""

    covariates: Floats
    names: tuple[str, ...]
    models: Models


def model_columns(
    variables: Mapping[str, Variable],
    roles: Mapping[Role, Sequence[str]],
    outcome: Floats,
) -> ModelColumns:
    """Make the columns of the distance, the score and the correction from their terms."""
    wanted = dict.fromkeys(name for names in roles.values() for name in names)
    _check_size([variables[name] for name in wanted], len(outcome))
    terms = {name: _term(name, variables[name], outcome) for name in wanted}
    columns = {key: values for term in terms.values() for key, values in term.columns.items()}
    place = {name: at for at, name in enumerate(columns)}
    chosen: dict[Role, tuple[int, ...]] = {"balance": tuple(place.values())}
    for role, names in {**roles, "learner": list(wanted)}.items():
        chosen[role] = tuple(place[key] for name in names for key in terms[name].fitted)
    matrix = partial(_side_by_side, rows=len(outcome))
    values = matrix(list(columns.values()))
    shown = tuple(key for name in roles["distance"] for key in terms[name].contrasts)
    covariates = values if shown == tuple(columns) else matrix([columns[key] for key in shown])
    sources = {key: name * t.is_categorical for name, t in terms.items() for key in t.columns}
    everything = Terms(values, tuple(columns), tuple(sources.values()), may_omit=True)
    return ModelColumns(covariates, shown, Models(covariates, everything, chosen))


def _side_by_side(columns: Sequence[Floats | Bools], rows: int) -> Floats:
    values = np.empty((rows, len(columns)))
    for first in range(0, rows if columns else 0, _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        np.stack([column[some] for column in columns], axis=1, out=values[some])
    return values


def _check_size(variables: Sequence[Variable], rows: int) -> None:
    count = sum(len(v.levels) - 1 for v in variables if isinstance(v, Categories))
    count += sum(len(v.categories.levels) for v in variables if isinstance(v, ByLevel))
    count += sum(isinstance(v, np.ndarray) for v in variables)
    if count > limits.COVARIATES or rows * count > limits.VALUES:
        raise InputError(
            f"with indicators there are {count:,} covariates in {rows:,} rows. The limits are "
            f"{limits.COVARIATES} covariates and {limits.VALUES:,} values. Use fewer, or fewer "
            "categories."
        )


def _term(name: str, variable: Variable, outcome: Floats) -> _Term:
    if isinstance(variable, ByLevel):
        numbers, (codes, levels) = variable
        slopes: dict[str, Floats | Bools] = {
            f"{name}={level}": numbers * (codes == code) for code, level in enumerate(levels)
        }
        fitted = [list(slopes)[code] for code in _by_size(codes, outcome)]
        return _Term(slopes, fitted, list(slopes), is_categorical=True)
    if not isinstance(variable, Categories):
        return _Term({name: variable}, [name], [name], is_categorical=False)
    codes, levels = variable
    if len(levels) == 1:
        return _Term({name: codes == 0}, [name], [name], is_categorical=False)
    names = [f"{name}={level}" for level in levels]
    order = [0, 1] if levels == ["false", "true"] else _by_size(codes, outcome)
    # The indicators of two levels are mirror images. One stands for both, as in a 0/1 column.
    fitted = [names[code] for code in order[len(levels) == 2 :]]
    columns: dict[str, Floats | Bools] = {key: codes == code for code, key in enumerate(names)}
    return _Term(columns, fitted, names[1:], is_categorical=True)


def _by_size(codes: Ints, outcome: Floats) -> list[int]:
    """Order the levels from the most frequent down; equal ones by their outcomes, then by row."""
    sizes = np.bincount(codes)
    if len(set(sizes)) == len(sizes):
        return list(np.argsort(-sizes).tolist())
    first = np.unique(codes, return_index=True)[1]
    ranks = np.unique(outcome, return_inverse=True)[1]  # whole numbers add up alike in any order
    return list(np.lexsort((first, np.bincount(codes, ranks), -sizes)).tolist())
