"""Inverse-probability weighting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample, Target
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.modelled import Modelled


class Ipw(Modelled):
    """Inverse-probability weighting by a logit score, with weights normalised in each arm."""

    name: ClassVar[str] = "ipw"

    estimand: Target = "att"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "influence", "smooth", "score"},
            accepts={"clusters", "weights"},
            assumes=LOGIT_HOLDS,
        )

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        if self.estimand != "ato":
            return ArmMeans(self, sample)
        if isinstance(sample.truth, Mapping) and "ato" not in sample.truth:
            raise Unworkable(
                "no-truth", "The DGP's truth needs the key 'ato', for overlap weights."
            )
        fit = ArmMeans(self, sample)
        if sample.effects is not None and fit.score is not None:  # their mean is the sample's ATO
            tilt = fit.score * (1 - fit.score)
            effects = sample.effects * tilt / np.average(tilt, weights=sample.weights)
            fit.sample = replace(sample, effects=effects)
        return fit
