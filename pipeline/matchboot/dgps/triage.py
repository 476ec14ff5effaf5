"""A design of the atlas with a 0/1 outcome, a protocol for treatment, and an effect that varies.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

from functools import cache
from typing import ClassVar

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import true_effects
from matchboot.models.logit import probabilities

_GRADE_SHARES = np.array([0.35, 0.3, 0.2, 0.1, 0.05])
_NIGHT_SHARE = 0.3


class Triage(AtlasDgp):
    """Emergency patients, whose grade decides most of their treatment and of its benefit.

    The grade g runs from 0 to 4, with the shares 0.35, 0.3, 0.2, 0.1 and 0.05. 30% come at night,
    and there are six N(0, 1) covariates z::

        P(W = 1) = 0.1 + 0.55 [g >= 2] + 0.25 [g >= 3] (1 - night) + 0.1 [g = 1] night
        P(Y = 1) = 0.04 g + 0.69 expit(-2.6 + 0.6 g + 0.8 |z1| + 0.5 z2) + (effect - 0.04 g) W
    """

    name: ClassVar[str] = "triage"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        grade = rng.choice(len(_GRADE_SHARES), self.n, p=_GRADE_SHARES)
        night = (rng.random(self.n) < _NIGHT_SHARE).astype(np.int64)
        z = rng.standard_normal((self.n, 6))
        x = np.column_stack([grade, night, z])
        treatment = rng.random(self.n) < _score(grade, night)

        log_odds = -2.6 + 0.6 * grade + 0.8 * np.abs(z[:, 0]) + 0.5 * z[:, 1]
        risk = 0.04 * grade + 0.69 * probabilities(log_odds)
        effects = self.effect - 0.04 * grade
        has_event = rng.random(self.n) < risk + effects * treatment
        truth = {estimand: self.effect + gain for estimand, gain in _mean_gains().items()}
        means = np.column_stack([risk, risk + effects])
        return Sample(has_event.astype(np.float64), treatment, x, truth=truth, means=means)


def _score(grade: Ints, night: Ints) -> Floats:
    by_protocol = 0.55 * (grade >= 2) + 0.25 * (grade >= 3) * (1 - night)
    return np.asarray(0.1 + by_protocol + 0.1 * (grade == 1) * night)


@cache
def _mean_gains() -> dict[str, float]:
    """Average -0.04 g for each estimand, over the ten combinations of grade and night."""
    grade, night = np.divmod(np.arange(2 * len(_GRADE_SHARES)), 2)
    shares = _GRADE_SHARES[grade] * np.where(night, _NIGHT_SHARE, 1 - _NIGHT_SHARE)
    return true_effects(-0.04 * grade, _score(grade, night), shares)
