"""The design ``costs``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Costs(AtlasDgp):
    """Twenty skewed covariates, of which four multiply into a skewed outcome."""

    name: ClassVar[str] = "costs"

    def draw(self, rng: np.random.Generator) -> Sample:
        z = rng.standard_normal((self.n, 20))
        treatment = assign(-1 + 0.6 * z[:, 0] + 0.5 * z[:, 1] - 0.4 * z[:, 2] + 0.3 * z[:, 4], rng)
        mean = np.exp(0.5 * z[:, 0] + 0.4 * z[:, 1] - 0.3 * z[:, 2] + 0.3 * z[:, 3])
        noise = mean * (rng.gamma(4, 0.25, self.n) - 1)
        return self.continuous(np.exp(0.7 * z), treatment, mean, noise)
