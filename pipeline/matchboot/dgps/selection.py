"""Logit selection into treatment on a normal index, by Gauss-Hermite quadrature."""

from functools import lru_cache

import numpy as np

from matchboot.core.arrays import Bools, Floats


@lru_cache(maxsize=1024)
def selection(share: float, sd: float) -> tuple[float, float]:
    """Return the intercept that treats this share, and the mean index of the treated."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    index, weights = sd * nodes, weights / weights.sum()
    low, high = -40.0, 40.0
    for _ in range(80):
        intercept = (low + high) / 2
        chance = 1 / (1 + np.exp(-intercept - index))
        low, high = (intercept, high) if weights @ chance < share else (low, intercept)
    return intercept, float(weights @ (chance * index)) / share


def assign(index: Floats, rng: np.random.Generator) -> Bools:
    """Treat each unit with the logistic function of its index as the probability."""
    return rng.logistic(size=len(index)) < index
