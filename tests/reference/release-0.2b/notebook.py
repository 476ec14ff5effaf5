"""Stands for a notebook: its functions are given as objects."""

import sys
from typing import NamedTuple

import numpy as np

import matchboot


class Settings(NamedTuple):
    slope: float
    levels: frozenset


SETTINGS = Settings(2.0, frozenset({1, 2, 3}))


def design(n, rng):
    x = rng.normal(size=n)
    treated = rng.random(n) < 0.5
    outcome = SETTINGS.slope * x + treated + rng.normal(size=n) * len(SETTINGS.levels)
    return matchboot.Sample(outcome, treated, x, truth=1)


def jittered(fit, rng):
    return np.var(fit.sample.outcome) * rng.random()


study = {"seed": 14, "dgp": [{"name": design, "n": 40}], "method": [{"name": jittered}]}
matchboot.run(study | {"replications": int(sys.argv[2])}, sys.argv[1], workers=1, quiet=True)
