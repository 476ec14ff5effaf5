"""A design of the atlas in which one curved index raises both the risk and the treatment.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class HighRisk(AtlasDgp):
    """A 0/1 outcome that is rare, but for the kind of units that are treated.

    x1 to x5 are N(0, 1), and x6 to x8 are 1 with the probability 0.25::

        s = 0.6 x1 + 0.8 |x2 - 0.3| + 0.35 x3^2 + 0.9 x6 [x4 > 0]
        logit P(W = 1) = 0.9 s - 2.2
        P(Y = 1) = min(expit(s - 4), 1 - effect) + effect W
    """

    name: ClassVar[str] = "high-risk"

    effect: Annotated[float, Field(ge=0, le=0.25)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        normals = rng.standard_normal((self.n, 5))
        indicators = rng.random((self.n, 3)) < 0.25
        x = np.column_stack([normals, indicators])
        x1, x2, x3, x4, _, x6, _, _ = x.T
        index = 0.6 * x1 + 0.8 * np.abs(x2 - 0.3) + 0.35 * x3**2 + 0.9 * x6 * (x4 > 0)
        treatment = assign(0.9 * index - 2.2, rng)
        risk = np.minimum(probabilities(index - 4), 1 - self.effect)
        return self.with_binary_outcome(x, treatment, risk, rng)
