"""A design of the atlas whose effect varies most where the overlap is thin.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

from functools import cache
from typing import ClassVar

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign, true_effects
from matchboot.models.logit import probabilities


class ThinOverlap(AtlasDgp):
    """A treatment that helps most at both ends of severity, where nearly all get the same arm.

    There are six N(0, 1) covariates, and the severity is s = (x1 + x2 + x3) / sqrt(3)::

        logit P(W = 1) = -0.7 + 1.8 s
        Y = s + 0.4 x1 x4 + (effect + 1.5 max(|s| - 1, 0)) W + N(0, 1)
    """

    name: ClassVar[str] = "thin-overlap"

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 6))
        severity = x[:, :3].sum(axis=1) / np.sqrt(3)
        treatment = assign(_log_odds(severity), rng)

        mean = severity + 0.4 * x[:, 0] * x[:, 3]
        effects = self.effect + _gain(severity)
        outcome = mean + effects * treatment + rng.standard_normal(self.n)
        truth = {estimand: self.effect + gain for estimand, gain in _mean_gains().items()}
        means = np.column_stack([mean, mean + effects])
        return Sample(outcome, treatment, x, truth=truth, means=means)


def _log_odds(severity: Floats) -> Floats:
    return -0.7 + 1.8 * severity


def _gain(severity: Floats) -> Floats:
    return np.asarray(1.5 * np.maximum(np.abs(severity) - 1, 0))


@cache
def _mean_gains() -> dict[str, float]:
    """Average the gain for each estimand, on a fine grid of the normal severity."""
    severity = np.linspace(-9, 9, 36_001)
    density = np.exp(-(severity**2) / 2)
    return true_effects(_gain(severity), probabilities(_log_odds(severity)), density)
