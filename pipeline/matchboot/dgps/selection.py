"""Logit selection into treatment on a normal index, by Gauss-Hermite quadrature."""

from functools import lru_cache

import numpy as np

from matchboot.core.arrays import Bools, Floats


@lru_cache(maxsize=1024)
def selection(share: float, sd: float) -> tuple[float, float]:
    """Return the intercept that treats this share, and the mean index of the treated."""
    from scipy.optimize import brentq  # slow to import, and other DGPs do without it
    from scipy.special import expit

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    index, weights = sd * nodes, weights / weights.sum()
    intercept = brentq(lambda at: weights @ expit(at + index) - share, -40, 40, xtol=1e-15)
    return intercept, float(weights @ (expit(intercept + index) * index)) / share


def assign(index: Floats, rng: np.random.Generator) -> Bools:
    """Treat each unit with the logistic function of its index as the probability."""
    return rng.logistic(size=len(index)) < index
