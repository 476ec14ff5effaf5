"""A design of the atlas with a skewed covariate inside a squared outcome.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp

_COVARIANCE = np.array([[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]])  # of x1 to x3


class SquaredIndex(AtlasDgp):
    """Six covariates of mixed shapes, probit selection, and the square of an index as outcome.

    x1 to x3 are correlated normals, x4 is U(-3, 3), x5 is chi-squared on one degree of freedom,
    and x6 is 1 with the probability 0.5::

        W = [x1 + 2 x2 - 2 x3 - x4 - 0.5 x5 + x6 + N(0, 30) > 0]
        Y = (x1 + x2 + x5)^2 + effect W + N(0, 1)
    """

    name: ClassVar[str] = "squared-index"

    def draw(self, rng: np.random.Generator) -> Sample:
        x4 = rng.uniform(-3, 3, self.n)
        x5 = rng.chisquare(1, self.n)
        x6 = rng.random(self.n) < 0.5
        normals = rng.standard_normal((self.n, 3)) @ np.linalg.cholesky(_COVARIANCE).T
        x1, x2, _ = normals.T
        x = np.column_stack([normals, x4, x5, x6])

        latent = x @ np.array([1, 2, -2, -1, -0.5, 1]) + rng.normal(0, 30**0.5, self.n)
        treatment = latent > 0
        mean = (x1 + x2 + x5) ** 2
        noise = rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
