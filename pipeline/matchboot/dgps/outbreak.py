"""The design ``outbreak``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Outbreak(AtlasDgp):
    """A 0/1 outcome and a treatment that both cluster about two places on a map."""

    name: ClassVar[str] = "outbreak"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        place, others = rng.random((self.n, 2)), rng.standard_normal((self.n, 4))
        squares = ((place[:, None] - np.array([[0.25, 0.7], [0.8, 0.3]])) ** 2).sum(axis=2)
        nearness = np.exp(-squares / 0.05) @ np.array([1, 0.7])
        treatment = assign(-2 + 2.6 * nearness + 0.3 * others[:, 0], rng)
        risk = 0.8 * probabilities(-3.4 + 3.2 * nearness + 0.4 * others[:, 0])
        return self.binary(np.column_stack([place, others]), treatment, risk, rng)
