"""The variance formulas of Abadie and Imbens (2006) for matching with replacement.

Each of these symbols is a vector with an entry for each of the N units:

    F     1 for the n units that the estimate averages over, and otherwise 0
    d     the unit's matched difference
    K     the unit's uses as a match, each weighted by one over the size of its match set
    K'    the sum of the squares of those weights
    s^2   the variance of the unit's outcome given its covariates, here called its *noise*

The ``target`` is the effect in the population, or that in this sample given its covariates. The
estimate t has a variance about each (docs/methods.md, "abadie-imbens"):

    population   n^2 Var(t) = sum F (d - t)^2 + sum (K^2 + 2 F K - K') s^2
    sample       n^2 Var(t) = sum (F + K)^2 s^2

Under survey weights, F is the unit's weight, and a match inherits the weights of the units that it
serves. ``score_adjustment.py`` has the term that is added for an estimated propensity score.
"""

from collections.abc import Sequence
from typing import ClassVar, Literal, cast

import numpy as np

from matchboot.core.arms import POOLS
from matchboot.core.arrays import Floats
from matchboot.core.citations import Cited
from matchboot.estimators.base import Fit
from matchboot.estimators.nearest import check_neighbors
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.nearest_options import NeighborCount
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.inference.score_adjustment import check_arm_size, score_adjustment
from matchboot.matching.links import set_squares, uses
from matchboot.matching.search import local_sets

_NEGLIGIBLE_COEFFICIENT = 1e-12  # A smaller coefficient of s^2 is 0 but for rounding.


