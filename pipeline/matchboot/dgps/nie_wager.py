"""A design of the atlas in which one wave moves both the treatment and the outcome.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp


class NieWager(AtlasDgp):
    """Setup A of Nie and Wager (2021), with a constant effect.

    With six independent U(0, 1) covariates::

        P(W = 1) = sin(pi x1 x2), clipped to lie from 0.1 to 0.9
        Y = sin(pi x1 x2) + 2 (x3 - 0.5)^2 + x4 + 0.5 x5 + effect W + N(0, 0.5^2)
    """

    name: ClassVar[str] = "nie-wager"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.random((self.n, 6))
        x1, x2, x3, x4, x5, _ = x.T
        wave = np.sin(np.pi * x1 * x2)
        treatment = rng.random(self.n) < np.clip(wave, 0.1, 0.9)
        mean = wave + 2 * (x3 - 0.5) ** 2 + x4 + 0.5 * x5
        noise = rng.normal(0, 0.5, self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
