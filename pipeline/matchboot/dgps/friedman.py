"""A design of the atlas in which the treatment follows the curved mean of the outcome.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Friedman(AtlasDgp):
    """The regression surface of Friedman (1991), with noisier treated and a varying effect.

    With ten independent U(0, 1) covariates::

        m = 10 sin(pi x1 x2) + 20 (x3 - 0.5)^2 + 10 x4 + 5 x5
        logit P(W = 1) = -0.9 + 0.22 (m - 14.4)
        Y = m + (effect + 4 cos(2 pi x10)) W + (1 + 1.5 W) N(0, 1)

    x10 is independent of the treatment, so the ATT, ATC and ATE all equal ``effect``.
    """

    name: ClassVar[str] = "friedman"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.random((self.n, 10))
        x1, x2, x3, x4, x5 = x[:, :5].T
        x10 = x[:, 9]
        untreated_mean = 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2
        untreated_mean += 10 * x4 + 5 * x5
        treated_mean = untreated_mean + self.effect + 4 * np.cos(2 * np.pi * x10)

        treatment = assign(-0.9 + 0.22 * (untreated_mean - 14.4), rng)
        noise = np.where(treatment, 2.5, 1) * rng.standard_normal(self.n)
        outcome = np.where(treatment, treated_mean, untreated_mean) + noise
        means = np.column_stack([untreated_mean, treated_mean])
        return Sample(outcome, treatment, x, truth=self.effect, means=means)
