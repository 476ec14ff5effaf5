"""An arm's mean outcome in the target population, by regression, by weighting, or by both.

With m the arm's regression and w its inverse-probability weights, the mean is

    (the target's mean of m) + (the arm's w-weighted mean of Y - m).

Its influence values come from the stacked estimating equations, so they allow for both fits.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchboot.compiled.algebra import solve
from matchboot.core.arms import ARMS, averaged_over, masses
from matchboot.core.arrays import Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.estimators.modelled import Modelled
from matchboot.models.logit import Logit, probabilities, propensity
from matchboot.models.outcome_fit import Coding, fit_outcome

_WEIGHTING = {
    "att": "the controls were weighted by their odds of treatment",
    "atc": "the treated were weighted by their odds of no treatment",
    "ate": "units were weighted by the inverse of the probability of their own arm",
    "ato": Cited(
        "units got overlap weights (Li, Morgan and Zaslavsky 2018)",
        "Li, Morgan and Zaslavsky 2018",
    ),
}


class ArmMeans(Fit):
    """The treated mean less the control mean, by the score, the regression or both, as declared.

    With ``codings``, one for each arm, the regression is a logit.
    """

    estimator: Modelled

    def __init__(
        self, estimator: Modelled, sample: Sample, codings: tuple[Coding, ...] | None = None
    ) -> None:
        uses, self._codings = estimator.__capabilities__.provides, codings
        self._logit = logit = propensity(sample) if "score" in uses else None
        self.score = None if logit is None else logit.score
        self._arms = [
            _Arm(sample, estimator.target, arm, logit, "regression" in uses, coding)
            for arm, coding in enumerate(codings or (None, None))
        ]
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
        return ArmMeans(self.estimator, resample, self._codings)

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> Fit:
        codings = self._codings and tuple(zip(shifts, slopes, strict=True))
        return ArmMeans(self.estimator, sample, codings)

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        for name, arm in zip(ARMS, self._arms, strict=True):
            if arm.regression is None:
                continue
            for text in arm.regression.notes:
                yield note("terms-left-out", text, subject=name)
            in_arm = arm.mass > 0
            is_exact = np.abs(arm.residual[in_arm]).max() < 1e-3
            if self._codings and is_exact and np.ptp(self.sample.outcome[in_arm]):
                yield failure(
                    "separated-outcome",
                    f"The covariates separate the {name} arm's events from its other units, so the "
                    "outcome's logit shows no noise. Use fewer covariates, or ipw.",
                    subject=name,
                )

    def __description__(self) -> Iterator[str]:
        regression = "a logistic regression" if self._codings else "a linear regression"
        weighting = _WEIGHTING[self.estimator.target]
        if self._logit is None:
            yield f"the missing potential outcomes were predicted by {regression}"
        elif self.estimator.__capabilities__.models_outcome:
            yield f"{weighting}, augmented by {regression} of the outcome"
        else:
            yield weighting


class _Arm:
    def __init__(
        self,
        sample: Sample,
        estimand: str,
        arm: int,
        logit: Logit | None,
        regress: bool,
        coding: Coding | None,
    ) -> None:
        self.sample, self.estimand, self.arm = sample, estimand, arm
        self.own, target = sample.treatment == arm, averaged_over(sample, estimand)
        self.in_target = masses(sample, target) / np.count_nonzero(target)
        self.mass = masses(sample, self.own)
        is_target = estimand == ("atc", "att")[arm]  # then its plain mean is all that is needed
        self.logit = None if is_target else logit
        regress &= not is_target
        self.regression = fit_outcome(sample, self.mass, arm, coding) if regress else None
        self.fitted = np.zeros(sample.n) if self.regression is None else self.regression.fitted
        weights = self.mass.copy()
        if self.logit is not None and estimand == "ato":  # the chance of the other arm
            weights *= probabilities(self.logit.linear * (1 - 2 * arm))
        elif self.logit is not None:
            odds = np.exp(self.logit.linear[self.own] * (1 - 2 * arm))  # of the other arm
            weights[self.own] *= odds + (estimand == "ate")
        if not 0 < weights.sum() < np.inf:
            raise Unworkable(
                "not-finite", "Some propensity scores are so near 0 or 1 that a weight is infinite."
            )
        self.weights: Floats = weights / weights.sum()
        self.residual = sample.outcome - self.fitted
        self.mean = float(self.in_target @ self.fitted + self.weights @ self.residual)

    def influence(self) -> Floats:
        in_target = self.in_target
        weighted = self.weights * (self.residual - self.weights @ self.residual)
        terms = weighted + in_target * (self.fitted - in_target @ self.fitted)
        if self.regression is not None:
            regressors, factor, _, steepness, _ = self.regression
            # The derivative of the mean in the coefficients.
            slope = ((in_target - self.weights) * steepness) @ regressors
            solve(factor, slope)
            terms += self.mass * self.residual * (regressors @ slope)
        if self.logit is not None and self.logit.is_fitted:
            z, score, sign = self.logit.regressors, self.logit.score, 1 - 2 * self.arm
            # The derivative of a weight's logarithm in the linear predictor.
            toward = {"ate": sign, "ato": -sign}.get(self.estimand)
            change = sign * (probabilities(toward * self.logit.linear) if toward else 1)
            mass = masses(self.sample, np.ones(self.sample.n, dtype=np.bool_))
            information = (z * (mass * score * (1 - score))) @ z.T
            gain = np.linalg.solve(information, z @ (weighted * change))
            terms += (gain @ z) * mass * (self.sample.treatment - score)
        return np.asarray(terms)
