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
from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.matching.base import ARMS, Fit, averaged_over, masses
from matchboot.matching.columns import independent, standardize
from matchboot.matching.estimable import estimable
from matchboot.matching.logit import Logit, probabilities
from matchboot.matching.modelled import Modelled
from matchboot.matching.shared import Shared


class _Regression(NamedTuple):
    regressors: Floats  # a row for each unit
    factor: Floats  # the Cholesky factor of the arm's cross-products
    fitted: Floats
    notes: tuple[str, ...]  # on what it left out


class ArmMeans(Fit):
    """The treated mean less the control mean. ``logit`` is the score to weight by, if any."""

    estimator: Modelled

    def __init__(
        self, estimator: Modelled, sample: Sample, *, logit: Logit | None, regress: bool
    ) -> None:
        self._logit = logit
        self.score = None if logit is None else logit.score
        self._arms = [_Arm(sample, estimator.target, arm, logit, regress) for arm in (0, 1)]
        super().__init__(estimator, sample, self._arms[1].mean - self._arms[0].mean)

    @cached_property
    def influence(self) -> Floats:
        return self._arms[1].influence() - self._arms[0].influence()

    def weights(self) -> Floats | None:
        if self._logit is None and self.sample.weights is None:
            return None
        return self.n_matched * (self._arms[0].weights + self._arms[1].weights)

    def adjusted_outcome(self) -> Floats:
        control, treated = (arm.residual + arm.in_target @ arm.fitted for arm in self._arms)
        return np.where(self.sample.treatment, treated, control)

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> Fit:
        return self.estimator.fit_as_given(resample, rng, Shared())

    def remarks(self) -> Iterator[str]:
        for arm in self._arms:
            yield from arm.regression.notes if arm.regression else ()


class _Arm:
    def __init__(
        self, sample: Sample, estimand: str, arm: int, logit: Logit | None, regress: bool
    ) -> None:
        self.sample, self.estimand, self.arm = sample, estimand, arm
        self.own, target = sample.treatment == arm, averaged_over(sample, estimand)
        self.in_target = masses(sample, target) / np.count_nonzero(target)
        self.mass = masses(sample, self.own)
        is_target = estimand == ("atc", "att")[arm]  # then its plain mean is all that is needed
        self.logit = None if is_target else logit
        self.regression = _regress(sample, self.mass, arm) if regress and not is_target else None
        self.fitted = np.zeros(sample.n) if self.regression is None else self.regression.fitted
        weights = self.mass.copy()
        if self.logit is not None:
            odds = np.exp(self.logit.linear[self.own] * (1 - 2 * arm))  # of the other arm
            weights[self.own] *= odds + (estimand == "ate")
        self.weights: Floats = weights / weights.sum()
        self.residual = sample.outcome - self.fitted
        self.mean = float(self.in_target @ self.fitted + self.weights @ self.residual)
        if not np.isfinite(self.mean):
            raise Unworkable(
                "not-finite", "Some propensity scores are so near 0 or 1 that a weight is infinite."
            )

    def influence(self) -> Floats:
        in_target = self.in_target
        weighted = self.weights * (self.residual - self.weights @ self.residual)
        terms = weighted + in_target * (self.fitted - in_target @ self.fitted)
        if self.regression is not None:
            regressors, factor, _, _ = self.regression
            slope = (in_target - self.weights) @ regressors  # of the mean in the coefficients
            solve(factor, slope)
            terms += self.mass * self.residual * (regressors @ slope)
        if self.logit is not None and self.logit.is_fitted:
            z, score, sign = self.logit.regressors, self.logit.score, 1 - 2 * self.arm
            # The derivative of a weight's logarithm in the linear predictor.
            change = sign * (
                probabilities(sign * self.logit.linear) if self.estimand == "ate" else 1
            )
            mass = masses(self.sample, np.ones(self.sample.n, dtype=np.bool_))
            information = (z * (mass * score * (1 - score))) @ z.T
            gain = np.linalg.solve(information, z @ (weighted * change))
            terms += (gain @ z) * mass * (self.sample.treatment - score)
        return np.asarray(terms)


def _regress(sample: Sample, mass: Floats, arm: int) -> _Regression:
    """Fit one arm's outcome on a constant and the correction's terms, by least squares."""
    terms, own = sample.terms("correction"), mass > 0
    x, notes = standardize(terms), tuple[str, ...]()
    if not independent(x[own]).all():
        among = f"the {ARMS[arm]} units"
        x, notes = estimable(x, x[own], terms, purpose="the outcome's regression", among=among)
    regressors = np.column_stack([np.ones(sample.n), x - x[own].mean(axis=0)])
    weighted = regressors[own] * mass[own, None]
    factor, coefficients = weighted.T @ regressors[own], sample.outcome[own] @ weighted
    cholesky(factor)
    solve(factor, coefficients)
    return _Regression(regressors, factor, regressors @ coefficients, notes)
