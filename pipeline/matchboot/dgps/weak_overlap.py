"""The design ``weak-overlap``."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class WeakOverlap(AtlasDgp):
    """The score fills (0, 1), and the outcome bends most where controls are rarest."""

    name: ClassVar[str] = "weak-overlap"

    dimension: Annotated[int, Field(ge=1, le=40)] = 1

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, self.dimension))
        index = np.sqrt(2 / self.dimension) * x.sum(axis=1)
        score = probabilities(index)
        mean = 0.2 + np.sqrt(1 - score) - 0.6 * (0.9 - score) ** 2
        return self.continuous(x, assign(index, rng), mean, rng.normal(0, np.sqrt(0.1), self.n))
