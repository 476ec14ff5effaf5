"""The design ``setoguchi``."""

from typing import ClassVar

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign

_SELECTION = np.array([0, 0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7, 0, 0, 0])
_OUTCOME = np.array([0, 0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26])


class Setoguchi(AtlasDgp):
    """Scenario G of Setoguchi et al. (2008), with a continuous outcome that may be curved."""

    name: ClassVar[str] = "setoguchi"

    curved: bool = False

    def draw(self, rng: np.random.Generator) -> Sample:
        v = rng.standard_normal((self.n, 11))  # column 0 is unused, to keep the paper's numbers
        for i, j, rho in (1, 5, 0.2), (2, 6, 0.9), (3, 8, 0.2), (4, 9, 0.9):
            v[:, j] = rho * v[:, i] + np.sqrt(1 - rho**2) * v[:, j]
        v[:, [1, 3, 5, 6, 8, 9]] = v[:, [1, 3, 5, 6, 8, 9]] > 0
        treatment = assign(v @ _SELECTION + _curves(v, _SELECTION, 5, 6, 7), rng)
        mean = -3.85 + v @ _OUTCOME + self.curved * _curves(v, _OUTCOME, 8, 9, 10)
        return self.continuous(v[:, 1:], treatment, mean, rng.normal(0, 0.5, self.n))


def _curves(v: Floats, slopes: Floats, fifth: int, sixth: int, seventh: int) -> Floats:
    """Return three squares and ten products, of the first four columns and three more."""
    left, right = (1, 2, 3, 4, fifth) * 2, (3, 4, fifth, sixth, seventh, sixth, 3, 4, fifth, sixth)
    shares = np.array([0.5, 0.7, 0.5, 0.7, 0.5, 0.5, 0.7, 0.5, 0.5, 0.5])
    squared = [2, 4, seventh]
    products = (v[:, left] * v[:, right]) @ (shares * slopes[list(left)])
    return np.asarray(v[:, squared] ** 2 @ slopes[squared] + products)
