"""The learner's own propensity score: a penalised logit, with searched terms so that it may curve.

The penalty keeps the score strictly between 0 and 1, even where a covariate separates the arms.
"""

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.models.learned import terms
from matchboot.models.learned.cluster_noise import cluster_noise
from matchboot.models.learned.factors import evaluate
from matchboot.models.learned.units import Units, spread_out
from matchboot.models.logit import probabilities
from matchboot.models.outcome_fit import penalised_logit

_MOST_ROWS = 5_000  # of each arm, on which the logit is fitted
# The prior SDs of the intercept and of a searched term's slope. That of a covariate's slope is 1.
_INTERCEPT_SD = 10.0
_TERM_SD = 2.0
_EASE = 2.0  # The search is more lenient than for the outcome, as a needless term costs little.
_LARGEST_SEARCHED_DESIGN_EFFECT = 2.0  # The search takes the units as independent.
_STRATUM_STEPS = 20  # of the iteration that fits the strata's intercepts
_STRATUM_PENALTY = 0.25  # one over their prior variance


def log_odds_of_treatment(x: Floats, units: Units) -> Floats:
    """Return each unit's fitted log odds of treatment, given the N x k symmetric covariates."""
    rows_of_arms = [np.flatnonzero(units.treated == arm) for arm in (0, 1)]
    taken = [spread_out(rows, _MOST_ROWS) for rows in rows_of_arms]
    rows = np.concatenate(taken)
    treated = units.treated[rows].astype(np.float64)
    linear = np.column_stack([np.full(len(rows), _INTERCEPT_SD), x[rows]])
    design_effects = _design_effects(units)[rows]
    searched = []
    if design_effects.mean() < _LARGEST_SEARCHED_DESIGN_EFFECT:
        searched = terms.search(x[rows], treated, linear, ease=_EASE)

    regressors = np.hstack([linear, _TERM_SD * evaluate(searched, x[rows])])
    mass = units.survey_weights[rows] / design_effects
    coefficients, _ = penalised_logit(regressors, treated, mass, ridge=1.0)
    intercept, slopes, term_slopes = np.split(coefficients, [1, linear.shape[1]])

    # If the arms were thinned at different rates, only the intercept is off, by a known amount.
    control_rate, treated_rate = (len(taken[arm]) / len(rows_of_arms[arm]) for arm in (0, 1))
    log_odds = _INTERCEPT_SD * intercept + np.log(control_rate / treated_rate) + x @ slopes
    for term, slope in zip(searched, term_slopes, strict=True):
        log_odds += _TERM_SD * slope * evaluate([term], x)[:, 0]
    return np.asarray(log_odds)


def _design_effects(units: Units) -> Floats:
    """Return how many units of each unit's cluster say as much of the treatment as one alone.

    That is 1 + (the cluster's size - 1) times the treatment's correlation within clusters. If whole
    clusters are treated, a fit that counted each unit in full would separate the arms.
    """
    noise = cluster_noise(units.treated - units.treated.mean(), units.clusters)
    if noise is None:
        return np.ones(len(units.treated))
    sizes = np.bincount(noise.clusters)[noise.clusters]
    return np.asarray(1 + (sizes - 1) * noise.ratio / (1 + noise.ratio))


def overlap_score(units: Units, log_odds: Floats) -> Floats:
    """Return the score that defines the overlap population: each stratum gets its own intercept.

    The intercepts are shrunk by a normal prior, and fitted by Newton's steps of at most 1.
    """
    survey_weights = units.survey_weights
    intercepts = np.zeros(units.strata.max() + 1)
    for _ in range(_STRATUM_STEPS):
        score = probabilities(log_odds + intercepts[units.strata])
        surplus = np.bincount(units.strata, survey_weights * (units.treated - score))
        information = np.bincount(units.strata, survey_weights * score * (1 - score))
        step = (surplus - _STRATUM_PENALTY * intercepts) / (information + _STRATUM_PENALTY)
        intercepts += step.clip(-1, 1)
    return probabilities(log_odds + intercepts[units.strata])
