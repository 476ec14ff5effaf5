"""Bootstraps that keep the matches of ``nearest`` and reweight the terms of its estimate."""

from typing import ClassVar, Literal

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.matching.base import Fit
from matchboot.matching.nearest import Nearest, NearestFit
from matchboot.variance.base import Case, Method, Resamples, Variance
from matchboot.variance.multipliers import Weights, multiplier_variance


class Weighted(Method):
    """Reweights the units' contributions; needs a consistent correction (Otsu and Rai 2017)."""

    name: ClassVar[str] = "weighted"

    weights: Weights = "multinomial"
    resamples: Resamples | Literal["exact"] = 1000

    def without_effect(self) -> tuple[str, ...]:
        return ("weights",) if self.resamples == "exact" and self.weights != "bayesian" else ()

    def check(self, case: Case) -> None:
        self.require(case, Nearest)

    def caveat(self, case: Case) -> str | None:
        estimator = self.require(case, Nearest)
        if estimator.correction in ("none", "constant"):
            return (
                "The weighted bootstrap is valid only with a consistent bias correction; without "
                "one its variance is too large (Walsh, Jentsch and Hossain 2021b)."
            )
        if estimator.metric == "propensity":
            return (
                "The weighted bootstrap treats the propensity score as known, though estimating "
                "it changes the variance (Abadie and Imbens 2016)."
            )
        return None

    def limit(self, case: Case) -> float | None:
        return case.theory.contribution_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        assert isinstance(fit, NearestFit)
        return multiplier_variance(fit.contributions, self.weights, self.resamples, rng)


class Wild(Method):
    """Reweights the matched differences of the ATT, and so ignores the reuse of controls."""

    name: ClassVar[str] = "wild"

    weights: Literal["rademacher", "mammen", "normal"] = "rademacher"
    resamples: Resamples | Literal["exact"] = 1000

    def without_effect(self) -> tuple[str, ...]:
        return ("weights",) if self.resamples == "exact" else ()

    def check(self, case: Case) -> None:
        estimand = self.require(case, Nearest).estimand
        if estimand != "att":
            raise Unworkable(
                "not-applicable", f"wild is for the ATT, not the {estimand.upper()}. Use weighted."
            )

    def caveat(self, case: Case) -> str | None:
        return (
            "This wild bootstrap ignores the reuse of controls, which adds to the variance "
            "(Abadie and Imbens 2006), so its intervals are too short."
        )

    def limit(self, case: Case) -> float | None:
        return case.theory.difference_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        assert isinstance(fit, NearestFit)
        terms = fit.deviations / fit.n_matched
        return multiplier_variance(terms, self.weights, self.resamples, rng)
