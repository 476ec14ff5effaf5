"""A design of the atlas in which a few covariates that matter hide among many that do not.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Needles(AtlasDgp):
    """Forty correlated covariates, of which five matter, with little noise.

    The covariates are N(0, 1), and adjacent ones have the correlation 0.5::

        logit P(W = 1) = -0.5 + 0.7 sin(1.5 x4) + 0.6 min(x12, x28) + 0.5 [x20 > 0.5]
        Y = sin(1.5 x4) + min(x12, x28) + [x20 > 0.5] (1 + 0.5 x36) + effect W + N(0, 0.3^2)
    """

    name: ClassVar[str] = "needles"

    def draw(self, rng: np.random.Generator) -> Sample:
        z = rng.standard_normal((self.n, 41))
        x = (z[:, 1:] + z[:, :-1]) / np.sqrt(2)
        wave = np.sin(1.5 * x[:, 3])
        corner = np.minimum(x[:, 11], x[:, 27])
        step = x[:, 19] > 0.5
        treatment = assign(-0.5 + 0.7 * wave + 0.6 * corner + 0.5 * step, rng)
        mean = wave + corner + step * (1 + 0.5 * x[:, 35])
        noise = 0.3 * rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
