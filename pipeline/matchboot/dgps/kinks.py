"""The design ``kinks``.

It is held out: it judges methods, and must never be used to tune one.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Kinks(AtlasDgp):
    """Ten covariates, kinks along oblique directions, unequal t noise and a varying effect."""

    name: ClassVar[str] = "kinks"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 10))
        x[:, :9] = 0.8 * x[:, :9] + 0.6 * rng.standard_normal((self.n, 1))
        level, contrast = x[:, :4].sum(axis=1) / 2.9, (x[:, 4] - x[:, 5] + x[:, 6]) / 1.5
        treatment = assign(-1.2 + 0.6 * level + 0.7 * np.abs(contrast), rng)
        mean = 1.5 * np.maximum(level, 0) + np.abs(contrast)
        noise = (0.8 + 0.3 * np.tanh(level)) * rng.standard_t(5, self.n)
        means = np.column_stack([mean, mean + self.effect + 0.5 * x[:, 9]])  # x10 is unrelated
        outcome = np.where(treatment, means[:, 1], mean) + noise
        return Sample(outcome, treatment, x, self.effect, means)
