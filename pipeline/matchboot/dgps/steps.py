"""A design of the atlas with jumps, which a smooth model of the outcome cannot follow.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Steps(AtlasDgp):
    """Six normal covariates; the treatment and the outcome jump at the same thresholds.

    With independent N(0, 1) covariates::

        s = [x1 > 0.3 and x2 > 0] + [x3 > 0 and x4 < -0.3]
        logit P(W = 1) = -1.5 + 1.2 s + 0.3 x5
        Y = 2 s + 0.5 x5 + effect W + N(0, 1)
    """

    name: ClassVar[str] = "steps"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        x1, x2, x3, x4, x5, _ = x.T
        first_step = (x1 > 0.3) & (x2 > 0)
        second_step = (x3 > 0) & (x4 < -0.3)
        steps = first_step.astype(np.float64) + second_step
        treatment = assign(-1.5 + 1.2 * steps + 0.3 * x5, rng)
        mean = 2 * steps + 0.5 * x5
        noise = rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
