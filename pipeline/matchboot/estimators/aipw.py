"""Augmented inverse-probability weighting, which is consistent if either of its models holds.

The two models are the outcome's regression and the treatment's logit. ``arm_means.py`` has the
formula and computes it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.models.outcome_fit import OutcomeModel, codings_for, safer_outcome_model


class Aipw(Modelled):
    """A regression in each arm, plus the inverse-probability-weighted mean of its residuals."""

    name: ClassVar[str] = "aipw"

    estimand: Estimand = "att"
    outcome_model: OutcomeModel = "linear"

    @property
    def __capabilities__(self) -> Capabilities:
        modelled = "outcome's logit" if self.outcome_model == "logit" else "outcome"
        return Capabilities(
            provides={"se", "influence", "smooth", "score", "regression"},
            assumes=f"the {modelled} or {LOGIT_HOLDS}",
        )

    @classmethod
    def __real_data_defaults__(
        cls, given: Mapping[str, Any], *, outcome_is_binary: bool
    ) -> dict[str, Any]:
        return {"outcome_model": safer_outcome_model(outcome_is_binary)}

    def __without_outcome__(self) -> Estimator:
        """The weights do not depend on the outcome's model, and a linear one suits any outcome."""
        return self.model_copy(update={"outcome_model": "linear"})

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        return ArmMeans(self, sample, codings_for(sample, self.outcome_model))
