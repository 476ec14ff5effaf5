"""A design of the atlas in which most units are treated, and the arms differ in their noise.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign


class Tutoring(AtlasDgp):
    """Marks that level off, on twelve ratings. 75% are tutored, and their marks vary less.

    A hidden ability is N(0, 1). Each rating is 3 + 0.7 ability + N(0, 1), rounded and held from 1
    to 5. With a for the mean of the first six ratings, less 3, and r7 and r8 for the next two::

        logit P(W = 1) = 1.1 - 1.1 a + 0.5 [r7 < 3]
        Y = 60 + 18 tanh(a) - 5 [r7 < 3] [r8 < 3] + effect W + (12 - 8 W) t(6)
    """

    name: ClassVar[str] = "tutoring"

    def draw(self, rng: np.random.Generator) -> Sample:
        ability = rng.standard_normal((self.n, 1))
        ratings = np.rint(3 + 0.7 * ability + rng.standard_normal((self.n, 12))).clip(1, 5)
        attainment = ratings[:, :6].mean(axis=1) - 3
        is_low = ratings < 3

        treatment = assign(1.1 - 1.1 * attainment + 0.5 * is_low[:, 6], rng)
        mean = 60 + 18 * np.tanh(attainment) - 5 * is_low[:, 6] * is_low[:, 7]
        noise = (12 - 8 * treatment) * rng.standard_t(6, self.n)
        return self.with_continuous_outcome(ratings, treatment, mean, noise)
