"""The design ``linear``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Linear(AtlasDgp):
    """Six normal covariates, a logit and a linear outcome: every model holds."""

    name: ClassVar[str] = "linear"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        total = x.sum(axis=1) / np.sqrt(6)
        treatment = assign(-1 + 0.5 * total, rng)
        return self.continuous(x, treatment, 2 * total, rng.standard_normal(self.n))
