"""Augmented inverse-probability weighting, which is consistent if either model holds."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Estimand, Sample
from matchboot.matching.arm_means import ArmMeans
from matchboot.matching.base import Fit
from matchboot.matching.capabilities import Capabilities
from matchboot.matching.logit import propensity
from matchboot.matching.modelled import Modelled
from matchboot.matching.shared import Shared


class Aipw(Modelled):
    """Least squares in each arm, plus the inverse-probability-weighted mean of its residuals."""

    name: ClassVar[str] = "aipw"

    estimand: Estimand = "att"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "influence", "smooth", "score", "regression"},
            assumes="the outcome or the treatment's logit is linear in the covariates",
        )

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: Shared) -> Fit:
        return ArmMeans(self, sample, logit=propensity(sample), regress=True)
