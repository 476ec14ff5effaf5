"""The terms of the distance, the score model and the correction, evaluated on a sample's rows.

A sample from a data file omits collinear columns, whereas a simulated sample fails on them, as
its stored rows did. ``core.variables.model_columns`` marks the terms for that.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.centring import CENTRED, regression_terms
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, listing
from matchboot.core.formula import Factor, NoValue, evaluate
from matchboot.core.terms import Role
from matchboot.core.variables import (
    ByLevel,
    Categories,
    Column,
    ModelColumns,
    Variable,
    model_columns,
)
from matchboot.data.columns import Columns, CovariateKey, key_of, rows_of


class SampleTerms:
    """The covariates and the models' terms in the rows that ``keep`` marks.

    In a part of the data, such as a subgroup, a term that is constant is left out.

    ``numeric`` and ``category_codes`` hold the covariates themselves, by the names of their
    columns, before any function or product is applied.
    """

    def __init__(self, columns: Columns, keep: Bools, *, is_part: bool) -> None:
        self._columns = columns
        self._keep = keep
        self._covariates = {key: _take(column, keep) for key, column in columns.covariates.items()}
        self._variables = {term: self._evaluate(term) for term in columns.factors}
        self._covariates_as_written = {
            key: self._as_written(key.name, column) for key, column in self._covariates.items()
        }
        self.numeric: dict[str, Floats] = {}
        self.category_codes: dict[str, Ints] = {}
        for key, column in self._covariates.items():
            if isinstance(column, Categories):
                self.category_codes[key.name] = column.codes
            else:
                self.numeric[key.name] = column
        self.notes = list(_level_counts(self._covariates_as_written))
        self._models: dict[Role, list[str]] = dict(columns.models)
        if is_part:
            self._leave_out_constant_terms()
        self._centre_powers()

    @property
    def as_written(self) -> dict[str, Column]:
        """The covariates by their names, with each level as the data write it."""
        return {key.name: column for key, column in self._covariates_as_written.items()}

    @property
    def has_centred_powers(self) -> bool:
        """Whether a regression has a term that was centred."""
        return any(term.endswith(CENTRED) for term in self._variables)

    def model_columns(self, outcome: Floats) -> ModelColumns:
        """Return the models' columns. Their terms name each level as the data write it."""
        try:
            covariates, names, models = model_columns(self._variables, self._models, outcome)
        except InputError as error:
            raise InputError(f"{self._columns.table.source}: {error}") from None
        written_names = self._names_as_written()
        term_names = tuple(written_names.get(name, name) for name in models.terms.names)
        models = models._replace(terms=models.terms._replace(names=term_names))
        return ModelColumns(covariates, names, models)

    def _covariate(self, factor: Factor) -> Column:
        return self._covariates[key_of(factor)]

    def _covariate_as_written(self, factor: Factor) -> Column:
        return self._covariates_as_written[key_of(factor)]

    def _evaluate(self, term: str) -> Variable:
        try:
            return evaluate(term, self._columns.factors[term], self._covariate)
        except NoValue as error:
            table = self._columns.table
            place = table.places[self._keep][error.row]
            raise InputError(f"{table.source}, {table.unit} {place}: {error}") from None

    def _leave_out_constant_terms(self) -> None:
        """Take the constant terms out of each model, unless that would leave it with none."""
        constant = [term for term, variable in self._variables.items() if _is_constant(variable)]
        if not constant:
            return
        text = f"Left out, as constant in these rows: {listing(constant)}."
        self.notes.append(note("constant-covariates", text))
        for role, terms in self._models.items():
            varying = [term for term in terms if term not in constant]
            self._models[role] = varying or terms

    def _centre_powers(self) -> None:
        """In the score and the correction, centre the terms that ``core.centring`` picks out."""
        for role in ("score", "correction"):
            factors = {term: self._columns.factors[term] for term in self._models[role]}
            variables = regression_terms(factors, self._variables, self._covariate)
            self._variables = self._variables | variables
            self._models[role] = list(variables)

    def _as_written(self, name: str, column: Column) -> Column:
        """Give a category's levels the letter case that they have in the data."""
        if not isinstance(column, Categories):
            return column
        rows = np.flatnonzero(self._keep)
        levels = list(column.levels)
        for code, level in enumerate(column.levels):
            if level == level.upper():  # it has no lower-case letter to restore
                continue
            first_row = int(rows[np.argmax(column.codes == code)])
            written = self._columns.values.level_name(name, first_row)
            if written.lower() == level:
                levels[code] = written
        return Categories(column.codes, levels)

    def _names_as_written(self) -> dict[str, str]:
        """Map the name of each level's column, such as "sex=m", to that name in the data's case."""
        names = {}
        for term, factors in self._columns.factors.items():
            levels = _levels_of(self._variables[term])
            if not levels:
                continue
            written_levels = _levels_of(evaluate(term, factors, self._covariate_as_written))
            for level, written in zip(levels, written_levels, strict=True):
                names[f"{term}={level}"] = f"{term}={written}"
        return names


def _take(column: Column, rows: Bools) -> Column:
    return column.take(rows) if isinstance(column, Categories) else rows_of(column, rows)


def _levels_of(variable: Variable) -> list[str]:
    """Return the levels of a variable. A plain number has none."""
    if isinstance(variable, ByLevel):
        return variable.categories.levels
    if isinstance(variable, Categories):
        return variable.levels
    return []


def _is_constant(variable: Variable) -> bool:
    if isinstance(variable, Categories):
        return len(variable.levels) == 1
    return isinstance(variable, np.ndarray) and not np.ptp(variable)


def _level_counts(covariates: Mapping[CovariateKey, Column]) -> Iterator[Diagnostic]:
    """Yield a note of each category's levels with their counts. A typo shows as a rare level."""
    by_name = {key.name: column for key, column in covariates.items()}
    for name, column in by_name.items():
        if isinstance(column, Categories):
            counts = zip(column.levels, np.bincount(column.codes), strict=True)
            sizes = listing((f"{level} ({n:,})" for level, n in counts), most=limits.CATEGORIES)
            yield note("categorical", f"{name} is categorical: {sizes}.", subject=name)
