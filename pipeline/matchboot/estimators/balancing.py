"""Balancing weights: the non-negative weights with the least expected error (Kallus 2020).

This module declares the estimator. The estimate is computed in ``balancing_fit.py``, and
``models/learned/weights.py`` states the problem that the weights solve.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.balancing_options import BalancingOptions
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import LEARNABLE, Capabilities, Capability
from matchboot.estimators.ipw import Ipw
from matchboot.estimators.nearest import Nearest
from matchboot.estimators.overlap import check_overlap_truth
from matchboot.estimators.situation import Situation


class Balancing(BalancingOptions):
    """Non-negative weights that balance the covariates as far as they matter to the outcome."""

    name: ClassVar[str] = "balancing"

    @property
    def __capabilities__(self) -> Capabilities:
        provides: set[Capability] = {"se", "influence", "learned"}
        if self.estimand == "ato":  # The score defines the overlap population.
            provides.add("score")
        return Capabilities(
            provides=provides,
            assumes=LEARNABLE,
            methods=("bias-aware",),
            audit_methods=("bias-aware", "plug-in"),
            columns=self.exact or (),
        )

    @property
    def __is_random__(self) -> bool:
        return False

    @property
    def __exact__(self) -> tuple[str, ...]:
        return self.exact or ()

    def __lineup__(self, situation: Situation) -> tuple[Estimator, list[Estimator]]:
        """As the default, it is shown beside the estimator that other software would use."""
        if situation.is_named or situation.needs == {"learned"}:
            return self, []
        if self.estimand == "ato":
            return self, [Ipw(estimand="ato")]
        return self, Nearest(estimand=self.estimand).usual_forms(situation)

    def __without_outcome__(self) -> Estimator:
        return self.model_copy(update={"blind": True})

    def __for_overlap__(self) -> Estimator:
        return self.model_copy(update={"estimand": "ato"})

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        from matchboot.estimators.balancing_fit import fit_balancing  # slow to import

        if self.estimand == "ato":
            check_overlap_truth(sample)
        return fit_balancing(self, sample, shared)
