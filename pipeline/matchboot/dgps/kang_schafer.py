"""The design ``kang-schafer``."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class KangSchafer(AtlasDgp):
    """Linear in four normals, of which only distortions are seen (Kang and Schafer 2007)."""

    name: ClassVar[str] = "kang-schafer"

    sd: Annotated[float, Field(ge=0, le=1e6)] = 1

    def draw(self, rng: np.random.Generator) -> Sample:
        a, b, c, d = z = rng.standard_normal((4, self.n))
        treatment = assign(-a + 0.5 * b - 0.25 * c - 0.1 * d, rng)
        x = [np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
        mean = 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z
        return self.continuous(np.column_stack(x), treatment, mean, rng.normal(0, self.sd, self.n))
