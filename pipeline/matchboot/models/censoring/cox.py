"""Cox's model of the time of censoring in one arm, with or without a frailty for each stratum.

Here censoring plays the part of the event. In every function ``z`` holds the standardised terms,
with a row for each unit of the arm, and the other arrays have an entry for each such unit. A unit's
``risk`` is its relative hazard exp(z'b).
"""

import warnings
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import Unworkable

# To fit the coefficients, the times of censoring are grouped into at most this many periods.
# The baseline hazard then uses the exact times.
_MOST_PERIODS = 30
_STEPS = 40  # the iterations for the baseline hazard, and the most for Newton's method
_FRAILTY_STEPS = 8  # the rounds of fitting the baseline hazard and the frailties in turn
_LEAST_CHANCE = 1e-12
_LOG_SHAPE_BOUNDS = (-3.0, 9.0)
_UNDERSMOOTHING = 8.0  # the frailty's shape is divided by at most this. Chosen by simulation


class Chances(NamedTuple):
    """Each unit's chance of staying uncensored."""

    until_own_time: Floats  # up to just before the unit's own time of follow-up
    until_the_end: Floats  # through the arm's last time of censoring, and so up to the horizon


class _Baseline(NamedTuple):
    """A cumulative hazard, which steps up at each time of censoring."""

    before: Floats  # its value just before each unit's time
    step: Floats  # its step at the time of each censored unit
    total: float


def chances_of_staying(z: Floats, time: Floats, censored: Bools) -> Chances:
    """Return exp(-H(t) exp(z'b)), where H is the cumulative baseline hazard."""
    risk = np.exp(z @ _coefficients(z, time, censored))
    baseline = _baseline(risk, time, censored)
    return Chances(
        np.exp(-baseline.before * risk).clip(_LEAST_CHANCE), np.exp(-baseline.total * risk)
    )


def chances_with_frailty(z: Floats, time: Floats, censored: Bools, strata: Ints) -> Chances:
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
        baseline = _baseline(risk * frailty, time, censored)
        exposure = baseline.before * risk
        last_step = baseline.step * risk[censored]
        exposure[censored] += last_step * _share_of_step(last_step * frailty[censored])
        totals = np.bincount(strata, exposure)[strata]
        frailty = (counts + shape) / (totals + shape)

    others = np.maximum(totals - exposure, 0)
    lowered = shape / (1 + (_UNDERSMOOTHING - 1) * others / (others + exposure.mean()))

    def chance(hazard: Floats | float) -> Floats:
        ratio = hazard * risk / (others + lowered)
        return np.asarray(np.exp(-(counts - censored + lowered) * np.log1p(ratio)))

    return Chances(chance(baseline.before).clip(_LEAST_CHANCE), chance(baseline.total))


def _share_of_step(hazard: Floats) -> Floats:
    """Return the expected share of a step for which a unit was at risk, if censored in that step.

    ``hazard`` is the unit's hazard over the whole step. For a small hazard the share is one half.
    """
    hazard = hazard.clip(1e-4, 500)
    return np.asarray(1 / hazard - 1 / np.expm1(hazard))


def _baseline(risk: Floats, time: Floats, censored: Bools) -> _Baseline:
    """Return the baseline of Kalbfleisch and Prentice (1973), for the relative hazards ``risk``.

    Its step h at a time solves sum r / (1 - exp(-h r)) = R. The sum is over the units censored
    then, and R is the sum of r over the units at risk. This baseline allows for any ties, and with
    no covariates it is Kaplan and Meier's. An event is taken to precede censoring at the same time.
    """
    times, places = np.unique(time[censored], return_inverse=True)
    passed = times.searchsorted(time)
    leaving = np.bincount(passed + censored, risk, len(times) + 1)
    at_risk = leaving[::-1].cumsum()[::-1][1:]
    censored_risk = risk[censored]
    steps = np.bincount(places) / at_risk
    for _ in range(_STEPS):
        chance_of_leaving = -np.expm1(-steps[places] * censored_risk)
        steps *= np.bincount(places, censored_risk / chance_of_leaving) / at_risk
    hazard = np.r_[0, steps.cumsum()]
    return _Baseline(hazard[passed], steps[places], float(hazard[-1]))


def _periods(time: Floats, censored: Bools) -> Ints:
    """Return the number of grouped times of censoring at which each unit was at risk."""
    times = np.unique(time[censored])
    if len(times) > _MOST_PERIODS:
        shares = (np.arange(_MOST_PERIODS) + 0.5) / _MOST_PERIODS
        times = np.unique(np.quantile(time[censored], shares, method="lower"))
    periods = times.searchsorted(time)
    midpoints = (times[1:] + times[:-1]) / 2
    periods[censored] = midpoints.searchsorted(time[censored]) + 1
    return periods


def _penalty(z: Floats) -> float:
    """Return a weak ridge, which keeps the coefficients of rare levels finite."""
    return float(1 + z.shape[1] / 4)


def _coefficients(z: Floats, time: Floats, censored: Bools) -> Floats:
    """Maximise Efron's partial likelihood, less the ridge, by Newton's method."""
    from statsmodels.duration.hazard_regression import PHReg  # slow to import

    beta = np.zeros(z.shape[1])
    if not z.shape[1]:
        return beta
    penalty = _penalty(z)
    with warnings.catch_warnings(action="ignore"):
        model = PHReg(
            _periods(time, censored),
            z,
            status=censored.astype(np.int64),
            ties="efron",
            hasconst=False,
        )
        information = penalty * np.eye(len(beta)) - model.hessian(beta)
        for step in range(_STEPS):
            if step % 3 == 1:  # the Hessian costs far more than the score
                information = penalty * np.eye(len(beta)) - model.hessian(beta)
            move = np.linalg.solve(information, model.score(beta) - penalty * beta)
            beta += move / max(np.abs(move).max(), 1)
            if np.abs(move).max() < 1e-5:
                return beta
    raise Unworkable(
        "separation", "The model of censoring does not converge. Use fewer covariates."
    )


def _frailty_model(z: Floats, time: Floats, censored: Bools, strata: Ints) -> tuple[Floats, float]:
    """Return b and k of ``chances_with_frailty``, by the marginal likelihood less the ridge.

    The hazard h is constant in each period, and a censored unit is at risk for half of its last
    period. If a stratum has d censored units and the total exposure E, the log likelihood is

        sum over the censored of (log h + z'b)
        + sum over strata of log Gamma(k + d) - log Gamma(k) + k log k - (k + d) log(k + E).
    """
    from scipy.optimize import minimize  # slow to import
    from scipy.special import digamma, gammaln

    periods = _periods(time, censored)
    count = int(periods.max())
    by_period = np.bincount(periods[censored], minlength=count + 1)[1:]
    by_stratum = np.bincount(strata, censored)
    censored_sum = z[censored].sum(axis=0)
    penalty = _penalty(z)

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
