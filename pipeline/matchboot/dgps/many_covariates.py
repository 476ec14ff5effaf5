"""A design in which matching is biased, the more so the more covariates there are."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import SimulatedDgp
from matchboot.dgps.selection import assign, selection

_SELECTION = 0.5  # the slope of the treatment's logit in the index


class ManyCovariates(SimulatedDgp):
    """Normal covariates whose sum moves the propensity, the outcome and the effect.

    With s = sum(x) / sqrt(dimension), the logit of treatment has slope 1/2 in s, the controls'
    mean is 2 s plus any curve, and the effect is 1 + s/2. Each of these has the same variance
    in every dimension, so only the quality of the matches changes with it.
    """

    name: ClassVar[str] = "many-covariates"

    dimension: Annotated[int, Field(ge=1, le=40)] = 4
    mean: Literal["linear", "quadratic", "wave"] = "linear"
    noise: Literal["constant", "unequal"] = "constant"

    @property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, dimension=self.dimension)

    def draw(self, rng: np.random.Generator) -> Sample:
        share, root = self.setting.share, np.sqrt(self.dimension)
        intercept, shift = selection(share, _SELECTION)
        x = rng.standard_normal((self.n, self.dimension))
        index = x.sum(axis=1) / root
        treatment = assign(intercept + _SELECTION * index, rng)
        mean = 2 * index
        if self.mean == "quadratic":
            mean += (x * x - 1).sum(axis=1) / (root * np.sqrt(2))
        elif self.mean == "wave":
            mean += np.sin(3 * x).sum(axis=1) * np.sqrt(2) / root
        effect, noise = 1 + index / 2, rng.standard_normal(self.n)
        if self.noise == "unequal":
            noise *= (1 + 0.6 * np.tanh(index)) * np.where(treatment, 1.5, 1.0)
        gain = shift / _SELECTION / 2
        return Sample(
            mean + treatment * effect + noise,
            treatment,
            x,
            truth={"att": 1 + gain, "atc": 1 - gain * share / (1 - share), "ate": 1.0},
            means=np.column_stack([mean, mean + effect]),
        )
