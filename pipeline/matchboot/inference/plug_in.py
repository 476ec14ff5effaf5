"""The estimator's own standard error."""

from typing import ClassVar

import numpy as np

from matchboot.core.citations import Cited
from matchboot.estimators.base import Fit
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.inference.clustered import plug_in_variance


class PlugIn(Method):
    """The SE that the estimator returns, or that its influence values give."""

    name: ClassVar[str] = "plug-in"
    __description__ = "the estimator's plug-in standard error"

    @property
    def __requirements__(self) -> Requirements:
        return Requirements(needs={"se"}, passes_on_se=True)

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        declared = case.capabilities
        if "smooth" in declared.provides:
            is_fitted = fit.sample.score is None or "regression" in declared.provides
            reason = (
                "allows for the fitted models" if is_fitted else "gives the estimate's variance"
            )
            return Advice(15, f"it {reason}")
        if declared.correction is not None:
            return Advice(25, "it gives the estimate's variance")
        if "pairs" in declared.provides:
            also = " and for the clusters" * (fit.sample.clusters is not None)
            return Advice(45, f"it allows for the matched sets{also}")
        return None

    def caveat(self, case: Case) -> str | None:
        return influence_caveat(case, "The plug-in SE")

    def limit(self, case: Case) -> float | None:
        return case.theory.contribution_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return plug_in_variance(fit)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return "smooth" in case.capabilities.provides


def influence_caveat(case: Case, method: str) -> str | None:
    """Say if a matching estimator's influence values are known to misstate its variance."""
    declared = case.capabilities
    if declared.correction in ("none", "constant"):
        return Cited(
            f"{method} is valid only with a consistent bias correction; without one its variance "
            "is too large (Walsh, Jentsch and Hossain 2021b).",
            "Walsh, Jentsch and Hossain 2021b",
        )
    if {"neighbors", "score"} <= set(declared.provides):
        return Cited(
            f"{method} treats the propensity score as known, though estimating it changes the "
            "variance (Abadie and Imbens 2016).",
            "Abadie and Imbens 2016",
        )
    return None
