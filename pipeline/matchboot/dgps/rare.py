"""A design of the atlas with so few events that a normal approximation is strained.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Rare(AtlasDgp):
    """A 0/1 outcome that about 2% of units have, and 12% treated.

    With five independent N(0, 1) covariates, and the index s = sum(x) / sqrt(5)::

        logit P(W = 1) = -2.2 + 0.7 s
        P(Y = 1) = min(expit(-4.2 + 0.8 s), 0.75) + effect W
    """

    name: ClassVar[str] = "rare"

    effect: Annotated[float, Field(ge=0, le=0.25)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 5))
        index = x.sum(axis=1) / np.sqrt(5)
        treatment = assign(-2.2 + 0.7 * index, rng)
        risk = np.minimum(probabilities(-4.2 + 0.8 * index), 0.75)
        return self.with_binary_outcome(x, treatment, risk, rng)
