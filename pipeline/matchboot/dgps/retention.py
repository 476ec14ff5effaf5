"""The design ``retention``.

It is held out: it judges methods, and must never be used to tune one. It was written before the
learned fit's search for terms.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Retention(AtlasDgp):
    """A 0/1 outcome that most have, with cliffs in the risk, and more treated than controls."""

    name: ClassVar[str] = "retention"

    effect: Annotated[float, Field(ge=-0.15, le=0.02)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        months, calls = rng.geometric(0.04, self.n), rng.poisson(1.5, self.n)
        others = rng.standard_normal((self.n, 5))
        unrest = 1.3 * (months < 7) + 0.5 * np.minimum(calls, 4) * (others[:, 0] > 0)
        treatment = assign(-0.3 + 0.8 * unrest + 0.4 * others[:, 1], rng)
        risk = 0.2 + 0.78 * probabilities(3.2 - 1.3 * unrest - 0.5 * others[:, 1] ** 2)
        return self.binary(np.column_stack([months, calls, others]), treatment, risk, rng)
