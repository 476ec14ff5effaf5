"""The design ``squared-index``.

It is held out: it judges methods, and must never be used to tune one.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp


class SquaredIndex(AtlasDgp):
    """Six covariates of mixed shapes, probit selection, and the square of an index as outcome."""

    name: ClassVar[str] = "squared-index"

    def draw(self, rng: np.random.Generator) -> Sample:
        root = np.linalg.cholesky(np.array([[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]]))
        others = [rng.uniform(-3, 3, self.n), rng.chisquare(1, self.n), rng.random(self.n) < 0.5]
        x = np.column_stack([rng.standard_normal((self.n, 3)) @ root.T, *others])
        treatment = x @ np.array([1, 2, -2, -1, -0.5, 1]) + rng.normal(0, 30**0.5, self.n) > 0
        mean = (x[:, 0] + x[:, 1] + x[:, 4]) ** 2
        return self.continuous(x, treatment, mean, rng.standard_normal(self.n))
