"""A design of the atlas that resembles the evaluation of a small training programme.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Skewed(AtlasDgp):
    """Earnings with many zeros and a long tail, and 4% treated.

    x1 to x4 are N(0, 1), and x5 and x6 indicate that a N(0, 1) exceeds 0.5. With the index
    s = (x1 + x2 + x3 + x4) / 2::

        logit P(W = 1) = -3.6 - 0.8 s + 0.5 x5
        logit P(employed) = 1 + 0.7 s
        Y = [employed] exp(N(8.5 + 0.5 s - 0.2 x5, 1)) + effect W
    """

    name: ClassVar[str] = "skewed"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        x[:, 4:] = x[:, 4:] > 0.5
        x5 = x[:, 4]
        index = x[:, :4].sum(axis=1) / 2
        treatment = assign(-3.6 - 0.8 * index + 0.5 * x5, rng)

        employment_log_odds = 1 + 0.7 * index
        mean_log_wage = 8.5 + 0.5 * index - 0.2 * x5
        is_employed = assign(employment_log_odds, rng)
        earnings = is_employed * rng.lognormal(mean_log_wage)
        mean = probabilities(employment_log_odds) * np.exp(mean_log_wage + 0.5)
        return self.with_continuous_outcome(x, treatment, mean, noise=earnings - mean)
