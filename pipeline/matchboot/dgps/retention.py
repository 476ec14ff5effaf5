"""A design of the atlas that resembles an offer to keep customers from leaving.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Retention(AtlasDgp):
    """A 0/1 outcome that most have, with cliffs in the risk, and more treated than controls.

    The covariates are the months as a customer (geometric), the number of calls (Poisson), and
    five N(0, 1) variables z::

        unrest = 1.3 [months < 7] + 0.5 min(calls, 4) [z1 > 0]
        logit P(W = 1) = -0.3 + 0.8 unrest + 0.4 z2
        P(Y = 1) = 0.2 + 0.78 expit(3.2 - 1.3 unrest - 0.5 z2^2) + effect W
    """

    name: ClassVar[str] = "retention"

    effect: Annotated[float, Field(ge=-0.15, le=0.02)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        months = rng.geometric(0.04, self.n)
        calls = rng.poisson(1.5, self.n)
        z = rng.standard_normal((self.n, 5))
        z1, z2 = z[:, :2].T
        x = np.column_stack([months, calls, z])

        unrest = 1.3 * (months < 7) + 0.5 * np.minimum(calls, 4) * (z1 > 0)
        treatment = assign(-0.3 + 0.8 * unrest + 0.4 * z2, rng)
        risk = 0.2 + 0.78 * probabilities(3.2 - 1.3 * unrest - 0.5 * z2**2)
        return self.with_binary_outcome(x, treatment, risk, rng)
