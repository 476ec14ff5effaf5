"""The design ``high-risk``."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class HighRisk(AtlasDgp):
    """A 0/1 outcome that is rare, but for the kind of units that are treated."""

    name: ClassVar[str] = "high-risk"

    effect: Annotated[float, Field(ge=0, le=0.25)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        x = np.column_stack([rng.standard_normal((self.n, 5)), rng.random((self.n, 3)) < 0.25])
        index = 0.6 * x[:, 0] + 0.8 * np.abs(x[:, 1] - 0.3) + 0.35 * x[:, 2] ** 2
        index += 0.9 * x[:, 5] * (x[:, 3] > 0)
        risk = np.minimum(probabilities(index - 4), 1 - self.effect)
        return self.binary(x, assign(0.9 * index - 2.2, rng), risk, rng)
