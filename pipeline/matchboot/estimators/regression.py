"""Regression adjustment: each arm's mean is the average prediction of that arm's regression.

The average is over the units of the estimand. ``arm_means.py`` computes it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.models.outcome_fit import OutcomeModel, codings_for, safer_outcome_model


class Regression(Modelled):
    """Imputes the missing outcomes by least squares, or a logit, in each arm."""

    name: ClassVar[str] = "regression"

    estimand: Estimand = "att"
    outcome_model: OutcomeModel = "linear"

    @property
    def __capabilities__(self) -> Capabilities:
        modelled = "outcome's logit" if self.outcome_model == "logit" else "outcome"
        return Capabilities(
            provides={"se", "influence", "smooth", "regression"},
            assumes=f"the {modelled} is linear in the covariates",
        )

    @classmethod
    def __real_data_defaults__(
        cls, given: Mapping[str, Any], *, outcome_is_binary: bool
    ) -> dict[str, Any]:
        return {"outcome_model": safer_outcome_model(outcome_is_binary)}

    def __without_outcome__(self) -> None:
        """Regression neither matches nor weights, so without an outcome it has nothing to show."""
        return

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        return ArmMeans(self, sample, codings_for(sample, self.outcome_model))
