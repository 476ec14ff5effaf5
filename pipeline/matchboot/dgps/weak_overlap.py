"""A design of the atlas in which many treated units have few controls near them.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class WeakOverlap(AtlasDgp):
    """The score fills (0, 1), and the outcome bends most where controls are rarest.

    With d = ``dimension`` independent N(0, 1) covariates::

        p = P(W = 1) = expit(sqrt(2 / d) sum(x))
        Y = 0.2 + sqrt(1 - p) - 0.6 (0.9 - p)^2 + effect W + N(0, 0.1)
    """

    name: ClassVar[str] = "weak-overlap"

    dimension: Annotated[int, Field(ge=1, le=40)] = 1

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, self.dimension))
        log_odds = np.sqrt(2 / self.dimension) * x.sum(axis=1)
        treatment = assign(log_odds, rng)
        score = probabilities(log_odds)
        mean = 0.2 + np.sqrt(1 - score) - 0.6 * (0.9 - score) ** 2
        noise = rng.normal(0, np.sqrt(0.1), self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
