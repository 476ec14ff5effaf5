"""The design ``needles``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Needles(AtlasDgp):
    """Forty correlated covariates, of which five matter, with little noise."""

    name: ClassVar[str] = "needles"

    def draw(self, rng: np.random.Generator) -> Sample:
        z = rng.standard_normal((self.n, 41))
        x = (z[:, 1:] + z[:, :-1]) / np.sqrt(2)
        wave, corner = np.sin(1.5 * x[:, 3]), np.minimum(x[:, 11], x[:, 27])
        treatment = assign(-0.5 + 0.7 * wave + 0.6 * corner + 0.5 * (x[:, 19] > 0.5), rng)
        mean = wave + corner + (x[:, 19] > 0.5) * (1 + 0.5 * x[:, 35])
        return self.continuous(x, treatment, mean, 0.3 * rng.standard_normal(self.n))
