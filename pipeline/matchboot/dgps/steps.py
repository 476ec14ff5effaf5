"""The design ``steps``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Steps(AtlasDgp):
    """Six normal covariates; the treatment and the outcome jump at the same thresholds."""

    name: ClassVar[str] = "steps"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        step = 1.0 * ((x[:, 0] > 0.3) & (x[:, 1] > 0)) + ((x[:, 2] > 0) & (x[:, 3] < -0.3))
        treatment = assign(-1.5 + 1.2 * step + 0.3 * x[:, 4], rng)
        return self.continuous(x, treatment, 2 * step + 0.5 * x[:, 4], rng.standard_normal(self.n))
