"""The plug-in variances of Abadie and Imbens (2006, 2016)."""

from typing import ClassVar, Literal, cast

import numpy as np

from matchboot.core.arms import ARMS, POOLS
from matchboot.core.arrays import Floats
from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.nearest import check_neighbors
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.nearest_options import NeighborCount
from matchboot.inference.base import Advice, Case, Method, Requirements, Variance
from matchboot.matching.search import local_sets, set_means, set_squares, uses


class AbadieImbens(Method):
    """The plug-in variance of Abadie and Imbens (2006; 2016 for an estimated score)."""

    name: ClassVar[str] = "abadie-imbens"
    __description__ = Cited(
        "the variance formula for matching (Abadie and Imbens 2006)", "Abadie and Imbens 2006"
    )

    target: Literal["population", "sample"] = "population"
    sigma: Literal["robust", "by-arm", "pooled"] = "robust"
    neighbors: NeighborCount = 1

    def without_effect(self) -> tuple[str, ...]:
        return ("neighbors",) if self.sigma == "pooled" else ()

    @property
    def __requirements__(self) -> Requirements:
        return Requirements(
            needs={"neighbors"}, accepts=set() if self.sigma == "pooled" else {"weights"}
        )

    @property
    def __is_random__(self) -> bool:
        return False

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        reason = "it gives the variance of matching with replacement"
        reason += " where the noise is equally large everywhere" * (self.sigma != "robust")
        reason += ", for the effect in this sample alone" * self.is_conditional
        return Advice(10 + (self.sigma != "robust") + self.is_conditional, reason)

    def check(self, case: Case) -> None:
        check_neighbors(self.neighbors, case.setting.n)
        if case.setting.arms is not None and self.sigma != "pooled":
            for arm in (0, 1) if self.is_conditional else POOLS[case.estimator.target]:
                self._check_arm(arm, case.setting.arms[arm])

    def limit(self, case: Case) -> float | None:
        limit = case.theory.limit_variance
        if limit is None or self.sigma == "pooled":
            return None
        return limit - self.is_conditional * case.theory.effect_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        fit = cast(NearestFit, fit)
        spread = 0.0 if self.is_conditional else float(fit.deviations @ fit.deviations)
        if self.sigma == "pooled" or fit.sample.is_weighted:
            noise = self._weighted_noise(fit)
        else:  # no correction enters it
            key = (AbadieImbens, self.target, self.sigma, self.neighbors)
            noise = fit.matching.shared.get(key, lambda: self._weighted_noise(fit))
        variance = max(spread + noise, 0.0) / fit.n_matched**2
        if fit.logit is None or not fit.logit.is_fitted or self.is_conditional:
            return Variance(variance)
        if fit.sample.is_weighted:  # the adjustment is for an unweighted logit
            return Variance(variance)
        adjusted = variance + self._score_adjustment(fit)
        details = {"variance_known_score": variance, "score_adjusted": float(adjusted > 0)}
        if adjusted > 0:
            return Variance(adjusted, details=details)
        warning = (
            "Allowing for the estimated score made the variance negative, so this is the "
            "variance for a known score."
        )
        return Variance(variance, details=details, warning=warning)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return bool((result.details or {}).get("score_adjusted"))

    def _check_arm(self, arm: int, units: int) -> None:
        if units <= self.neighbors:
            raise Unworkable(
                "small-arm",
                f"abadie-imbens compares a unit with {self.neighbors} more of its own arm, but the "
                f"{ARMS[arm]} arm has {units} in all. Use fewer neighbors, or sigma=pooled.",
            )

    def _weighted_noise(self, fit: NearestFit) -> float:
        inherited = fit.matching.inherited
        if self.is_conditional:
            load = (fit.mass + inherited) ** 2
        else:
            squares = uses(fit.links, fit.space, 2, fit.matching.survey_mass)
            load = inherited * (inherited + 2 * fit.mass) - squares
        return float(load @ self._noise(fit, load))

    def _noise(self, fit: NearestFit, load: Floats) -> Floats:
        """Estimate the outcome's variance given the covariates, where ``load`` needs it."""
        space, noise = fit.space, np.zeros(fit.sample.n)
        if self.sigma == "pooled":
            residual = fit.outcome.copy()
            for pool, correction in fit.corrections.items():
                residual[fit.arms[pool]] -= correction.fitted[fit.arms[pool]]
            squares = set_squares(fit.links, space, residual) / np.maximum(fit.links.size, 1)
            return noise + (fit.deviations @ fit.deviations + squares @ space.counts) / (
                2 * fit.n_matched
            )
        # An arm that supplies no matches has a load of 0 in the population's variance.
        for arm in (0, 1) if self.is_conditional else fit.estimator.pools:
            own, needed = fit.arms[arm], np.zeros(len(space.row), dtype=np.bool_)
            needed[space.point[own].compress(load[own] > 1e-12)] = True
            if needed.any():
                self._check_arm(arm, len(noise[own]))
                points = space.arm(arm)
                focal = np.flatnonzero(needed) if self.sigma == "robust" else points
                links = local_sets(space, focal, points, self.neighbors + 1)
                outcome = fit.as_matches(arm) if arm in fit.corrections else fit.outcome
                local = set_squares(links, space, outcome) / np.maximum(links.size - 1, 1)
                local = local[space.point[own]]
                noise[own] = local if self.sigma == "robust" else local.mean()
        return noise

    def _score_adjustment(self, fit: NearestFit) -> float:
        """Return what estimating the score adds to the variance (Abadie and Imbens 2016)."""
        assert fit.logit is not None
        z, score = fit.logit.regressors[:, fit.order], fit.logit.score[fit.order]
        density = score * (1 - score)
        (mean0, cov0), (mean1, cov1) = (self._local_moments(fit, z, arm) for arm in (0, 1))
        information = (z * density) @ z.T

        def square(vector: Floats) -> float:
            vector = vector / fit.n_matched
            return float(vector @ np.linalg.solve(information, vector))

        if fit.estimator.estimand == "ate":
            return -square(cov1 @ (1 - score) + cov0 @ score)
        effect = z @ (density * (mean1 - mean0 - fit.estimate))
        if fit.estimator.estimand == "atc":  # exchange the arms
            cov0, cov1, score, effect = cov1, cov0, 1 - score, -effect
        shared = effect + cov1 @ density
        return square(shared - cov0 @ density) - square(shared + cov0 @ score**2)

    def _local_moments(self, fit: NearestFit, z: Floats, arm: int) -> tuple[Floats, Floats]:
        """Return an arm's mean outcome near each unit, and its covariances with ``z`` there."""
        space, own = fit.space, fit.arms[arm]
        self._check_arm(arm, len(fit.outcome[own]))
        center = fit.outcome[own].mean()
        outcome = fit.outcome - center
        mean, covariance = np.empty(len(outcome)), np.empty(z.shape)
        for side, units in enumerate(fit.arms):
            links = local_sets(space, space.arm(side), space.arm(arm), self.neighbors + 1)
            points = space.point[units]
            size, local = links.size[points], set_means(links, space, outcome)[points]
            for term, column in enumerate(np.ascontiguousarray(z)):
                product = set_means(links, space, column * outcome)[points]
                apart = set_means(links, space, column)[points] * local
                covariance[term, units] = (product - apart) * size / (size - 1)
            mean[units] = (size * local - outcome[units]) / (size - 1) if side == arm else local
        return mean + center, covariance
