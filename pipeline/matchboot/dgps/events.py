"""The design ``events``."""

from typing import Annotated, ClassVar, get_args

import numpy as np
from pydantic import Field

from matchboot.core.arrays import Floats
from matchboot.core.sample import Estimand, Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)


class Events(AtlasDgp):
    """A 0/1 outcome that about a quarter have. Here ``effect`` is a conditional log odds ratio."""

    name: ClassVar[str] = "events"

    effect: Annotated[float, Field(ge=-5, le=5)] = 0

    def _risks(self, total: Floats) -> Floats:
        return np.column_stack([probabilities(0.6 * total - 1.3 + e) for e in (0, self.effect)])

    def draw(self, rng: np.random.Generator) -> Sample:
        x = rng.standard_normal((self.n, 3))
        total = x.sum(axis=1) / np.sqrt(3)
        treatment, risks = assign(0.6 * total - 1, rng), self._risks(total)
        outcome = rng.random(self.n) < np.where(treatment, risks[:, 1], risks[:, 0])
        score, truth = probabilities(0.6 * _NODES - 1), dict[str, float]()
        for estimand, share in zip(get_args(Estimand), (score, 1 - score, score**0), strict=True):
            untreated, treated = np.average(self._risks(_NODES), 0, _MASSES * share)
            truth |= {estimand: treated - untreated, f"{estimand}_baseline": untreated}
        return Sample(outcome.astype(np.float64), treatment, x, truth, risks)
