"""Each arm's mean outcome in the target population, by regression, by weighting, or by both.

This is the fit of ``regression``, ``ipw`` and ``aipw``. The target population is the units that the
estimand averages over, such as the treated for the ATT. With m an arm's regression and w its
inverse-probability weights, the arm's mean is

    (the target population's mean of m) + (the arm's w-weighted mean of Y - m).

Without a regression m is 0, and without a score w is constant, apart from any survey weights.
The influence values come from the stacked estimating equations, so they allow for both fits.
Below, W is the treatment and p the propensity score.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from matchboot.compiled.algebra import solve
from matchboot.core.arms import ARMS, averaged_over, averaging_weights
from matchboot.core.arrays import Floats, Ints
from matchboot.core.citations import Cited
from matchboot.core.diagnostics import Diagnostic, failure, note
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.estimators.modelled import Modelled
from matchboot.models.least_squares import regression_weights
from matchboot.models.logit import Logit, probabilities, propensity
from matchboot.models.outcome_fit import Coding, OutcomeFit, fit_outcome

_WEIGHTING_CLAUSES = {
    "att": "the controls were weighted by their odds of treatment",
    "atc": "the treated were weighted by their odds of no treatment",
    "ate": "units were weighted by the inverse of the probability of their own arm",
    "ato": Cited(
        "units got overlap weights (Li, Morgan and Zaslavsky 2018)",
        "Li, Morgan and Zaslavsky 2018",
    ),
}
_TARGET_ARMS = {"atc": 0, "att": 1}  # the estimands whose target population is one whole arm
_SEPARATED_RESIDUAL = 1e-3  # A logit with no larger residual has predicted every outcome.


class ArmMeans(Fit):
    """The treated mean less the control mean.

    It weights by the score if the estimator's capabilities provide "score", and fits a regression
    if they provide "regression". The regression is linear if ``codings`` is None. Otherwise it is a
    logit, and ``codings`` holds, for each arm, the shift and the slope that turn 0 and 1 into the
    outcome's two values.
    """

    estimator: Modelled

    def __init__(
        self, estimator: Modelled, sample: Sample, codings: tuple[Coding, ...] | None = None
    ) -> None:
        provides = estimator.__capabilities__.provides
        self._codings = codings
        self._logit = propensity(sample) if "score" in provides else None
        self.score = None if self._logit is None else self._logit.score

        def arm_mean(arm: int) -> _ArmMean:
            return _ArmMean(
                sample,
                estimator.target,
                arm,
                logit=self._logit,
                with_regression="regression" in provides,
                coding=codings[arm] if codings else None,
            )

        self._control = arm_mean(0)
        self._treated = arm_mean(1)
        super().__init__(estimator, sample, self._treated.mean - self._control.mean)

    @cached_property
    def influence(self) -> Floats:
        return self._treated.influence() - self._control.influence()

    def weights(self) -> Floats | None:
        if self._logit is None and self.sample.weights is None:
            return None
        return self.n_matched * (self._control.weights + self._treated.weights)

    def adjusted_outcome(self) -> Floats:
        control_outcome = self._control.adjusted_outcome()
        treated_outcome = self._treated.adjusted_outcome()
        return np.where(self.sample.treatment, treated_outcome, control_outcome)

    def implied_weights(self) -> Floats | None:
        if self._codings:  # A logit is not linear in the outcomes.
            return None
        return self._control.implied_weights() + self._treated.implied_weights()

    def on_resample(self, resample: Sample, rows: Ints, rng: np.random.Generator) -> Fit:
        return ArmMeans(self.estimator, resample, self._codings)

    def rescaled(self, sample: Sample, shifts: Floats, slopes: Floats) -> Fit:
        if not self._codings:
            return ArmMeans(self.estimator, sample)
        return ArmMeans(self.estimator, sample, tuple(zip(shifts, slopes, strict=True)))

    def __diagnostics__(self) -> Iterator[Diagnostic]:
        for name, arm in zip(ARMS, (self._control, self._treated), strict=True):
            if arm.regression is None:
                continue
            for text in arm.regression.notes:
                yield note("terms-left-out", text, subject=name)
            in_arm = arm.mass > 0
            fits_exactly = np.abs(arm.residuals[in_arm]).max() < _SEPARATED_RESIDUAL
            outcome_varies = np.ptp(self.sample.outcome[in_arm]) > 0
            if self._codings and fits_exactly and outcome_varies:
                yield failure(
                    "separated-outcome",
                    f"The covariates separate the {name} arm's events from its other units, so the "
                    "outcome's logit shows no noise. Use fewer covariates, or ipw.",
                    subject=name,
                )

    def __description__(self) -> Iterator[str]:
        regression = "a logistic regression" if self._codings else "a linear regression"
        weighting = _WEIGHTING_CLAUSES[self.estimator.target]
        if self._logit is None:
            yield f"the missing potential outcomes were predicted by {regression}"
        elif self.estimator.__capabilities__.models_outcome:
            yield f"{weighting}, augmented by {regression} of the outcome"
        else:
            yield weighting


class _ArmMean:
    """One arm's estimated ``mean`` in the target population. Each array covers all N rows.

    ``target_weights`` (t) average over the target population, and ``weights`` (w) over the arm.
    Each sums to 1. ``mass`` is the survey weight, scaled to the mean 1 in the arm, and is 0 outside
    the arm. ``fitted`` is the regression m, and the ``residuals`` (r) are Y - m.
    """

    def __init__(
        self,
        sample: Sample,
        estimand: str,
        arm: int,
        *,
        logit: Logit | None,
        with_regression: bool,
        coding: Coding | None,
    ) -> None:
        self.sample = sample
        self.estimand = estimand
        self.in_arm = sample.treatment == arm
        self.sign = 1 - 2 * arm  # It turns the log odds of treatment into those of the other arm.
        in_target = averaged_over(sample, estimand)
        self.target_weights = averaging_weights(sample, in_target) / np.count_nonzero(in_target)
        self.mass = averaging_weights(sample, self.in_arm)

        # An arm that is itself the target population needs no model: its plain mean will do.
        needs_models = _TARGET_ARMS.get(estimand) != arm
        self.logit = logit if needs_models else None
        self.regression = None
        if with_regression and needs_models:
            self.regression = fit_outcome(sample, self.mass, arm, coding)

        self.fitted = np.zeros(sample.n) if self.regression is None else self.regression.fitted
        self.weights = self._normalized_weights()
        self.residuals = sample.outcome - self.fitted
        self.mean = float(self.target_weights @ self.fitted + self.weights @ self.residuals)

    def _normalized_weights(self) -> Floats:
        """Return the arm's weights: the survey weight times a function of the score.

        With q a unit's chance of the other arm, that function is q for the ATO, 1 / (1 - q) for the
        ATE, and the odds q / (1 - q) where the other arm is the target population.
        """
        weights = self.mass.copy()
        if self.logit is not None:
            other_arm_log_odds = self.logit.linear * self.sign
            if self.estimand == "ato":
                weights *= probabilities(other_arm_log_odds)
            elif self.estimand == "ate":
                weights[self.in_arm] *= np.exp(other_arm_log_odds[self.in_arm]) + 1
            else:
                weights[self.in_arm] *= np.exp(other_arm_log_odds[self.in_arm])
        if not 0 < weights.sum() < np.inf:
            raise Unworkable(
                "not-finite", "Some propensity scores are so near 0 or 1 that a weight is infinite."
            )
        return np.asarray(weights / weights.sum())

    def adjusted_outcome(self) -> Floats:
        """Return r + t'm, whose average under w is the arm's mean."""
        return np.asarray(self.residuals + self.target_weights @ self.fitted)

    def implied_weights(self) -> Floats:
        """Return the weights under which the arm's outcomes have this mean, if m is linear."""
        if self.regression is None:
            return self.weights
        x = self.regression.regressors[:, 1:]  # without the constant
        return regression_weights(x, self.weights, self.mass, self.target_weights)

    def influence(self) -> Floats:
        """Return each row's term in the linear form of the mean.

        If both models were known it would be w (r - w'r) + t (m - t'm). Each fitted model adds a
        term for the noise in its coefficients.
        """
        weighted_residuals = self.weights * (self.residuals - self.weights @ self.residuals)
        centered_fit = self.fitted - self.target_weights @ self.fitted
        influence = weighted_residuals + self.target_weights * centered_fit
        if self.regression is not None:
            influence += self._through_regression(self.regression)
        if self.logit is not None and self.logit.is_fitted:
            influence += self._through_score(self.logit, weighted_residuals)
        return np.asarray(influence)

    def _through_regression(self, regression: OutcomeFit) -> Floats:
        """Return mass r x' H^-1 g for each row, whose regressors are x.

        H is the regression's information, and g is the gradient of the mean in its coefficients.
        """
        regressors = regression.regressors  # N x k
        gradient = ((self.target_weights - self.weights) * regression.steepness) @ regressors
        solve(regression.factor, gradient)  # This overwrites g with H^-1 g.
        return np.asarray(self.mass * self.residuals * (regressors @ gradient))

    def _through_score(self, logit: Logit, weighted_residuals: Floats) -> Floats:
        """Return s (W - p) z' H^-1 g for each row, with its survey weight s and regressors z.

        H is the logit's information, and g is the gradient of the mean in the logit's coefficients.
        """
        z = logit.regressors  # k x N
        score = logit.score
        survey_weights = averaging_weights(self.sample, np.ones(self.sample.n, dtype=np.bool_))
        information = (z * (survey_weights * score * (1 - score))) @ z.T
        gradient = z @ (weighted_residuals * self._log_weight_slopes(logit))
        direction = np.linalg.solve(information, gradient)
        return np.asarray((direction @ z) * survey_weights * (self.sample.treatment - score))

    def _log_weight_slopes(self, logit: Logit) -> Floats | int:
        """Return the derivative of the logarithm of each weight in the log odds of treatment."""
        if self.estimand == "ate":
            return self.sign * probabilities(self.sign * logit.linear)
        if self.estimand == "ato":
            return self.sign * probabilities(-self.sign * logit.linear)
        return self.sign
