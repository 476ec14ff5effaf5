"""Selection into treatment by a logit, and the intercept that gives a wanted treated share."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats

_QUADRATURE_NODES = 80
_LARGEST_INTERCEPT = 40  # Beyond these log odds, a share is 0 or 1 to machine precision.


class LogitCalibration(NamedTuple):
    """The intercept a in logit P(W = 1) = a + s, and E[s | W = 1] under that intercept."""

    intercept: float
    treated_mean_index: float


@lru_cache(maxsize=1024)
def calibrate_logit(share: float, index_sd: float) -> LogitCalibration:
    """Solve E[expit(a + s)] = ``share`` for the intercept a, where s ~ N(0, index_sd^2).

    The mean index of the treated is then E[s expit(a + s)] / share. Both expectations are found by
    Gauss-Hermite quadrature.
    """
    # SciPy is slow to import, and most DGPs do without it.
    from scipy.optimize import brentq
    from scipy.special import expit

    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    index = index_sd * nodes
    weights = weights / weights.sum()

    def excess_share(intercept: float) -> float:
        return float(weights @ expit(intercept + index) - share)

    intercept = brentq(excess_share, -_LARGEST_INTERCEPT, _LARGEST_INTERCEPT, xtol=1e-15)
    treated_mean_index = float(weights @ (expit(intercept + index) * index)) / share
    return LogitCalibration(intercept, treated_mean_index)


def assign(log_odds: Floats, rng: np.random.Generator) -> Bools:
    """Draw a treatment for each unit, which is true with the probability expit(log_odds)."""
    return rng.logistic(size=len(log_odds)) < log_odds


def true_effects(effects: Floats, scores: Floats, shares: Floats) -> dict[str, float]:
    """Return each estimand in a population that is made of some kinds of unit.

    The arrays hold each kind's effect, its propensity score, and its share of the population.
    """
    tilts = {
        "att": scores,
        "atc": 1 - scores,
        "ate": np.ones(len(scores)),
        "ato": scores * (1 - scores),
    }
    return {
        estimand: float(np.average(effects, weights=shares * tilt))
        for estimand, tilt in tilts.items()
    }
