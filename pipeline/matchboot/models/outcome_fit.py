"""One arm's outcome on a constant and the correction's terms: by least squares, or by a logit."""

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
"""What a 0/1 outcome is in the absence of the event, and what the event adds. Ratios recode it."""

_RIDGE = 1e-9  # where a level has no event, this stops its risk just short of the limit, 0
_STEPS = 200


class OutcomeFit(NamedTuple):
    """Arrays have a row for each unit of the sample."""

    regressors: Floats
    factor: Floats  # the Cholesky factor of the arm's information
    fitted: Floats
    steepness: Floats | float  # of the fitted mean in the linear predictor
    notes: tuple[str, ...]  # on what it left out


def fit_outcome(sample: Sample, mass: Floats, arm: int, coding: Coding | None) -> OutcomeFit:
    """Fit the units that have ``mass``: by a logit, if the outcome has a ``coding``."""
    terms, own = sample.terms("correction"), mass > 0
    x, notes = standardize(terms), tuple[str, ...]()
    if not independent(x[own]).all():
        among = f"the {ARMS[arm]} units"
        x, notes = estimable(x, x[own], terms, purpose="the outcome's regression", among=among)
    regressors = np.column_stack([np.ones(sample.n), x - x[own].mean(axis=0)])
    if coding is None:
        weighted = regressors[own] * mass[own, None]
        factor, coefficients = weighted.T @ regressors[own], sample.outcome[own] @ weighted
        regress(factor, coefficients, 0.0)
        return OutcomeFit(regressors, factor, regressors @ coefficients, 1.0, notes)
    base, step = coding
    events = (sample.outcome[own] - base) / step
    coefficients, factor = penalised_logit(regressors[own], np.rint(events), mass[own], _RIDGE)
    cholesky(factor)
    risks = probabilities(regressors @ coefficients)
    return OutcomeFit(regressors, factor, base + step * risks, risks * (1 - risks), notes)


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
    """Return the coefficients and the information. Unlike the score's, it allows separation."""

    def loss(beta: Floats) -> float:
        return float(
            mass @ np.logaddexp(0, (1 - 2 * events) * (x @ beta)) + ridge * beta @ beta / 2
        )

    beta = np.zeros(x.shape[1])
    for _ in range(_STEPS):
        risks = probabilities(x @ beta)
        information = (x.T * (mass * risks * (1 - risks))) @ x + ridge * np.eye(len(beta))
        gradient = (mass * (events - risks)) @ x - ridge * beta
        move, before = np.linalg.solve(information, gradient), loss(beta)
        if gradient @ move < 1e-13 * (1 + before):
            return beta + move, information
        while loss(beta + move) > before:
            move /= 2
        beta += move
    raise Unworkable("separation", "The outcome's logit does not converge. Use fewer covariates.")
