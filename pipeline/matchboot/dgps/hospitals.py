"""The design ``hospitals``."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Hospitals(AtlasDgp):
    """Patients in hospitals that differ in case mix, outcome and effect."""

    name: ClassVar[str] = "hospitals"

    hospitals: Annotated[int, Field(ge=2, le=limits.UNITS)] = 50
    assignment: Literal["hospital", "patient"] = "hospital"
    declared: bool = True  # whether the sample names the clusters

    def draw(self, rng: np.random.Generator) -> Sample:
        clusters = rng.integers(0, self.hospitals, self.n)
        mix, level, gain = rng.standard_normal((3, self.hospitals))[:, clusters]
        x = rng.standard_normal((self.n, 3))
        x[:, 0] = 0.8 * x[:, 0] + 0.6 * mix
        if self.assignment == "hospital":
            sizes = np.maximum(np.bincount(clusters, minlength=self.hospitals), 1)
            means = np.bincount(clusters, x[:, 0], self.hospitals) / sizes
            treatment = assign(-0.4 + 0.8 * means, rng)[clusters]
        else:
            treatment = assign(-0.8 + 0.4 * x.sum(axis=1), rng)
        noise = 0.5 * level + 0.5 * gain * treatment + rng.standard_normal(self.n)
        sample = self.continuous(x, treatment, x.sum(axis=1), noise)
        sample.clusters = clusters if self.declared else None
        return sample
