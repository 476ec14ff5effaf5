"""A design of the atlas that resembles complications after surgery.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Complications(AtlasDgp):
    """A rare 0/1 outcome whose risk rises with a count of illnesses, as the treatment does.

    The covariates are age, a log-normal marker of the kidneys, and indicators d1 to d8 of
    illnesses. A hidden frailty makes the illnesses occur together, and d1 raises the marker::

        burden = 0.35 sum(d) + 1.2 sqrt(max(marker - 1.3, 0))
        logit P(W = 1) = -2 + 0.8 burden + 0.015 (age - 65)
        P(Y = 1) = 0.8 expit(-4.2 + 1.1 burden + 0.8 [age > 78] d2) + effect W
    """

    name: ClassVar[str] = "complications"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        age = rng.uniform(40, 90, self.n)
        frailty = rng.standard_normal((self.n, 1))
        illnesses = rng.logistic(size=(self.n, 8)) < frailty - 1.6
        d1, d2 = illnesses[:, :2].T
        marker = rng.lognormal(0.3 * d1, 0.35)
        x = np.column_stack([age, marker, illnesses])

        burden = 0.35 * illnesses.sum(axis=1) + 1.2 * np.maximum(marker - 1.3, 0) ** 0.5
        treatment = assign(-2 + 0.8 * burden + 0.015 * (age - 65), rng)
        risk = 0.8 * probabilities(-4.2 + 1.1 * burden + 0.8 * (age > 78) * d2)
        return self.with_binary_outcome(x, treatment, risk, rng)
