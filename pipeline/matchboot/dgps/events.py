"""A design with a common 0/1 outcome, whose true risk ratio and odds ratio are known."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


class Events(AtlasDgp):
    """A 0/1 outcome that about a quarter have. Here ``effect`` is a conditional log odds ratio.

    With three independent N(0, 1) covariates, and the index s = sum(x) / sqrt(3)::

        logit P(W = 1) = 0.6 s - 1
        logit P(Y = 1) = 0.6 s - 1.3 + effect W
    """

    name: ClassVar[str] = "events"

    effect: Annotated[float, Field(ge=-5, le=5)] = 0

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 3))
        index = x.sum(axis=1) / np.sqrt(3)
        treatment = assign(_treatment_log_odds(index), rng)
        risks = self._risks(index)
        has_event = rng.random(self.n) < np.where(treatment, risks[:, 1], risks[:, 0])
        return Sample(has_event.astype(np.float64), treatment, x, truth=self._truth(), means=risks)

    def _risks(self, index: Floats) -> Floats:
        """Return the risks without and with treatment, as two columns."""
        log_odds = 0.6 * index - 1.3
        return np.column_stack([probabilities(log_odds), probabilities(log_odds + self.effect)])

    def _truth(self) -> dict[str, float]:
        """Return each estimand's risk difference and untreated risk, by Gauss-Hermite quadrature.

        The true ratios follow from those two numbers.
        """
        score = probabilities(_treatment_log_odds(_NODES))
        risks = self._risks(_NODES)
        tilts = {"att": score, "atc": 1 - score, "ate": np.ones(len(score))}
        truth = {}
        for estimand, tilt in tilts.items():
            untreated, treated = np.average(risks, axis=0, weights=_NODE_WEIGHTS * tilt)
            truth[estimand] = treated - untreated
            truth[f"{estimand}_baseline"] = untreated
        return truth


def _treatment_log_odds(index: Floats) -> Floats:
    return 0.6 * index - 1
