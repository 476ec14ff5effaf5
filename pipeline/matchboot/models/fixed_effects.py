"""Fixed effects: a free intercept, called a *level*, for each stratum.

The levels are absorbed by centring within strata, which takes a time linear in the number of rows.
"""

from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints

_ROUNDING = 1e-9  # a share below this counts as 0
_MOST_WIDENING = 30.0  # the limit on the ratio that ``widening`` returns


class FixedEffects:
    """The strata of some rows, and a positive weight for each row.

    Attributes
    ----------
    labels : the S strata that occur, as they were given.
    codes : the position of each row's stratum in ``labels``.
    sizes : the number of rows in each stratum.
    shares : each row's share of its stratum's weight.
    degrees : the degrees of freedom within strata, which is the number of rows less S.
    """

    def __init__(self, strata: Ints, weights: Floats | None = None) -> None:
        self.labels, self.codes, self.sizes = np.unique(
            strata, return_inverse=True, return_counts=True
        )
        self.weights = np.ones(len(strata)) if weights is None else weights
        self.shares = self.weights / np.bincount(self.codes, self.weights)[self.codes]
        self.degrees = len(strata) - len(self.labels)
        self._order = self.codes.argsort(kind="stable")
        self._starts = self.sizes.cumsum() - self.sizes

    def means(self, values: Floats) -> Floats:
        """Return each stratum's weighted mean of a vector, or of a matrix's columns."""
        return self.sums((values.T * self.shares).T)

    def sums(self, values: Floats) -> Floats:
        """Return each stratum's plain sum of a vector, or of a matrix's columns."""
        return np.asarray(np.add.reduceat(values[self._order], self._starts, axis=0))

    def centred(self, values: Floats) -> Floats:
        """Return the values less their stratum's mean."""
        return np.asarray(values - self.means(values)[self.codes])

    def cells(self, clusters: Ints | None) -> "FixedEffects":
        """Return the parts into which clusters cut the strata. With none, each row is a part."""
        if clusters is None:
            return FixedEffects(np.arange(len(self.codes)), self.weights)
        return FixedEffects(clusters * len(self.labels) + self.codes, self.weights)

    def noise_sized(self, residuals: Floats, clusters: Ints | None) -> Floats:
        """Enlarge centred residuals by what the centring took from their variance.

        A cell is a stratum's rows in one cluster, or a single row if there are no clusters. Let A
        be the sum of the cell's ``shares``, q the sum of their squares, and Q the sum of squared
        shares in the whole stratum. If all rows have independent noise of variance 1, the cell's
        mean has the variance q / A^2 before centring, and q (1 / A - 1)^2 + Q - q after it. So the
        cell's mean residual is multiplied by sqrt(before / after), which is sqrt(n / (n - 1)) for
        one of n rows of equal weight. A cell that is a whole stratum has the mean 0, and keeps it.
        """
        cells = self.cells(clusters)
        cell_share = np.bincount(cells.codes, self.shares)[cells.codes]
        cell_squares = np.bincount(cells.codes, self.shares**2)[cells.codes]
        all_squares = np.bincount(self.codes, self.shares**2)[self.codes]
        before = cell_squares / cell_share**2
        after = cell_squares * (1 / cell_share - 1) ** 2 + (all_squares - cell_squares)
        factor = _power_or_zero(after / before, -0.5)
        return np.asarray(residuals + (factor - 1) * cells.means(residuals)[cells.codes])


class ArmStrata(NamedTuple):
    """The strata of all units, and the fixed effects of the units ``rows`` of one arm."""

    strata: Ints
    rows: slice
    effects: FixedEffects

    def totals(self, values: Floats) -> Floats:
        """Sum over the units of both arms, in each stratum that has a unit of this arm."""
        return np.asarray(np.bincount(self.strata, values)[self.effects.labels])

    def balanced(self, weights: Floats) -> Floats:
        """Return the weights of a sum of residuals, once the fitted levels are allowed for.

        ``weights`` covers the units of both arms. Only this arm's weights change, so that the total
        is 0 in each stratum that has a unit of this arm. The weights of exact matching already have
        that total, unless the ratios of ``matching/survey.py`` have changed them.
        """
        balanced = weights.copy()
        balanced[self.rows] -= self.effects.shares * self.totals(weights)[self.effects.codes]
        return balanced


def widening(columns: Floats, strata: Ints) -> Floats:
    """Return each column's SD over its SD within the strata, held between 1 and a limit.

    The result is 1 for a column that does not vary within strata.
    """
    effects = FixedEffects(strata)
    within = np.sqrt((effects.centred(columns) ** 2).sum(axis=0) / max(effects.degrees, 1))
    overall = columns.std(axis=0)
    varies = within > _ROUNDING * overall
    ratio = np.divide(overall, within, out=np.ones(len(overall)), where=varies)
    return np.asarray(ratio.clip(1, _MOST_WIDENING))


def missing_indicators(columns: Floats, strata: Ints) -> Floats:
    """Return an indicator column for each stratum, or none if ``columns`` already spans them.

    Two strata get only one indicator. The result is dense, so the strata should be few.
    """
    effects = FixedEffects(strata)
    count = len(effects.labels)
    spread = columns.std(axis=0)
    is_of_strata = (spread > 0) & (effects.centred(columns).std(axis=0) <= _ROUNDING * spread)
    by_stratum = (effects.means(columns) - columns.mean(axis=0))[:, is_of_strata]
    spanned = np.column_stack([np.ones(count), by_stratum / spread[is_of_strata]])
    if np.linalg.matrix_rank(spanned) == count:
        return np.empty((len(strata), 0))
    first = 1 if count == 2 else 0  # two indicators are mirror images
    return np.eye(count)[effects.codes, first:]


def _power_or_zero(values: Floats, power: float) -> Floats:
    return np.asarray(np.where(values > _ROUNDING, np.maximum(values, _ROUNDING) ** power, 0.0))
