"""The columns that each model of an estimator takes: the distance, the score and the correction."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from matchboot.core.arrays import Floats, Ints

Role = Literal["distance", "score", "correction", "learner", "balance"]
"""A learner sees the terms of all three models, and so does the balance table."""


class Terms(NamedTuple):
    """The columns of one model. A category has an indicator for every level."""

    values: Floats  # a row for each unit
    names: tuple[str, ...]
    categories: tuple[str, ...]  # for each column, the term whose level it is, or ""
    may_omit: bool = False  # whether a fit leaves out what it cannot use, rather than fail

    @property
    def coefficients(self) -> int:
        """How many slopes a regression on them has: a category's levels add up to the constant."""
        repeated = {name for name in self.categories if name and self.categories.count(name) > 1}
        return len(self.names) - len(repeated)


class Models(NamedTuple):
    """The terms of every role. They hold only as long as the sample keeps these ``covariates``."""

    covariates: Floats
    terms: Terms
    columns: Mapping[Role, tuple[int, ...]]

    def of(self, role: Role) -> Terms:
        """Return one role's terms."""
        (values, names, categories, may_omit), chosen = self.terms, self.columns[role]
        if chosen == tuple(range(len(names))):
            return self.terms
        names, categories = (tuple(texts[at] for at in chosen) for texts in (names, categories))
        return Terms(values.take(chosen, axis=1), names, categories, may_omit)

    def take(self, rows: Ints, covariates: Floats) -> "Models":
        """Return the models of the sample that has these rows, and these covariates in them."""
        values = covariates if self.terms.values is self.covariates else self.terms.values[rows]
        return Models(covariates, self.terms._replace(values=values), self.columns)
