"""The chance of staying uncensored, where each of many strata has a frailty of its own.

``z`` holds the standardised terms, with a row for each unit of one arm, and the other arrays have
an entry for each such unit. A unit's ``risk`` is its relative hazard exp(z'b).
"""

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.censoring import cox
from matchboot.models.censoring.staying import Epoch, Staying

_FRAILTY_STEPS = 8  # the rounds of fitting the baseline hazard and the frailties in turn
_LOG_SHAPE_BOUNDS = (-3.0, 9.0)
_UNDERSMOOTHING = 8.0  # the frailty's shape is divided by at most this. Chosen by simulation


def staying_with_frailty(z: Floats, time: Floats, censored: Bools, strata: Ints) -> Staying:
    """Return the chances where each stratum multiplies the hazard by a gamma variable.

    That frailty has mean 1 and variance 1 / k, where k is its *shape*. Let L = H(t) exp(z'b)
    be a unit's *exposure*. If the other units of its stratum have the total exposure E, and d of
    them were censored, the unit's chance is

        G = (1 + L / (E + k)) ^ -(d + k).

    At k = 0 the inverse of G is about unbiased whatever the frailty is, but noisy. The fitted k
    predicts best, but leaves a bias. So k is lowered where the other units have much exposure.
    """
    coefficients, shape = _frailty_model(z, time, censored, strata)
    risk = np.exp(z @ coefficients)
    counts = np.bincount(strata, censored)[strata]
    frailty = np.ones(len(time))
    for _ in range(_FRAILTY_STEPS):
        baseline = cox.fit_baseline(risk * frailty, time, censored, np.ones(len(time)))
        exposure = baseline.before(time) * risk
        last_step = (baseline.after(time) * risk - exposure)[censored]
        exposure[censored] += last_step * _share_of_step(last_step * frailty[censored])
        totals = np.bincount(strata, exposure)[strata]
        frailty = (counts + shape) / (totals + shape)

    others = np.maximum(totals - exposure, 0)
    lowered = shape / (1 + (_UNDERSMOOTHING - 1) * others / (others + exposure.mean()))
    return Staying([Epoch(baseline, risk)], (counts - censored + lowered, others + lowered))


def _share_of_step(hazard: Floats) -> Floats:
    """Return the expected share of a step for which a unit was at risk, if censored in that step.

    ``hazard`` is the unit's hazard over the whole step. For a small hazard the share is one half.
    """
    hazard = hazard.clip(1e-4, 500)
    return np.asarray(1 / hazard - 1 / np.expm1(hazard))


def _frailty_model(z: Floats, time: Floats, censored: Bools, strata: Ints) -> tuple[Floats, float]:
    """Return b and k of ``staying_with_frailty``, by the marginal likelihood less the ridge.

    The hazard h is constant in each period, and a censored unit is at risk for half of its last
    period. If a stratum has d censored units and the total exposure E, the log likelihood is

        sum over the censored of (log h + z'b)
        + sum over strata of log Gamma(k + d) - log Gamma(k) + k log k - (k + d) log(k + E).
    """
    from scipy.optimize import minimize  # slow to import
    from scipy.special import digamma, gammaln

    periods = cox.periods_at_risk(time, censored)
    count = int(periods.max())
    by_period = np.bincount(periods[censored], minlength=count + 1)[1:]
    by_stratum = np.bincount(strata, censored)
    censored_sum = z[censored].sum(axis=0)
    penalty = cox.weak_penalty(z)

    def sum_at_risk(values: Floats) -> Floats:
        whole = np.bincount(periods, values, count + 1)[::-1].cumsum()[::-1]
        return np.asarray(whole - np.bincount(periods, values * censored, count + 1) / 2)[1:]

    def loss(parameters: Floats) -> tuple[float, Floats]:
        log_hazards = parameters[:count]
        beta = parameters[count:-1]
        shape = np.exp(parameters[-1])
        hazards = np.r_[0, np.exp(log_hazards)]
        risk = np.exp((z @ beta).clip(-50, 50))
        exposure = risk * (hazards.cumsum()[periods] - censored * hazards[periods] / 2)
        totals = np.bincount(strata, exposure)
        frailty = (shape + by_stratum) / (shape + totals)
        log_growth = np.log1p(totals / shape)

        of_strata = gammaln(shape + by_stratum) - gammaln(shape) - by_stratum * np.log(shape)
        of_strata -= (shape + by_stratum) * log_growth
        likelihood = by_period @ log_hazards + censored_sum @ beta + of_strata.sum()
        likelihood -= penalty * (beta @ beta) / 2

        by_hazard = by_period - hazards[1:] * sum_at_risk(risk * frailty[strata])
        by_beta = censored_sum - (exposure * frailty[strata]) @ z - penalty * beta
        by_shape = digamma(shape + by_stratum) - digamma(shape) - log_growth + 1 - frailty
        return -float(likelihood), -np.r_[by_hazard, by_beta, shape * by_shape.sum()]

    crude = np.log(np.maximum(by_period, 0.5) / sum_at_risk(np.ones(len(time))))
    start = np.r_[crude, np.zeros(z.shape[1]), 1.0]
    bounds = [(-30.0, 10.0)] * count + [(-20.0, 20.0)] * z.shape[1] + [_LOG_SHAPE_BOUNDS]
    best = minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x
    return best[count:-1], float(np.exp(best[-1]))
