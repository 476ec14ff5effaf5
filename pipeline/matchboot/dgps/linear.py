"""The easiest design of the atlas, on which every method should do well.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Linear(AtlasDgp):
    """Six normal covariates, a logit and a linear outcome: every model holds.

    With independent N(0, 1) covariates, and the index s = sum(x) / sqrt(6)::

        logit P(W = 1) = -1 + 0.5 s
        Y = 2 s + effect W + N(0, 1)
    """

    name: ClassVar[str] = "linear"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        index = x.sum(axis=1) / np.sqrt(6)
        treatment = assign(-1 + 0.5 * index, rng)
        noise = rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean=2 * index, noise=noise)
