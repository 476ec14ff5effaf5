"""The design ``nie-wager``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp


class NieWager(AtlasDgp):
    """Setup A of Nie and Wager (2021), with a constant effect."""

    name: ClassVar[str] = "nie-wager"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.random((self.n, 6))
        wave = np.sin(np.pi * x[:, 0] * x[:, 1])
        treatment = rng.random(self.n) < np.clip(wave, 0.1, 0.9)
        mean = wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + 0.5 * x[:, 4]
        return self.continuous(x, treatment, mean, rng.normal(0, 0.5, self.n))
