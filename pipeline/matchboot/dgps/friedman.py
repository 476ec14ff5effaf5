"""The design ``friedman``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Friedman(AtlasDgp):
    """The regression surface of Friedman (1991), with noisier treated and a varying effect."""

    name: ClassVar[str] = "friedman"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.random((self.n, 10))
        mean = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2
        mean += 10 * x[:, 3] + 5 * x[:, 4]
        treatment = assign(-0.9 + 0.22 * (mean - 14.4), rng)
        means = np.column_stack([mean, mean + self.effect + 4 * np.cos(2 * np.pi * x[:, 9])])
        noise = np.where(treatment, 2.5, 1) * rng.standard_normal(self.n)
        outcome = np.where(treatment, means[:, 1], mean) + noise
        return Sample(outcome, treatment, x, self.effect, means)
