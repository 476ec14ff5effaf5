"""From variables, which are numbers or categories, to the columns of the models.

A variable holds the values of one term of a model. ``core/terms.py`` defines the models' roles.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import InputError
from matchboot.core.terms import Models, Role, Terms

# This many rows are copied together, so that they stay in the processor's cache.
_ROWS_AT_ONCE = 8_192


class Categories(NamedTuple):
    """A categorical variable. A row's code is its level's position, or -1 if it is missing."""

    codes: Ints
    levels: list[str]

    def indicator(self, level: int) -> Floats:
        """Return 1 at a level, 0 at the others, and NaN where it is missing."""
        values: Floats = (self.codes == level).astype(np.float64)
        values[self.codes < 0] = np.nan
        return values

    def take(self, rows: Bools) -> "Categories":
        """Return some rows, none of them missing, with only the levels that occur in them."""
        codes = self.codes[rows]
        occurs = np.bincount(codes, minlength=len(self.levels)) > 0
        levels = [level for level, kept in zip(self.levels, occurs, strict=True) if kept]
        if not occurs.all():
            new_code_of = np.cumsum(occurs) - 1
            codes = new_code_of[codes]
        return Categories(codes, levels)


class ByLevel(NamedTuple):
    """The interaction of a number with a categorical variable: a slope for each level."""

    numbers: Floats
    categories: Categories


Column = Floats | Categories
Variable = Column | ByLevel


class _TermColumns(NamedTuple):
    """The columns that one term gives."""

    columns: dict[str, Floats | Bools]  # by name, in the order in which they are shown
    for_built_ins: list[str]  # in an order that does not depend on the levels' names
    for_users_code: list[str]  # without the first level of a categorical term
    is_categorical: bool


class ModelColumns(NamedTuple):
    """The fields of a ``Sample`` that follow from the terms of its models."""

    covariates: Floats  # for users' code, so each categorical term lacks its first level
    names: tuple[str, ...]
    models: Models  # for the built-in estimators


def model_columns(
    variables: Mapping[str, Variable],
    roles: Mapping[Role, Sequence[str]],
    outcome: Floats,
) -> ModelColumns:
    """Make the columns of the distance, the score and the correction.

    ``roles`` names the terms of each model, and ``variables`` has the values of each term.
    ``outcome`` serves only to count the rows, and to order levels that are equally frequent.
    """
    n_rows = len(outcome)
    term_names = list(dict.fromkeys(name for names in roles.values() for name in names))
    _check_size([variables[name] for name in term_names], n_rows)
    terms = {name: _columns_of_term(name, variables[name], outcome) for name in term_names}

    columns = {}
    category_of = {}
    for term_name, term in terms.items():
        for column_name, values in term.columns.items():
            columns[column_name] = values
            category_of[column_name] = term_name if term.is_categorical else ""
    matrix = _as_matrix(list(columns.values()), n_rows)
    all_terms = Terms(matrix, tuple(columns), tuple(category_of.values()), may_omit=True)

    position_of = {name: position for position, name in enumerate(columns)}
    positions: dict[Role, tuple[int, ...]] = {"balance": tuple(position_of.values())}
    for role, names in {**roles, "learner": term_names}.items():
        column_names = [column for name in names for column in terms[name].for_built_ins]
        positions[role] = tuple(position_of[column] for column in column_names)

    users_names = tuple(
        column for name in roles["distance"] for column in terms[name].for_users_code
    )
    covariates = matrix
    if users_names != tuple(columns):
        covariates = _as_matrix([columns[name] for name in users_names], n_rows)
    return ModelColumns(covariates, users_names, Models(covariates, all_terms, positions))


def _as_matrix(columns: Sequence[Floats | Bools], n_rows: int) -> Floats:
    """Put columns side by side, in a matrix that is stored row by row."""
    matrix = np.empty((n_rows, len(columns)))
    if columns:
        for start in range(0, n_rows, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            np.stack([column[rows] for column in columns], axis=1, out=matrix[rows])
    return matrix


def _check_size(variables: Sequence[Variable], n_rows: int) -> None:
    n_covariates = 0
    for variable in variables:
        if isinstance(variable, Categories):
            n_covariates += len(variable.levels) - 1
        elif isinstance(variable, ByLevel):
            n_covariates += len(variable.categories.levels)
        else:
            n_covariates += 1
    if n_covariates > limits.COVARIATES or n_rows * n_covariates > limits.VALUES:
        raise InputError(
            f"with indicators there are {n_covariates:,} covariates in {n_rows:,} rows. The limits "
            f"are {limits.COVARIATES} covariates and {limits.VALUES:,} values. Use fewer, or fewer "
            "categories."
        )


def _columns_of_term(name: str, variable: Variable, outcome: Floats) -> _TermColumns:
    if isinstance(variable, ByLevel):
        return _slopes_by_level(name, variable, outcome)
    if not isinstance(variable, Categories):
        return _TermColumns({name: variable}, [name], [name], is_categorical=False)
    if len(variable.levels) == 1:  # It is a constant.
        return _TermColumns({name: variable.codes == 0}, [name], [name], is_categorical=False)
    return _indicators(name, variable, outcome)


def _slopes_by_level(name: str, variable: ByLevel, outcome: Floats) -> _TermColumns:
    codes, levels = variable.categories
    names = [f"{name}={level}" for level in levels]
    columns: dict[str, Floats | Bools] = {
        column_name: variable.numbers * (codes == code) for code, column_name in enumerate(names)
    }
    by_frequency = [names[code] for code in _codes_by_frequency(codes, outcome)]
    return _TermColumns(columns, by_frequency, list(columns), is_categorical=True)


def _indicators(name: str, variable: Categories, outcome: Floats) -> _TermColumns:
    codes, levels = variable
    names = [f"{name}={level}" for level in levels]
    columns: dict[str, Floats | Bools] = {
        column_name: codes == code for code, column_name in enumerate(names)
    }
    order = [0, 1] if levels == ["false", "true"] else _codes_by_frequency(codes, outcome)
    if len(levels) == 2:  # The two indicators are mirror images, so the second stands for both.
        order = order[1:]
    return _TermColumns(columns, [names[code] for code in order], names[1:], is_categorical=True)


def _codes_by_frequency(codes: Ints, outcome: Floats) -> list[int]:
    """Order the levels from the most frequent down, so that no result depends on their names.

    Equally frequent levels are ordered by the sum of their outcomes' ranks, and then by first row.
    """
    counts = np.bincount(codes)
    if len(set(counts)) == len(counts):
        return list(np.argsort(-counts).tolist())
    _, first_rows = np.unique(codes, return_index=True)
    # Ranks are whole numbers, so their sum does not depend on the order of the rows.
    _, ranks = np.unique(outcome, return_inverse=True)
    rank_sums = np.bincount(codes, ranks)
    return list(np.lexsort((first_rows, rank_sums, -counts)).tolist())
