"""A design of the atlas in which the confounder is a place on a map.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_SOURCES = np.array([[0.25, 0.7], [0.8, 0.3]])  # Each row is a point in the unit square.


class Outbreak(AtlasDgp):
    """A 0/1 outcome and a treatment that both cluster about two places on a map.

    The covariates are a uniform place in the unit square, and four N(0, 1) variables z. With r1
    and r2 the distances from that place to the two sources of the outbreak::

        exposure = exp(-r1^2 / 0.05) + 0.7 exp(-r2^2 / 0.05)
        logit P(W = 1) = -2 + 2.6 exposure + 0.3 z1
        P(Y = 1) = 0.8 expit(-3.4 + 3.2 exposure + 0.4 z1) + effect W
    """

    name: ClassVar[str] = "outbreak"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        place = rng.random((self.n, 2))
        z = rng.standard_normal((self.n, 4))
        z1 = z[:, 0]
        x = np.column_stack([place, z])

        squared_distances = ((place[:, None] - _SOURCES) ** 2).sum(axis=2)
        exposure = np.exp(-squared_distances / 0.05) @ np.array([1, 0.7])
        treatment = assign(-2 + 2.6 * exposure + 0.3 * z1, rng)
        risk = 0.8 * probabilities(-3.4 + 3.2 * exposure + 0.4 * z1)
        return self.with_binary_outcome(x, treatment, risk, rng)
