"""The design ``skewed``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Skewed(AtlasDgp):
    """Earnings with many zeros and a long tail, and 4% treated."""

    name: ClassVar[str] = "skewed"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        x[:, 4:] = x[:, 4:] > 0.5
        total = x[:, :4].sum(axis=1) / 2
        treatment = assign(-3.6 - 0.8 * total + 0.5 * x[:, 4], rng)
        works, level = 1 + 0.7 * total, 8.5 + 0.5 * total - 0.2 * x[:, 4]
        earnings = assign(works, rng) * rng.lognormal(level)
        mean = probabilities(works) * np.exp(level + 0.5)
        return self.continuous(x, treatment, mean, earnings - mean)
