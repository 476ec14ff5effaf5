"""The design ``visits``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Visits(AtlasDgp):
    """Overdispersed counts with many zeros, on counts and skewed covariates."""

    name: ClassVar[str] = "visits"

    def draw(self, rng: np.random.Generator) -> Sample:
        need = rng.standard_normal(self.n)
        earlier, income = rng.poisson(np.exp(0.4 + 0.6 * need)), rng.lognormal(-0.2 * need, 0.6)
        flags = rng.random((self.n, 6)) < np.array([0.5, 0.3, 0.2, 0.1, 0.1, 0.05])
        use = np.log1p(earlier) + 0.7 * flags[:, 2] * flags[:, 0] - 0.3 * np.log(income)
        treatment, chance = assign(-1.9 + 0.9 * use, rng), probabilities(use - 0.3)
        rate = np.exp(0.7 * use + 0.5 * flags[:, 3])
        counts = (rng.random(self.n) < chance) * rng.poisson(rate * rng.gamma(3, 1 / 3, self.n))
        x = np.column_stack([earlier, income, flags])
        return self.continuous(x, treatment, chance * rate, counts - chance * rate)
