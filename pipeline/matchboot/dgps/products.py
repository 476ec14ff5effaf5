"""The design ``products``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Products(AtlasDgp):
    """Eight normal covariates; two products of them move both the treatment and the outcome."""

    name: ClassVar[str] = "products"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 8))
        both, total = x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3], x.sum(axis=1) / np.sqrt(8)
        treatment = assign(-1 + 0.4 * total + 0.4 * both, rng)
        return self.continuous(x, treatment, total + 0.5 * both, rng.standard_normal(self.n))
