"""A design of the atlas in which the usual models of treatment and outcome are both wrong.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class KangSchafer(AtlasDgp):
    """Linear in four normals, of which only distortions are seen (Kang and Schafer 2007).

    With hidden, independent N(0, 1) variables z1 to z4::

        logit P(W = 1) = -z1 + 0.5 z2 - 0.25 z3 - 0.1 z4
        Y = 210 + 27.4 z1 + 13.7 (z2 + z3 + z4) + effect W + N(0, sd^2)

        x1 = exp(z1 / 2)                x2 = z2 / (1 + exp(z1)) + 10
        x3 = (z1 z3 / 25 + 0.6)^3       x4 = (z2 + z4 + 20)^2
    """

    name: ClassVar[str] = "kang-schafer"

    sd: Annotated[float, Field(ge=0, le=1e6)] = 1

    def draw(self, rng: np.random.Generator) -> Sample:
        z = rng.standard_normal((4, self.n))
        z1, z2, z3, z4 = z
        x1 = np.exp(z1 / 2)
        x2 = z2 / (1 + np.exp(z1)) + 10
        x3 = (z1 * z3 / 25 + 0.6) ** 3
        x4 = (z2 + z4 + 20) ** 2
        treatment = assign(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4, rng)
        mean = 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z
        noise = rng.normal(0, self.sd, self.n)
        return self.with_continuous_outcome(
            np.column_stack([x1, x2, x3, x4]), treatment, mean, noise
        )
