"""A working outcome for a censored time, to which every estimator and method applies.

With D = 1 where the outcome Y is known, G the chance of that, and m a regression of Y, it is

    m(X) + (D / G) (Y - m(X)).

G comes from a Cox model of censoring in each arm. docs/methods.md gives the details.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import Unworkable
from matchboot.core.follow_up import EVENT, KNOWN, OBSERVED, STAYING, TIME
from matchboot.core.sample import Sample
from matchboot.models.least_squares import ridge

_MOST_TIMES = 30  # of censoring, into which the others are grouped for the coefficients alone
_LEAST_STAYING = 0.05  # an arm's mean chance of staying uncensored up to the horizon
_STEPS, _POINTS = 40, 200


def with_working_outcome(
    sample: Sample, *, exact: Sequence[str] = (), matched_on: Sequence[str] = ()
) -> Sample:
    """Return the sample with the working outcome, or itself if no outcome is unknown."""
    time, known = sample.extras[TIME], sample.extras[KNOWN]
    if known.all():
        return sample
    x, outcome, staying = sample.terms("learner").values, sample.outcome.copy(), np.ones(sample.n)
    if sample.is_weighted:  # the chance of being sampled may tell of that of leaving
        x = np.column_stack([x, np.log(np.asarray(sample.weights).clip(1e-300))])
    for arm, name in enumerate(ARMS):
        if known[own := sample.treatment == arm].all():
            continue
        z = x[own][:, np.ptp(x[own], axis=0) > 0]
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        staying[own], to_the_end = _staying(z, time[own], ~known[own])
        if to_the_end < _LEAST_STAYING or not (time[own] == time.max()).any():
            raise Unworkable(
                "follow-up",
                f"Almost none of the {name} arm is followed up to the horizon: the chance of "
                f"staying uncensored so long is {to_the_end:.2g}. Give an earlier --horizon.",
            )
        weights, basis = known[own] / staying[own], np.column_stack([np.ones(len(z)), z])
        weighted, y = basis * weights[:, None], sample.outcome[own]
        fitted = basis @ ridge(basis, weighted, y @ weighted, np.r_[0.0, np.ones(z.shape[1])])
        outcome[own] = fitted + weights * (y - fitted)
    extras = {**sample.extras, OBSERVED: sample.outcome, STAYING: staying}
    return replace(sample, outcome=outcome, extras=extras)


def _staying(z: Floats, time: Floats, censored: Bools) -> tuple[Floats, float]:
    """Return each unit's chance of no censoring before its time, and the mean one for the end.

    The baseline is that of Kalbfleisch and Prentice (1973). It is right under any ties, and with no
    covariates it is Kaplan and Meier's.
    """
    risk = np.exp(z @ _coefficients(z, time, censored))
    times, at = np.unique(time[censored], return_inverse=True)
    passed, own = times.searchsorted(time), risk[censored]
    at_risk = np.bincount(passed + censored, risk, len(times) + 1)[::-1].cumsum()[::-1][1:]
    steps = np.bincount(at) / at_risk
    for _ in range(_STEPS):
        steps *= np.bincount(at, own / -np.expm1(-steps[at] * own)) / at_risk
    hazard = np.r_[0, steps.cumsum()]
    return np.exp(-hazard[passed] * risk).clip(1e-12), float(np.exp(-hazard[-1] * risk).mean())


def _coefficients(z: Floats, time: Floats, censored: Bools) -> Floats:
    """Maximise Efron's partial likelihood. A weak ridge keeps rare levels' coefficients finite."""
    from statsmodels.duration.hazard_regression import PHReg  # slow to import

    beta, penalty, times = np.zeros(z.shape[1]), 1 + z.shape[1] / 4, np.unique(time[censored])
    if len(times) > _MOST_TIMES:
        shares = (np.arange(_MOST_TIMES) + 0.5) / _MOST_TIMES
        times = np.unique(np.quantile(time[censored], shares, method="lower"))
    periods = times.searchsorted(time)
    periods[censored] = ((times[1:] + times[:-1]) / 2).searchsorted(time[censored]) + 1
    if not z.shape[1]:
        return beta
    with warnings.catch_warnings(action="ignore"):
        model = PHReg(periods, z, status=censored * 1, ties="efron", hasconst=False)
        information = penalty * np.eye(len(beta)) - model.hessian(beta)
        for step in range(_STEPS):
            if step % 3 == 1:
                information = penalty * np.eye(len(beta)) - model.hessian(beta)
            move = np.linalg.solve(information, model.score(beta) - penalty * beta)
            beta += move / max(np.abs(move).max(), 1)
            if np.abs(move).max() < 1e-5:
                return beta
    raise Unworkable(
        "separation", "The model of censoring does not converge. Use fewer covariates."
    )


def survival_curves(
    sample: Sample, weights: Floats, horizon: float
) -> tuple[Floats, Floats] | None:
    """Return some times, and a row for each arm: the weighted share with no event by then."""
    time, event, known = (sample.extras[key] for key in (TIME, EVENT, KNOWN))
    mass, times = weights * known / sample.extras.get(STAYING, 1), np.unique(time[event])
    times = np.linspace(0, horizon, _POINTS + 1) if len(times) > _POINTS else times
    times = np.union1d(times, [0, horizon])
    arms = [(sample.treatment == arm) * mass for arm in (0, 1)]
    if not all(arm.sum() > 0 for arm in arms):
        return None
    at = times.searchsorted(time[event])
    risks = [np.bincount(at, own[event], len(times)).cumsum() / own.sum() for own in arms]
    return times, 1 - np.array(risks)


def corrected(curve: Floats, times: Floats, mean: float, *, is_risk: bool) -> Floats:
    """Multiply a curve's hazard by the constant that gives it an estimated risk, or else area."""
    from scipy.optimize import brentq  # slow to import

    def gap(log_power: float) -> float:
        own = curve.clip(0, 1) ** np.exp(log_power)
        return float(1 - own[-1] if is_risk else own[:-1] @ np.diff(times)) - mean

    if gap(-20) * gap(20) >= 0:  # the estimate is at a bound or beyond, or the curve is flat
        return curve
    return np.asarray(curve.clip(0, 1) ** np.exp(brentq(gap, -20, 20)))


def check_follow_up(sample: Sample, weights: Floats | None) -> Iterator[Diagnostic]:
    """Yield a failure if some units in use stand for very many who were censored."""
    if STAYING not in sample.extras:
        return
    in_use = sample.extras[KNOWN] & (True if weights is None else weights != 0)
    least = sample.extras[STAYING][in_use].min(initial=1)
    if least < 0.01:
        yield failure(
            "heavy-censoring-weight",
            f"One unit had a chance of only {least:.2g} of staying uncensored, and stands for "
            f"{1 / least:,.0f}. Few like it were followed so long. Give an earlier --horizon.",
        )


def describe_censoring(sample: Sample, terms: str) -> Iterator[str]:
    """Yield the clauses of a methods paragraph, or none if the sample has no working outcome."""
    if STAYING not in sample.extras:
        return
    yield (
        "outcomes were weighted by the inverse of the chance of staying uncensored, from a Cox "
        f"model on {terms} in each arm, and augmented by a linear regression"
    )
    yield "this assumes that censoring is independent of the event, given the arm and those terms"
    yield "standard errors take both models as known"
