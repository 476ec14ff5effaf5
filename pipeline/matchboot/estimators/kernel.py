"""Kernel matching on the propensity score (Heckman, Ichimura and Todd 1998).

With p the score, h the bandwidth and s the survey weights, unit i is matched with the mean

    sum_j k_ij Y_j / sum_j k_ij,    where k_ij = s_j K((p_j - p_i) / h),

over the units j of the other arm. A unit with no such j within the bandwidth is dropped. An arm
that supplies matches is a *pool*, and the units that are matched to it are *focal*.

Smoothing leaves a bias, so every fit reports a failure, and ``estimate`` recommends no line.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from matchboot.core.arms import POOLS, averaged_over, averaging_weights
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Estimand, Sample
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.kernel_window import KernelWindow, Shape
from matchboot.estimators.modelled import Modelled
from matchboot.models.logit import Logit, probabilities, propensity

BANDWIDTHS = 2.0 ** (np.arange(-18, 1) / 2)
"""The 19 bandwidths, from 0.002 to 1, among which ``bandwidth="auto"`` chooses."""

_TINY_WEIGHT = 1e-300  # It stands in for a total weight of 0 in a denominator.
# A direction of the logit's coefficients is ignored if its information is below this share of the
# largest. That happens for a category that decides the treatment.
_LEAST_RELATIVE_INFORMATION = 1e-7


class Kernel(Modelled):
    """Matches a unit with the other arm's mean, weighted by a kernel in the propensity score."""

    name: ClassVar[str] = "kernel"

    estimand: Estimand = "att"
    bandwidth: Annotated[float, Field(ge=1e-6, le=1e3)] | Literal["auto"] = 0.06
    shape: Shape = "epanechnikov"

    @property
    def __capabilities__(self) -> Capabilities:
        return Capabilities(
            provides={"se", "influence", "smooth", "score"},
            assumes=f"{LOGIT_HOLDS}, and the bandwidth is so narrow that it leaves no bias",
        )

    @property
    def __is_random__(self) -> bool:
        return False

    def __without_outcome__(self) -> Estimator | None:
        """Return None for an automatic bandwidth, since cross-validation needs the outcome."""
        return None if self.bandwidth == "auto" else self

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        return KernelFit(self, sample, self.bandwidth)


class _KernelMatches(NamedTuple):
    """The matches under one propensity score. Each array covers the sample's N rows."""

    matched: Bools
    imputed: Floats  # the weighted mean outcome of a unit's matches
    total_weights: Floats  # sum_j k_ij. It is infinite with no match, and 0 if i is not focal
    estimate: float


