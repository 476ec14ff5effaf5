"""The columns that each model of an estimator takes: the distance, the score and the correction."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from matchboot.core.arrays import Floats, Ints

Role = Literal["distance", "score", "correction", "learner", "balance"]
"""What some columns are for.

The first three are the distance that matching uses, the propensity score, and the regression that
corrects the bias. "learner" is for flexible models, such as the learned one, and "balance"
is for the balance table. Each of those two gets the terms of all the first three.
"""


class Terms(NamedTuple):
    """The columns of one model.

    A category has an indicator for every level. But a category with two levels has only one
    indicator, except in the role "balance".
    """

    values: Floats  # a row for each unit
    names: tuple[str, ...]
    categories: tuple[str, ...]  # for each column, the term whose level it is, or ""
    may_omit: bool = False  # whether a fit leaves out what it cannot use, rather than fail

    @property
    def coefficients(self) -> int:
        """The number of slopes in a regression on these columns.

        A categorical term has one slope fewer than it has columns, since those add up to 1.
        """
        repeated = {name for name in self.categories if name and self.categories.count(name) > 1}
        return len(self.names) - len(repeated)


class Models(NamedTuple):
    """The terms of every role, for a sample that was read from a data file.

    They are valid only while the sample's covariates are this very array. If a user's code replaces
    the covariates, every model falls back to the new ones.
    """

    covariates: Floats
    terms: Terms  # the columns of all roles
    columns: Mapping[Role, tuple[int, ...]]  # each role's positions among those

    def of(self, role: Role) -> Terms:
        """Return one role's terms."""
        positions = self.columns[role]
        if positions == tuple(range(len(self.terms.names))):
            return self.terms
        return self.terms._replace(
            values=self.terms.values.take(positions, axis=1),
            names=tuple(self.terms.names[position] for position in positions),
            categories=tuple(self.terms.categories[position] for position in positions),
        )

    def take(self, rows: Ints, covariates: Floats) -> "Models":
        """Return the models of the sample that has these rows, and these covariates in them."""
        values = covariates if self.terms.values is self.covariates else self.terms.values[rows]
        return Models(covariates, self.terms._replace(values=values), self.columns)
