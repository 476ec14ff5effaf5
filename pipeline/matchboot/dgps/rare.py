"""The design ``rare``."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Rare(AtlasDgp):
    """A 0/1 outcome that about 2% of units have, and 12% treated."""

    name: ClassVar[str] = "rare"

    effect: Annotated[float, Field(ge=0, le=0.25)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 5))
        total = x.sum(axis=1) / np.sqrt(5)
        risk = np.minimum(probabilities(-4.2 + 0.8 * total), 0.75)
        return self.binary(x, assign(-2.2 + 0.7 * total, rng), risk, rng)
