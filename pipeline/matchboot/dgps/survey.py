"""A design with survey weights, on which an estimate that ignores them is biased."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Survey(AtlasDgp):
    """Half the sample is from a fifth of the population, in which the effect is larger by 2.

    There are three N(0, 1) covariates. A hidden g is 1 for the oversampled fifth, and else 0::

        logit P(W = 1) = -0.8 + 0.4 sum(x)
        Y = sum(x) + (effect + 2 (g - 0.2)) W + N(0, 1)
        survey weight = (1 if g = 1, else 4) U(0.5, 1.5)
    """

    name: ClassVar[str] = "survey"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 3))
        is_oversampled = rng.random(self.n) < 0.5
        treatment = assign(-0.8 + 0.4 * x.sum(axis=1), rng)
        weights = np.where(is_oversampled, 1, 4) * rng.uniform(0.5, 1.5, self.n)

        mean = x.sum(axis=1)
        effects = self.effect + 2 * (is_oversampled - 0.2)
        outcome = mean + effects * treatment + rng.standard_normal(self.n)
        means = np.column_stack([mean, mean + effects])
        return Sample(outcome, treatment, x, truth=self.effect, means=means, weights=weights)
