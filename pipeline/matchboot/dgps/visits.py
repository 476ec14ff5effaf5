"""A design of the atlas that resembles counts of visits to a doctor.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Visits(AtlasDgp):
    """Overdispersed counts with many zeros, on counts and skewed covariates.

    The covariates are the number of earlier visits, income, and six indicators d. A hidden need
    raises the earlier visits and lowers the income::

        s = log(1 + earlier visits) + 0.7 d1 d3 - 0.3 log(income)
        logit P(W = 1) = -1.9 + 0.9 s
        logit P(seeks care) = s - 0.3
        Y = [seeks care] Poisson(exp(0.7 s + 0.5 d4) Gamma(shape 3, mean 1)) + effect W
    """

    name: ClassVar[str] = "visits"

    def draw(self, rng: np.random.Generator) -> Sample:
        need = rng.standard_normal(self.n)
        earlier_visits = rng.poisson(np.exp(0.4 + 0.6 * need))
        income = rng.lognormal(-0.2 * need, 0.6)
        indicators = rng.random((self.n, 6)) < np.array([0.5, 0.3, 0.2, 0.1, 0.1, 0.05])
        d1, _, d3, d4, _, _ = indicators.T
        x = np.column_stack([earlier_visits, income, indicators])

        index = np.log1p(earlier_visits) + 0.7 * d3 * d1 - 0.3 * np.log(income)
        treatment = assign(-1.9 + 0.9 * index, rng)

        care_probability = probabilities(index - 0.3)
        seeks_care = rng.random(self.n) < care_probability
        rate = np.exp(0.7 * index + 0.5 * d4)
        overdispersion = rng.gamma(shape=3, scale=1 / 3, size=self.n)
        visits = seeks_care * rng.poisson(rate * overdispersion)
        mean = care_probability * rate
        return self.with_continuous_outcome(x, treatment, mean, noise=visits - mean)
