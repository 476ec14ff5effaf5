"""A design with clusters, on which a variance that ignores them is too small."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Hospitals(AtlasDgp):
    """Patients in hospitals that differ in case mix, outcome and effect.

    Each patient is in a random hospital. A hospital has a case mix c, a level a and a gain g, all
    N(0, 1). x1 is 0.8 N(0, 1) + 0.6 c, and x2 and x3 are N(0, 1)::

        logit P(W = 1) = -0.4 + 0.8 (the hospital's mean of x1)    if whole hospitals are assigned
        logit P(W = 1) = -0.8 + 0.4 sum(x)                         if patients are assigned
        Y = sum(x) + 0.5 a + (effect + 0.5 g) W + N(0, 1)
    """

    name: ClassVar[str] = "hospitals"

    hospitals: Annotated[int, Field(ge=2, le=limits.UNITS)] = 50
    assignment: Literal["hospital", "patient"] = "hospital"
    declared: bool = True  # whether the sample names the clusters

    def draw(self, rng: np.random.Generator) -> Sample:
        hospital = rng.integers(0, self.hospitals, self.n)
        case_mix, level, gain = rng.standard_normal((3, self.hospitals))[:, hospital]
        x = rng.standard_normal((self.n, 3))
        x[:, 0] = 0.8 * x[:, 0] + 0.6 * case_mix

        if self.assignment == "hospital":
            sizes = np.maximum(np.bincount(hospital, minlength=self.hospitals), 1)
            mean_x1 = np.bincount(hospital, weights=x[:, 0], minlength=self.hospitals) / sizes
            treatment = assign(-0.4 + 0.8 * mean_x1, rng)[hospital]
        else:
            treatment = assign(-0.8 + 0.4 * x.sum(axis=1), rng)

        noise = 0.5 * level + 0.5 * gain * treatment + rng.standard_normal(self.n)
        sample = self.with_continuous_outcome(x, treatment, mean=x.sum(axis=1), noise=noise)
        if self.declared:
            sample.clusters = hospital
        return sample
