"""An arm's mean outcome in the target population, by regression, by weighting, or by both.

With m the arm's regression and w its inverse-probability weights, the mean is

    (the target's mean of m) + (the arm's w-weighted mean of Y - m).

Its influence values come from the stacked estimating equations, so they allow for both fits.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, solve
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.matching.base import ARMS, Estimator, Fit, averaged_over
from matchboot.matching.columns import independent, standardize
from matchboot.matching.estimable import estimable
from matchboot.matching.logit import Logit, probabilities


class _Regression(NamedTuple):
    regressors: Floats  # a row for each unit
    factor: Floats  # the Cholesky factor of the arm's cross-products
    fitted: Floats
    notes: tuple[str, ...]  # on what it left out


class ArmMeans(Fit):
    """The treated mean less the control mean. ``logit`` is the score to weight by, if any."""

    def __init__(
        self, estimator: Estimator, sample: Sample, *, logit: Logit | None, regress: bool
    ) -> None:
        self._logit = logit
        self.score = None if logit is None else logit.score
        self._arms = [_Arm(sample, estimator.target, arm, logit, regress) for arm in (0, 1)]
        super().__init__(estimator, sample, self._arms[1].mean - self._arms[0].mean)

    @cached_property
    def influence(self) -> Floats:
        return self._arms[1].influence() - self._arms[0].influence()

    def weights(self) -> Floats | None:
        if self._logit is None:
            return None
        return self.n_matched * (self._arms[0].weights + self._arms[1].weights)

    def remarks(self) -> Iterator[str]:
        for arm in self._arms:
            yield from arm.regression.notes if arm.regression else ()


class _Arm:
    def __init__(
        self, sample: Sample, estimand: str, arm: int, logit: Logit | None, regress: bool
    ) -> None:
        self.sample, self.estimand, self.arm = sample, estimand, arm
        self.own, self.target = sample.treatment == arm, averaged_over(sample, estimand)
        is_target = estimand == ("atc", "att")[arm]  # then its plain mean is all that is needed
        self.logit = None if is_target else logit
        self.regression = _regress(sample, self.own, arm) if regress and not is_target else None
        self.fitted = np.zeros(sample.n) if self.regression is None else self.regression.fitted
        weights = self.own.astype(np.float64)
        if self.logit is not None:
            odds = np.exp(self.logit.linear[self.own] * (1 - 2 * arm))  # of the other arm
            weights[self.own] = odds + (estimand == "ate")
        self.weights: Floats = weights / weights.sum()
        self.residual = sample.outcome - self.fitted
        self.mean = float(self.fitted[self.target].mean() + self.weights @ self.residual)
        if not np.isfinite(self.mean):
            raise Unworkable(
                "not-finite", "Some propensity scores are so near 0 or 1 that a weight is infinite."
            )

    def influence(self) -> Floats:
        in_target = self.target / np.count_nonzero(self.target)
        weighted = self.weights * (self.residual - self.weights @ self.residual)
        terms = weighted + in_target * (self.fitted - in_target @ self.fitted)
        if self.regression is not None:
            regressors, factor, _, _ = self.regression
            slope = (in_target - self.weights) @ regressors  # of the mean in the coefficients
            solve(factor, slope)
            terms += self.own * self.residual * (regressors @ slope)
        if self.logit is not None and self.logit.is_fitted:
            z, score, sign = self.logit.regressors, self.logit.score, 1 - 2 * self.arm
            # The derivative of a weight's logarithm in the linear predictor.
            change = sign * (
                probabilities(sign * self.logit.linear) if self.estimand == "ate" else 1
            )
            gain = np.linalg.solve((z * (score * (1 - score))) @ z.T, z @ (weighted * change))
            terms += (gain @ z) * (self.sample.treatment - score)
        return np.asarray(terms)


def _regress(sample: Sample, own: Bools, arm: int) -> _Regression:
    """Fit one arm's outcome on a constant and the correction's terms, by least squares."""
    terms = sample.terms("correction")
    x, notes = standardize(terms), tuple[str, ...]()
    if not independent(x[own]).all():
        among = f"the {ARMS[arm]} units"
        x, notes = estimable(x, x[own], terms, purpose="the outcome's regression", among=among)
    regressors = np.column_stack([np.ones(sample.n), x - x[own].mean(axis=0)])
    inside = regressors[own]
    factor, coefficients = inside.T @ inside, sample.outcome[own] @ inside
    cholesky(factor)
    solve(factor, coefficients)
    return _Regression(regressors, factor, regressors @ coefficients, notes)
