"""Regression adjustment."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Estimand, Sample
from matchboot.matching.arm_means import ArmMeans
from matchboot.matching.base import Estimator, Fit
from matchboot.matching.capabilities import Capabilities


class Regression(Estimator):
    """Imputes the missing outcomes by least squares in each arm."""

    name: ClassVar[str] = "regression"

    estimand: Estimand = "att"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "influence", "smooth"},
            accepts={"clusters"},
            assumes="the outcome is linear in the covariates",
        )

    def fit(self, sample: Sample, rng: np.random.Generator) -> Fit:
        self.check_arms(sample.n_control, sample.n_treated)
        return ArmMeans(self, sample, logit=None, regress=True)
