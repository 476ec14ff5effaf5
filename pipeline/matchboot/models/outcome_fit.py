"""The outcome model of ``regression`` and ``aipw``: least squares or a logit in one arm."""

from typing import Literal, NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, regress
from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.events import is_binary
from matchboot.core.sample import Sample
from matchboot.models.columns import independent, standardize
from matchboot.models.estimable import estimable
from matchboot.models.logit import probabilities

OutcomeModel = Literal["linear", "logit"]
Coding = tuple[float, float]
"""A binary outcome's value without the event, and what the event adds to that value.

It is (0, 1), unless the outcome has been recoded in order to estimate a ratio.
"""

_RIDGE = 1e-9  # keeps the coefficients finite where a category's level has no event
_MAX_ITERATIONS = 200
_CONVERGED = 1e-13  # Newton's method stops when a step would gain less than this share of the loss


class OutcomeFit(NamedTuple):
    """One arm's fitted model, evaluated for all N units of the sample."""

    regressors: Floats  # N x k: a constant, and the terms centred in the arm
    factor: Floats  # the Cholesky factor of the arm's k x k information
    fitted: Floats
    steepness: Floats | float  # p (1 - p) for each unit's fitted risk p, or 1 for least squares
    notes: tuple[str, ...]  # a sentence on each thing that the fit left out


def fit_outcome(sample: Sample, mass: Floats, arm: int, coding: Coding | None) -> OutcomeFit:
    """Fit one arm's outcome on the correction's terms, by a logit if it has a ``coding``.

    ``mass`` has a weight for each of the sample's units, which is 0 outside the arm. ``arm`` is 0
    for the controls and 1 for the treated, and only names the arm in messages.
    """
    terms = sample.terms("correction")
    in_arm = mass > 0
    x = standardize(terms)
    notes: tuple[str, ...] = ()
    if not independent(x[in_arm]).all():
        among = f"the {ARMS[arm]} units"
        x, notes = estimable(x, x[in_arm], terms, purpose="the outcome's regression", among=among)
    regressors = np.column_stack([np.ones(sample.n), x - x[in_arm].mean(axis=0)])

    if coding is None:
        weighted = regressors[in_arm] * mass[in_arm, np.newaxis]
        factor = weighted.T @ regressors[in_arm]
        coefficients = sample.outcome[in_arm] @ weighted
        regress(factor, coefficients, 0.0)  # this factors X'W X and solves, both in place
        return OutcomeFit(regressors, factor, regressors @ coefficients, steepness=1.0, notes=notes)

    without_event, event_step = coding
    events = np.rint((sample.outcome[in_arm] - without_event) / event_step)
    coefficients, factor = penalised_logit(regressors[in_arm], events, mass[in_arm], _RIDGE)
    cholesky(factor)  # in place
    risks = probabilities(regressors @ coefficients)
    fitted = without_event + event_step * risks
    return OutcomeFit(regressors, factor, fitted, steepness=risks * (1 - risks), notes=notes)


def safer_outcome_model(outcome_is_binary: bool) -> OutcomeModel:
    """Return the default for real data: a straight line could give a negative risk."""
    return "logit" if outcome_is_binary else "linear"


def codings_for(sample: Sample, model: OutcomeModel) -> tuple[Coding, Coding] | None:
    """Return each arm's coding under a logit, and None under least squares."""
    if model == "linear":
        return None
    if not is_binary(sample.outcome):
        raise Unworkable(
            "not-binary",
            "outcome_model=logit needs an outcome of 0 or 1. Use outcome_model=linear.",
        )
    return (0.0, 1.0), (0.0, 1.0)


def penalised_logit(x: Floats, events: Floats, mass: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Fit a logit with a ridge, and return its coefficients b and its information matrix.

    ``x`` is n x k, and the events y (0 or 1) and the weights ``mass`` w have length n. The fit
    minimises

        sum_i w_i log(1 + exp((1 - 2 y_i) x_i'b)) + ridge |b|^2 / 2

    by Newton's method, and halves any step that would raise this loss. The ridge keeps b finite
    under separation. The propensity score's logit has no ridge, and raises an error there instead.
    """

    def loss(beta: Floats) -> float:
        unit_losses = np.logaddexp(0, (1 - 2 * events) * (x @ beta))
        return float(mass @ unit_losses + ridge * beta @ beta / 2)

    beta = np.zeros(x.shape[1])
    for _ in range(_MAX_ITERATIONS):
        risks = probabilities(x @ beta)
        information = (x.T * (mass * risks * (1 - risks))) @ x + ridge * np.eye(len(beta))
        gradient = (mass * (events - risks)) @ x - ridge * beta
        step = np.linalg.solve(information, gradient)
        current_loss = loss(beta)
        if gradient @ step < _CONVERGED * (1 + current_loss):
            return beta + step, information
        while loss(beta + step) > current_loss:
            step /= 2
        beta += step
    raise Unworkable("separation", "The outcome's logit does not converge. Use fewer covariates.")