class KernelFit(Fit):
    """Kernel matching on one sample, with a ``bandwidth`` that is a number or "auto"."""

    estimator: Kernel

    def __init__(self, estimator: Kernel, sample: Sample, bandwidth: float | str) -> None:
        self.estimator = estimator
        self.sample = sample
        self._logit = propensity(sample)
        self.score: Floats = self._logit.score
        self._survey_weights = averaging_weights(sample, np.ones(sample.n, dtype=np.bool_))
        self._outcome = sample.outcome - sample.outcome.mean()  # Centring keeps the sums accurate.
        # For each arm that supplies matches, a mask of its rows.
        self._pools = [sample.treatment == arm for arm in POOLS[estimator.estimand]]

        if isinstance(bandwidth, str):
            bandwidth = min(BANDWIDTHS, key=self._leave_one_out_error)
        self.bandwidth = float(bandwidth)
        self._matches = self._match_on(self.score)
        super().__init__(estimator, sample, self._matches.estimate, self._matches.matched)

    def _window(self, scores: Floats, centers: Floats) -> KernelWindow:
        return KernelWindow(scores, centers, self.bandwidth, self.estimator.shape)

    def _leave_one_out_error(self, bandwidth: float) -> float:
        """Return the weighted sum of squared errors in predicting each pool's outcomes.

        Each unit is predicted by the kernel mean of the other units of its arm. A unit with none
        within reach is predicted by the mean of all the others.
        """
        error = 0.0
        for in_pool in self._pools:
            usable = in_pool & (self._survey_weights > 0)
            score = self.score[usable]
            outcome = self._outcome[usable]
            weights = self._survey_weights[usable]
            window = KernelWindow(score, score, bandwidth, self.estimator.shape)
            has_neighbors = window.counts > 1
            outcome_sums = np.where(
                has_neighbors, window.sums(weights * outcome), weights @ outcome
            )
            weight_sums = np.where(has_neighbors, window.sums(weights), weights.sum())
            # K(0) is 1, so subtracting a unit's own term leaves that unit out.
            other_outcomes = outcome_sums - weights * outcome
            other_weights = np.maximum(weight_sums - weights, _TINY_WEIGHT)
            error += weights @ (outcome - other_outcomes / other_weights) ** 2
        return float(f"{error:.10g}")  # Errors that differ only by rounding must tie.

    def _match_on(self, score: Floats) -> _KernelMatches:
        """Match every unit that the estimand averages over, on this score."""
        sample = self.sample
        survey_weights = self._survey_weights
        matched = np.zeros(sample.n, np.bool_)
        imputed = np.zeros(sample.n)
        total_weights = np.zeros(sample.n)
        for in_pool in self._pools:
            usable = in_pool & (survey_weights > 0)
            focal = ~in_pool
            window = self._window(score[usable], score[focal])
            has_match = window.counts > 0
            weight_sums = np.where(has_match, window.sums(survey_weights[usable]), np.inf)
            matched[focal] = has_match
            total_weights[focal] = weight_sums
            imputed[focal] = window.sums((survey_weights * self._outcome)[usable]) / weight_sums
        if not matched.any():
            raise Unworkable(
                "no-match",
                f"No unit has a match within bandwidth={self.bandwidth:g} of its score. Widen it.",
            )
        differences = (2 * sample.treatment - 1) * (self._outcome - imputed)
        estimate = float(averaging_weights(sample, matched) @ differences / matched.sum())
        return _KernelMatches(matched, imputed, total_weights, estimate)

    def _spread_over_matches(self, values: Floats) -> Floats:
        """Divide each matched unit's value among its matches in proportion to k_ij.

        Return the total that each row receives as a match.
        """
        received = np.zeros(self.sample.n)
        for in_pool in self._pools:
            focal = ~in_pool
            window = self._window(self.score[focal], self.score[in_pool])
            shares = values[focal] / self._matches.total_weights[focal]
            received[in_pool] = self._survey_weights[in_pool] * window.sums(shares)
        return received

    @cached_property
    def _mass(self) -> Floats:
        """Each row's weight in the average over the matched units."""
        return averaging_weights(self.sample, self.matched)

    @cached_property
    def _uses(self) -> Floats:
        """Each row's total weight as a match. The floor of 0 only removes rounding errors."""
        return np.maximum(self._spread_over_matches(self._mass), 0)

    def weights(self) -> Floats:
        return self._mass + self._uses

    def adjusted_outcome(self) -> Floats:
        return self.sample.outcome

    @cached_property
    def influence(self) -> Floats:
        """The estimate's derivative in a multiplier on each unit. Survey weights are included.

        A unit counts in three ways: by its own matched difference, as a match that moves other
        units' imputed outcomes, and by moving the score, if that is fitted.
        """
        sign = 2 * self.sample.treatment - 1
        outcome = self._outcome
        imputed = self._matches.imputed
        influence = self._mass * (sign * (outcome - imputed) - self.estimate)
        influence += sign * (self._uses * outcome - self._spread_over_matches(self._mass * imputed))
        influence /= self.n_matched
        if self._logit.is_fitted:
            influence += self._through_score(self._logit)
        return np.asarray(influence)

    def _through_score(self, logit: Logit) -> Floats:
        """Return s (W - p) z' H^-1 g for each row, centred, with its treatment W and regressors z.

        H is the logit's information, and g is the estimate's gradient in the logit's coefficients.
        A uniform kernel has no useful derivative. So g comes from central differences, with a step
        of one standard error along each eigenvector of H.
        """
        z = logit.regressors  # k x N
        score = self.score
        information = (z * (self._survey_weights * score * (1 - score))) @ z.T
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        is_identified = eigenvalues > _LEAST_RELATIVE_INFORMATION * eigenvalues[-1]
        coefficient_steps = eigenvectors[:, is_identified] / np.sqrt(eigenvalues[is_identified])

        influence = np.zeros(len(score))
        for log_odds_step in coefficient_steps.T @ z:
            above = self._match_on(probabilities(logit.linear + log_odds_step))
            below = self._match_on(probabilities(logit.linear - log_odds_step))
            influence += (above.estimate - below.estimate) / 2 * log_odds_step
        influence *= self._survey_weights * (self.sample.treatment - score)
        return np.asarray(influence - self._survey_weights * influence.mean())

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> Fit:
        """Keep the bandwidth, since a unit's copies would mislead cross-validation."""
        return KernelFit(self.estimator, resample, self.bandwidth)

    def __details__(self) -> dict[str, float]:
        details = super().__details__()
        if self.estimator.bandwidth == "auto":
            details["bandwidth"] = self.bandwidth
        return details

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        if self.estimator.bandwidth == "auto":
            text = f"Cross-validation chose the bandwidth {self.bandwidth:.3g}."
            yield note("chosen-bandwidth", text)
        yield failure(
            "smoothing-bias",
            "Smoothing leaves a bias that no standard error reflects: the intervals of kernel "
            "covered as little as 0.64 in our simulations. Use balancing, which allows for bias.",
        )

    def __description__(self) -> Iterator[str]:
        kernel = "a uniform" if self.estimator.shape == "uniform" else "an Epanechnikov"
        yield Cited(
            f"units were matched by {kernel} kernel on the propensity score (Heckman, Ichimura and "
            "Todd 1998)",
            "Heckman, Ichimura and Todd 1998",
        )
        if self.estimator.bandwidth == "auto":
            yield "the bandwidth was chosen by cross-validation"
        else:
            yield f"the bandwidth was {self.bandwidth:g}"

    def why_dropped(self) -> str:
        dropped = averaged_over(self.sample, self.estimator.estimand) & ~self.matched
        low = self.score[dropped].min()
        high = self.score[dropped].max()
        return (
            f"found no match within the bandwidth (their scores run from {low:.3g} to {high:.3g})"
        )
