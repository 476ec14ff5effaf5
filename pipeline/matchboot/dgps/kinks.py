"""A design of the atlas whose outcome bends along sums of covariates, and not along single ones.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Kinks(AtlasDgp):
    """Ten covariates, kinks along oblique directions, unequal t noise and a varying effect.

    The covariates are N(0, 1), and any two of x1 to x9 have the correlation 0.36. With the level
    s = (x1 + x2 + x3 + x4) / 2.9 and the contrast c = (x5 - x6 + x7) / 1.5::

        logit P(W = 1) = -1.2 + 0.6 s + 0.7 |c|
        Y = 1.5 max(s, 0) + |c| + (effect + 0.5 x10) W + (0.8 + 0.3 tanh(s)) t(5)

    x10 is independent of the treatment, so the ATT, ATC and ATE all equal ``effect``.
    """

    name: ClassVar[str] = "kinks"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 10))
        common_factor = rng.standard_normal((self.n, 1))
        x[:, :9] = 0.8 * x[:, :9] + 0.6 * common_factor
        x5, x6, x7, _, _, x10 = x[:, 4:].T
        level = x[:, :4].sum(axis=1) / 2.9
        contrast = (x5 - x6 + x7) / 1.5
        treatment = assign(-1.2 + 0.6 * level + 0.7 * np.abs(contrast), rng)

        untreated_mean = 1.5 * np.maximum(level, 0) + np.abs(contrast)
        treated_mean = untreated_mean + self.effect + 0.5 * x10
        noise = (0.8 + 0.3 * np.tanh(level)) * rng.standard_t(5, self.n)
        outcome = np.where(treatment, treated_mean, untreated_mean) + noise
        means = np.column_stack([untreated_mean, treated_mean])
        return Sample(outcome, treatment, x, truth=self.effect, means=means)
