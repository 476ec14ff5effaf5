"""The design ``clinic``.

It is held out: it judges methods, and must never be used to tune one.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Clinic(AtlasDgp):
    """A common 0/1 outcome, a U-shaped risk, an interaction, and twelve sites of unequal size."""

    name: ClassVar[str] = "clinic"

    effect: Annotated[float, Field(ge=0, le=0.15)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        age, mass = rng.integers(30, 91, self.n), rng.lognormal(3.25, 0.18, self.n)
        stage, smokes = rng.binomial(3, 0.35, self.n), rng.random(self.n) < 0.3
        site = np.minimum(rng.geometric(0.25, self.n), 12)
        x = np.column_stack([age, mass, stage, smokes, site[:, None] == np.arange(2, 13)])
        frailty = np.minimum(((mass - 26) / 5) ** 2, 3) + (age > 70) * (stage > 1) * 1.5
        treatment = assign(-1.4 + 0.6 * frailty + 0.4 * smokes + 0.4 * np.sin(site), rng)
        index = -2.2 + 0.9 * frailty + 0.03 * (age - 60) + 0.5 * smokes + 0.3 * np.cos(site)
        return self.binary(x, treatment, 0.85 * probabilities(index), rng)
