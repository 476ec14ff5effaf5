"""A design of the atlas that resembles medical costs, whose noise grows with their mean.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Costs(AtlasDgp):
    """Twenty skewed covariates, of which four multiply into a skewed outcome.

    With independent N(0, 1) variables z, the covariates are x = exp(0.7 z), and::

        logit P(W = 1) = -1 + 0.6 z1 + 0.5 z2 - 0.4 z3 + 0.3 z5
        Y = exp(0.5 z1 + 0.4 z2 - 0.3 z3 + 0.3 z4) Gamma(shape 4, mean 1) + effect W
    """

    name: ClassVar[str] = "costs"

    def draw(self, rng: np.random.Generator) -> Sample:
        z = rng.standard_normal((self.n, 20))
        z1, z2, z3, z4, z5 = z[:, :5].T
        x = np.exp(0.7 * z)
        treatment = assign(-1 + 0.6 * z1 + 0.5 * z2 - 0.4 * z3 + 0.3 * z5, rng)
        mean = np.exp(0.5 * z1 + 0.4 * z2 - 0.3 * z3 + 0.3 * z4)
        noise = mean * (rng.gamma(shape=4, scale=0.25, size=self.n) - 1)
        return self.with_continuous_outcome(x, treatment, mean, noise)
