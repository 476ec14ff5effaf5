"""A design of the atlas whose treatment depends on squares and products of the covariates.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

The arrays here have an unused column 0, so that column j holds the paper's covariate j.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign

_TREATMENT_SLOPES = np.array([0, 0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7, 0, 0, 0])
_OUTCOME_SLOPES = np.array([0, 0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26])
_CORRELATIONS = {(1, 5): 0.2, (2, 6): 0.9, (3, 8): 0.2, (4, 9): 0.9}
_BINARY_COLUMNS = [1, 3, 5, 6, 8, 9]


class Setoguchi(AtlasDgp):
    """Scenario G of Setoguchi et al. (2008), with a continuous outcome that may be curved.

    The ten covariates start as N(0, 1), with four correlated pairs. Six of them are then replaced
    by whether they are positive. x1 to x4 are confounders, x5 to x7 move only the treatment, and
    x8 to x10 move only the outcome. With the slopes a and b above, and q of ``_second_order``::

        logit P(W = 1) = a . x + q(x; a)
        Y = -3.85 + b . x + [curved] q(x; b) + effect W + N(0, 0.5^2)
    """

    name: ClassVar[str] = "setoguchi"

    curved: bool = False

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 11))
        for (i, j), correlation in _CORRELATIONS.items():
            x[:, j] = correlation * x[:, i] + np.sqrt(1 - correlation**2) * x[:, j]
        x[:, _BINARY_COLUMNS] = x[:, _BINARY_COLUMNS] > 0

        log_odds = x @ _TREATMENT_SLOPES + _second_order(x, _TREATMENT_SLOPES, columns=(5, 6, 7))
        treatment = assign(log_odds, rng)
        mean = -3.85 + x @ _OUTCOME_SLOPES
        if self.curved:
            mean += _second_order(x, _OUTCOME_SLOPES, columns=(8, 9, 10))
        noise = rng.normal(0, 0.5, self.n)
        return self.with_continuous_outcome(x[:, 1:], treatment, mean, noise)


def _second_order(x: Floats, slopes: Floats, *, columns: tuple[int, int, int]) -> Floats:
    """Return a weighted sum of three squares and ten products, for each row of ``x``.

    They are of the four confounders and of three further ``columns``, u, v and w. A square has its
    covariate's slope as its coefficient. A product has a fraction of its first factor's slope.
    """
    u, v, w = columns
    squared = [2, 4, w]
    first_factors = [1, 2, 3, 4, u, 1, 2, 3, 4, u]
    second_factors = [3, 4, u, v, w, v, 3, 4, u, v]
    fractions = np.array([0.5, 0.7, 0.5, 0.7, 0.5, 0.5, 0.7, 0.5, 0.5, 0.5])
    squares = x[:, squared] ** 2 @ slopes[squared]
    products = (x[:, first_factors] * x[:, second_factors]) @ (fractions * slopes[first_factors])
    return np.asarray(squares + products)
