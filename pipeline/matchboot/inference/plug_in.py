"""The plug-in variance, which is the square of the estimator's own standard error.

For an estimator with centred influence values u, one for each unit, that variance is sum u^2. For
``pairs`` it is the variance of the mean difference (docs/methods.md, "Variance methods").
``clustered.py`` has the formulas for a sample with clusters.

To add a method that does not resample, copy this file within its folder. The new class needs only
a ``name`` and ``variance``, and any fields that you give it become its parameters. Delete the other
members unless they are true of your method: with ``__advice__``, ``estimate`` may recommend it.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.citations import Cited
from matchboot.estimators.base import Fit
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.inference.clustered import plug_in_variance


class PlugIn(Method):
    """The SE that the estimator returns, or that its influence values give."""

    name: ClassVar[str] = "plug-in"  # as users write it in a workflow or on the command line
    __description__ = "the estimator's plug-in standard error"
    __allows_for_strata__ = True

    @property
    def __requirements__(self) -> Requirements:
        """Ask for an estimator that provides a standard error."""
        return Requirements(needs={"se"}, passes_on_se=True)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Return the estimate's variance. A method that draws random numbers must use ``rng``."""
        return plug_in_variance(fit)

    def caveat(self, case: Case) -> str | None:
        """Warn of the estimators for which this method is known to fail."""
        return influence_caveat(case, "The plug-in SE")

    def limit(self, case: Case) -> float | None:
        """Return the limit of this variance times the number of matched units, if it is known."""
        return case.theory.contribution_variance

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        """Say why to report this method on real data. A lower rank is a stronger claim.

        A line that has a ``caveat`` is never recommended, whatever its rank.
        """
        capabilities = case.capabilities
        if "smooth" in capabilities.provides:
            is_score_fitted = fit.sample.score is None  # That field holds a score that is given.
            has_fitted_model = is_score_fitted or "regression" in capabilities.provides
            if has_fitted_model:
                return Advice(rank=15, reason="it allows for the fitted models")
            return Advice(rank=15, reason="it gives the estimate's variance")
        can_have_correction = capabilities.correction is not None  # even if that is "none"
        if can_have_correction:
            return Advice(rank=25, reason="it gives the estimate's variance")
        if "pairs" in capabilities.provides:
            reason = "it allows for the matched sets"
            if fit.sample.clusters is not None:
                reason += " and for the clusters"
            return Advice(rank=45, reason=reason)
        return None

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        """Only the influence values of a smooth estimator allow for an estimated score."""
        return "smooth" in case.capabilities.provides


def influence_caveat(case: Case, method: str) -> str | None:
    """Say if a matching estimator's influence values are known to misstate its variance.

    ``method`` is the subject of the sentence, such as "The plug-in SE".
    """
    capabilities = case.capabilities
    if capabilities.correction in ("none", "constant"):
        return Cited(
            f"{method} is valid only with a consistent bias correction; without one its variance "
            "is too large (Walsh, Jentsch and Hossain 2021b).",
            "Walsh, Jentsch and Hossain 2021b",
        )
    if {"neighbors", "score"} <= set(capabilities.provides):
        return Cited(
            f"{method} treats the propensity score as known, though estimating it changes the "
            "variance (Abadie and Imbens 2016).",
            "Abadie and Imbens 2016",
        )
    return None
