"""The design of the treatment-bootstrap paper."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import SimulatedDgp
from matchboot.dgps.selection import assign, selection

_SLOPES = np.log([1.25, 1.5, 1.75, 1.25, 1.5, 1.75, 2.0])  # of x1 to x7 in the treatment's logit
_EFFECTS = np.log([1.25, 1.5, 1.75, 2.0, 1.25, 1.5, 1.75])  # of x4 to x10 on the outcome


class AustinSmall(SimulatedDgp):
    """Ten normal covariates, logit selection and a constant effect (Austin and Small 2014)."""

    name: ClassVar[str] = "austin-small"

    @property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, dimension=10)

    @property
    def intercept(self) -> float:
        """The logit's intercept, which gives the treated share."""
        return selection(self.setting.share, float(np.linalg.norm(_SLOPES)))[0]

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 10))
        treatment = assign(self.intercept + x[:, :7] @ _SLOPES, rng)
        mean = x[:, 3:] @ _EFFECTS
        outcome = treatment + mean + 3 * rng.standard_normal(self.n)
        return Sample(outcome, treatment, x, truth=1.0, means=np.column_stack([mean, mean + 1]))