class AbadieImbens(Method):
    """The plug-in variance of Abadie and Imbens (2006; 2016 for an estimated score)."""

    name: ClassVar[str] = "abadie-imbens"
    __description__ = Cited(
        "the variance formula for matching (Abadie and Imbens 2006)", "Abadie and Imbens 2006"
    )

    target: Literal["population", "sample"] = "population"
    # There is an s^2 for each unit, one for each arm, or one for the whole sample.
    sigma: Literal["robust", "by-arm", "pooled"] = "robust"
    neighbors: NeighborCount = 1  # of a unit's own arm, from which its s^2 is estimated

    def without_effect(self) -> tuple[str, ...]:
        return ("neighbors",) if self.sigma == "pooled" else ()

    @property
    def __requirements__(self) -> Requirements:
        if self.sigma == "pooled":
            return Requirements(needs={"neighbors"}, accepts=set())
        return Requirements(needs={"neighbors"}, accepts={"weights"})

    @property
    def __is_random__(self) -> bool:
        return False

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        rank = 10
        reason = "it gives the variance of matching with replacement"
        if self.sigma != "robust":
            rank += 1
            reason += " where the noise is equally large everywhere"
        if self.is_conditional:
            rank += 1
            reason += ", for the effect in this sample alone"
        return Advice(rank, reason)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        details = result.details or {}
        return bool(details.get("score_adjusted"))

    def check(self, case: Case) -> None:
        check_neighbors(self.neighbors, case.setting.n)
        if case.setting.arms is None or self.sigma == "pooled":
            return
        for arm in self._arms_with_noise(POOLS[case.estimator.target]):
            check_arm_size(arm, case.setting.arms[arm], self.neighbors)

    def limit(self, case: Case) -> float | None:
        limit = case.theory.limit_variance
        if limit is None or self.sigma == "pooled":
            return None
        if self.is_conditional:
            return limit - case.theory.effect_variance
        return limit

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        fit = cast(NearestFit, fit)
        variance = self._variance_for_known_score(fit)
        has_estimated_score = fit.logit is not None and fit.logit.is_fitted
        # The adjustment holds only for the population's effect, and for an unweighted logit.
        if not has_estimated_score or self.is_conditional or fit.sample.is_weighted:
            return Variance(variance)

        adjusted = variance + score_adjustment(fit, self.neighbors)
        details = {"variance_known_score": variance, "score_adjusted": float(adjusted > 0)}
        if adjusted > 0:
            return Variance(adjusted, details=details)
        warning = (
            "Allowing for the estimated score made the variance negative, so this is the "
            "variance for a known score."
        )
        return Variance(variance, details=details, warning=warning)

    def _variance_for_known_score(self, fit: NearestFit) -> float:
        """Return Var(t) by the formulas in the module's docstring."""
        difference_sum = 0.0 if self.is_conditional else float(fit.deviations @ fit.deviations)
        if self.sigma == "pooled" or fit.sample.is_weighted:
            noise_sum = self._noise_sum(fit)
        else:
            # No bias correction enters this sum, so estimators with the same matches share it.
            key = (AbadieImbens, self.target, self.sigma, self.neighbors)
            noise_sum = fit.matching.shared.get(key, lambda: self._noise_sum(fit))
        return max(difference_sum + noise_sum, 0.0) / fit.n_matched**2

    def _noise_sum(self, fit: NearestFit) -> float:
        """Return sum (F + K)^2 s^2 for the sample, or sum (K^2 + 2 F K - K') s^2 otherwise."""
        focal_weights = fit.mass  # F
        match_weights = fit.matching.inherited  # K
        if self.is_conditional:
            coefficients = (focal_weights + match_weights) ** 2
        else:
            squared_weights = uses(fit.links, fit.space, power=2, mass=fit.matching.survey_mass)
            coefficients = match_weights * (match_weights + 2 * focal_weights) - squared_weights

        if self.sigma == "pooled":
            noise = np.full(fit.sample.n, _pooled_noise(fit))
        else:
            noise = self._local_noise(fit, coefficients)
        return float(coefficients @ noise)

    def _local_noise(self, fit: NearestFit, coefficients: Floats) -> Floats:
        """Estimate s^2 for the units whose coefficient in the variance is not 0.

        It is the sample variance of the outcome over the unit and its ``neighbors`` nearest units
        of the same arm. ``sigma="by-arm"`` takes the mean of those variances over the arm.
        """
        space = fit.space
        noise = np.zeros(fit.sample.n)
        for arm in self._arms_with_noise(fit.estimator.pools):
            units = fit.arms[arm]
            unit_points = space.point[units]
            is_needed = np.zeros(len(space.row), dtype=np.bool_)
            is_needed[unit_points.compress(coefficients[units] > _NEGLIGIBLE_COEFFICIENT)] = True
            if not is_needed.any():
                continue
            check_arm_size(arm, len(unit_points), self.neighbors)

            arm_points = space.arm(arm)
            focal = np.flatnonzero(is_needed) if self.sigma == "robust" else arm_points
            links = local_sets(space, focal, arm_points, self.neighbors + 1)
            outcome = fit.outcomes_as_matches(arm) if arm in fit.corrections else fit.outcome
            point_variances = set_squares(links, space, outcome) / np.maximum(links.size - 1, 1)
            variances = point_variances[unit_points]
            noise[units] = variances if self.sigma == "robust" else variances.mean()
        return noise

    def _arms_with_noise(self, pools: Sequence[int]) -> Sequence[int]:
        """Return the arms whose s^2 enters the variance, given the arms that supply matches.

        In any other arm K is 0, and so is the coefficient of s^2 in the population's variance.
        """
        return (0, 1) if self.is_conditional else pools


def _pooled_noise(fit: NearestFit) -> float:
    """Return one s^2 for all units, as R's package Matching does.

    It is sum F ((d - t)^2 + v) / (2 n). Here v is the variance, within a unit's match set, of the
    outcomes less the correction's fit.
    """
    residuals = fit.outcome.copy()
    for pool, correction in fit.corrections.items():
        units = fit.arms[pool]
        residuals[units] -= correction.fitted[units]
    set_variances = set_squares(fit.links, fit.space, residuals) / np.maximum(fit.links.size, 1)
    sum_of_squares = fit.deviations @ fit.deviations + set_variances @ fit.space.counts
    return float(sum_of_squares / (2 * fit.n_matched))
