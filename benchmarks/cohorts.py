"""Simulated clinical studies whose true effects are known, for the coverage of ``estimate``.

Each design draws a frame from a generator. The frame also holds each unit's potential values, in
the columns ``y0`` and ``y1``, so that one very large draw gives the truth.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

HORIZON = 5
HAZARD_RATIO = 0.7
_VERY_MANY = 2_000_000


def _patients(rng, n):
    """Return patients of whom the older and the sicker are treated more."""
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=n),
            "stage": rng.normal(size=n),
            "smokes": rng.integers(2, size=n),
            "year": rng.uniform(0, 8, n),
        }
    )
    frame["treat"] = (rng.random(n) < expit(-1 + 0.5 * frame.age + 0.3 * frame.stage)) * 1
    return frame


def _followed(frame, times, leaving):
    """Add what is seen of the two potential ``times``, and whether each is within the horizon."""
    own = np.where(frame.treat, times[1], times[0])
    return frame.assign(
        time=np.minimum(own, leaving),
        status=(own <= leaving) * 1,
        y0=times[0] <= HORIZON,
        y1=times[1] <= HORIZON,
    )


def _with_hazards(rng, frame, log_hazard, leaving):
    untreated = rng.exponential(10 * np.exp(-log_hazard))
    return _followed(frame, (untreated, untreated / HAZARD_RATIO), leaving)


def _robustness(rng, frame):
    return rng.normal(size=len(frame)) - 0.7 * frame.age - 0.5 * frame.stage - 0.4 * frame.smokes


@cache
def _robustness_of_treated():
    rng = np.random.default_rng(0)
    frame = _patients(rng, _VERY_MANY)
    return np.sort(_robustness(rng, frame)[frame.treat == 1])


def proportional(rng, n):
    """Among the treated, both potential times are exponential. The sick leave sooner."""
    frame = _patients(rng, n)
    known = _robustness_of_treated()
    ranks = (known.searchsorted(_robustness(rng, frame)) + 0.5) / (len(known) + 1)
    untreated = -6 * np.log1p(-ranks)
    side = np.where(frame.treat, 0.2, 0.6)
    leaving = np.minimum(rng.exponential(15 * np.exp(-side * frame.age)), 8)
    return _followed(frame, (untreated, untreated / HAZARD_RATIO), leaving)


def competing(rng, n):
    """The old die of other causes first (status 2), and also leave sooner."""
    frame = _patients(rng, n)
    relapse = rng.exponential(10 * np.exp(-0.4 * frame.age - 0.6 * frame.stage))
    death = rng.exponential(10 * np.exp(-0.9 * frame.age))
    leaving = rng.exponential(12 * np.exp(-0.5 * frame.age))
    relapses = (relapse, relapse / HAZARD_RATIO)
    times = [np.where(each < death, each, np.inf) for each in relapses]
    frame = _followed(frame, times, leaving)
    dies_first = death < frame.time
    return frame.assign(time=np.minimum(frame.time, death), status=frame.status.mask(dies_first, 2))


def both_ends(rng, n):
    """Controls at both ends of one covariate are sicker, and leave sooner."""
    frame = _patients(rng, n)
    distance = np.abs(frame.stage)
    leaving = rng.exponential(25 * np.exp(-1.1 * distance * (1 - frame.treat)))
    return _with_hazards(rng, frame, 0.4 * frame.age + 1.2 * distance - 0.8, leaving)


def subgroup(rng, n):
    """Old smokers alone are much sicker, and as controls they leave sooner."""
    frame = _patients(rng, n)
    is_frail = (frame.age > 0) & (frame.smokes == 1)
    leaving = rng.exponential(np.where(is_frail & (frame.treat == 0), 3.5, 25))
    return _with_hazards(rng, frame, 1.6 * is_frail + 0.3 * frame.stage - 0.5, leaving)


def reversal(rng, n):
    """The sick controls leave in the first two years, and the healthy ones after that."""
    frame = _patients(rng, n)
    slope = 0.9 * frame.stage * (1 - frame.treat)
    early = rng.exponential(9 * np.exp(-slope))
    leaving = np.where(early < 2, early, 2 + rng.exponential(12 * np.exp(slope)))
    return _with_hazards(rng, frame, 0.3 * frame.age + frame.stage, leaving)


def fixed_end(rng, n):
    """The study ends in the year 9. Later entrants are treated more, and fare better."""
    frame = _patients(rng, n)
    frame["treat"] = (rng.random(n) < expit(-2 + 0.5 * frame.age + 0.3 * frame.year)) * 1
    leaving = np.minimum(9 - frame.year, rng.exponential(40, n))
    log_hazard = 0.6 * frame.age + 0.5 * frame.stage - 0.1 * (frame.year - 4)
    return _with_hazards(rng, frame, log_hazard, leaving)


def survey(rng, n):
    """Twenty strata have three clusters each. Both the strata and the clusters move the effect."""
    frame = _patients(rng, n)
    stratum = np.arange(n) % 20
    cluster = np.arange(n) // 20 % 3
    shocks = rng.normal(size=(20, 3))[stratum, cluster] * (n < _VERY_MANY)  # They average to 0.
    y0 = frame.age + 0.5 * frame.stage + 0.3 * shocks + rng.normal(size=n)
    y1 = y0 + stratum / 10 + 0.3 * shocks
    outcome = np.where(frame.treat, y1, y0)
    return frame.assign(stratum=stratum, psu=cluster, w=1 + stratum % 4, y=outcome, y0=y0, y1=y1)


def three_arms(rng, n):
    """Arm 2 takes the patients at a late stage, who would gain most from arm 1."""
    frame = _patients(rng, n)
    logits = np.column_stack([np.zeros(n), 0.6 * frame.age, 0.9 * frame.stage])
    arm = (rng.random((n, 1)) > softmax(logits, axis=1).cumsum(axis=1)).sum(axis=1)
    y0 = frame.age + 0.5 * frame.stage + rng.normal(size=n)
    y1 = y0 + 1 + frame.stage + 0.3 * frame.stage**2
    return frame.assign(treat=arm, y=np.where(arm == 1, y1, y0), y0=y0, y1=y1)


@cache
def truth(design):
    """Return the true effect: on the treated, or with three arms on everyone."""
    if design is proportional:
        return HAZARD_RATIO
    frame = design(np.random.default_rng(1), _VERY_MANY)
    weights = np.ones(len(frame)) if design is three_arms else frame.treat * frame.get("w", 1)
    return np.average(frame.y1 * 1.0 - frame.y0, weights=weights)


_TIMES = {"outcome": "status", "time": "time", "horizon": HORIZON}
CALLS = {
    proportional: _TIMES | {"horizon": None, "scale": "hr"},
    competing: _TIMES | {"event": 1, "censored": 0},
    both_ends: _TIMES,
    subgroup: _TIMES,
    reversal: _TIMES,
    fixed_end: _TIMES,
    survey: {"outcome": "y", "weights": "w", "cluster_by": "psu", "strata": "stratum"},
    three_arms: {
        "outcome": "y",
        "treated": 1,
        "control": 0,
        "estimand": "ate",
        "population": "all",
    },
}
"""The keywords of ``estimate`` for each design, beside the ``ROLES`` that all share."""

ROLES = {"treatment": "treat", "covariates": "age,stage,smokes,year", "quiet": True}
