"""A design in which the bias of matching grows with the number of covariates."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import SimulatedDgp
from matchboot.dgps.selection import assign, calibrate_logit

_TREATMENT_SLOPE = 0.5  # of the treatment's logit in the index s


class ManyCovariates(SimulatedDgp):
    """Normal covariates whose sum moves the propensity, the outcome and the effect.

    With d = ``dimension`` independent N(0, 1) covariates, and the index s = sum(x) / sqrt(d)::

        logit P(W = 1) = intercept + s / 2
        Y = 2 s + curve + (1 + s / 2) W + sd N(0, 1)

    The curve is 0 if ``mean`` is linear, sum(x^2 - 1) / sqrt(2 d) if it is quadratic, and
    sum(sin(3 x)) sqrt(2 / d) if it is a wave. The sd is 1, or (1 + 0.6 tanh(s)) (1 + W / 2) if
    ``noise`` is unequal. Each term has the same variance in every dimension, so only the quality of
    the matches changes with d.
    """

    name: ClassVar[str] = "many-covariates"

    dimension: Annotated[int, Field(ge=1, le=40)] = 4
    mean: Literal["linear", "quadratic", "wave"] = "linear"
    noise: Literal["constant", "unequal"] = "constant"

    @property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, dimension=self.dimension)

    def draw(self, rng: np.random.Generator) -> Sample:
        share = self.setting.share
        calibration = calibrate_logit(share, _TREATMENT_SLOPE)
        x = rng.standard_normal((self.n, self.dimension))
        index = x.sum(axis=1) / np.sqrt(self.dimension)
        treatment = assign(calibration.intercept + _TREATMENT_SLOPE * index, rng)

        mean = self._untreated_mean(x, index)
        effects = 1 + index / 2
        noise = rng.standard_normal(self.n)
        if self.noise == "unequal":
            noise *= (1 + 0.6 * np.tanh(index)) * np.where(treatment, 1.5, 1.0)

        # The ATT exceeds the ATE by E[s | W = 1] / 2. The ATC then follows from E[s] = 0.
        att_excess = calibration.treated_mean_index / _TREATMENT_SLOPE / 2
        truth = {"att": 1 + att_excess, "atc": 1 - att_excess * share / (1 - share), "ate": 1.0}
        outcome = mean + treatment * effects + noise
        means = np.column_stack([mean, mean + effects])
        return Sample(outcome, treatment, x, truth=truth, means=means)

    def _untreated_mean(self, x: Floats, index: Floats) -> Floats:
        root_dimension = np.sqrt(self.dimension)
        mean = 2 * index
        if self.mean == "quadratic":
            mean += (x * x - 1).sum(axis=1) / (root_dimension * np.sqrt(2))
        elif self.mean == "wave":
            mean += np.sin(3 * x).sum(axis=1) * np.sqrt(2) / root_dimension
        return mean
