"""A design of the atlas with many confounders, each too weak to be seen alone.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign

_COVARIATES = 50


class WeakConfounders(AtlasDgp):
    """Fifty covariates, each with a slope of about one standard error.

    The odd covariates are N(0, 1), and the even ones are -1 or 1 with equal chances. The index s
    is their sum with the signs +, +, -, -, +, +, ..., over the root of 50::

        logit P(W = 1) = -0.6 + 0.9 s
        Y = 0.25 s + effect W + N(0, 1)
    """

    name: ClassVar[str] = "weak-confounders"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, _COVARIATES))
        x[:, 1::2] = np.sign(x[:, 1::2])
        signs = np.resize([1, 1, -1, -1], _COVARIATES)
        index = x @ signs / np.sqrt(_COVARIATES)
        treatment = assign(-0.6 + 0.9 * index, rng)
        noise = rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, 0.25 * index, noise)
