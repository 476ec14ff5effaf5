"""A design of the atlas that resembles the records of a clinical study with several sites.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp, RiskDifference
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_N_SITES = 12


class Clinic(AtlasDgp):
    """A common 0/1 outcome, a U-shaped risk, an interaction, and twelve sites of unequal size.

    The covariates are age, body mass index, the stage of the disease from 0 to 3, smoking, and an
    indicator for each site but the first::

        frailty = min(((bmi - 26) / 5)^2, 3) + 1.5 [age > 70 and stage > 1]
        logit P(W = 1) = -1.4 + 0.6 frailty + 0.4 smokes + 0.4 sin(site)
        s = -2.2 + 0.9 frailty + 0.03 (age - 60) + 0.5 smokes + 0.3 cos(site)
        P(Y = 1) = 0.85 expit(s) + effect W
    """

    name: ClassVar[str] = "clinic"

    effect: RiskDifference = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        age = rng.integers(30, 91, self.n)
        bmi = rng.lognormal(3.25, 0.18, self.n)
        stage = rng.binomial(3, 0.35, self.n)
        smokes = rng.random(self.n) < 0.3
        site = np.minimum(rng.geometric(0.25, self.n), _N_SITES)
        site_indicators = site[:, None] == np.arange(2, _N_SITES + 1)
        x = np.column_stack([age, bmi, stage, smokes, site_indicators])

        frailty = np.minimum(((bmi - 26) / 5) ** 2, 3) + 1.5 * ((age > 70) & (stage > 1))
        treatment = assign(-1.4 + 0.6 * frailty + 0.4 * smokes + 0.4 * np.sin(site), rng)
        index = -2.2 + 0.9 * frailty + 0.03 * (age - 60) + 0.5 * smokes + 0.3 * np.cos(site)
        risk = 0.85 * probabilities(index)
        return self.with_binary_outcome(x, treatment, risk, rng)
