"""A design of the atlas with confounding that no additive model can remove.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Products(AtlasDgp):
    """Eight normal covariates; two products of them move both the treatment and the outcome.

    With independent N(0, 1) covariates, s = sum(x) / sqrt(8) and q = x1 x2 + x3 x4::

        logit P(W = 1) = -1 + 0.4 s + 0.4 q
        Y = s + 0.5 q + effect W + N(0, 1)
    """

    name: ClassVar[str] = "products"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 8))
        x1, x2, x3, x4 = x[:, :4].T
        index = x.sum(axis=1) / np.sqrt(8)
        products = x1 * x2 + x3 * x4
        treatment = assign(-1 + 0.4 * index + 0.4 * products, rng)
        mean = index + 0.5 * products
        noise = rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
