"""The design ``complications``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Complications(AtlasDgp):
    """A rare 0/1 outcome whose risk rises with a count of illnesses, as the treatment does."""

    name: ClassVar[str] = "complications"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        age, frailty = rng.uniform(40, 90, self.n), rng.standard_normal((self.n, 1))
        illnesses = rng.logistic(size=(self.n, 8)) < frailty - 1.6
        kidneys = rng.lognormal(0.3 * illnesses[:, 0], 0.35)
        burden = 0.35 * illnesses.sum(axis=1) + 1.2 * np.maximum(kidneys - 1.3, 0) ** 0.5
        treatment = assign(-2 + 0.8 * burden + 0.015 * (age - 65), rng)
        risk = 0.8 * probabilities(-4.2 + 1.1 * burden + 0.8 * (age > 78) * illnesses[:, 1])
        return self.binary(np.column_stack([age, kidneys, illnesses]), treatment, risk, rng)
