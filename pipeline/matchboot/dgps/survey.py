"""The design ``survey``."""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Survey(AtlasDgp):
    """Half the sample is from a fifth of the population, in which the effect is larger by 2."""

    name: ClassVar[str] = "survey"

    def draw(self, rng: np.random.Generator) -> Sample:
        x, is_oversampled = rng.standard_normal((self.n, 3)), rng.random(self.n) < 0.5
        treatment = assign(-0.8 + 0.4 * x.sum(axis=1), rng)
        effects, mean = self.effect + 2 * (is_oversampled - 0.2), x.sum(axis=1)
        weights = np.where(is_oversampled, 1, 4) * rng.uniform(0.5, 1.5, self.n)
        outcome = mean + effects * treatment + rng.standard_normal(self.n)
        means = np.column_stack([mean, mean + effects])
        return Sample(outcome, treatment, x, self.effect, means, weights=weights)
