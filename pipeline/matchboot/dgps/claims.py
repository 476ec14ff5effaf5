"""A design of the atlas with a small arm and a long-tailed outcome, like insurance claims.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

import math
from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign

_SHAPE = 0.65  # A Weibull variable of this shape has a skewness of about 4.


class Claims(AtlasDgp):
    """Claims with a long tail, and 6% treated, who are younger and claim less.

    Age is U(20, 80), the number of conditions is Poisson(age / 40), z1 and z2 are N(0, 1), and d
    is 1 with the probability 0.3. With a = (age - 50) / 17::

        logit P(W = 1) = -2.8 - 0.6 a - 0.2 conditions + 0.4 z1
        Y = 1000 exp(0.35 a + 0.25 conditions + 0.3 d z2) Weibull(shape 0.65, mean 1) + effect W
    """

    name: ClassVar[str] = "claims"

    def draw(self, rng: np.random.Generator) -> Sample:
        age = rng.uniform(20, 80, self.n)
        conditions = rng.poisson(age / 40)
        z1, z2 = rng.standard_normal((2, self.n))
        d = rng.random(self.n) < 0.3
        x = np.column_stack([age, conditions, z1, z2, d])

        scaled_age = (age - 50) / 17
        treatment = assign(-2.8 - 0.6 * scaled_age - 0.2 * conditions + 0.4 * z1, rng)
        mean = 1000 * np.exp(0.35 * scaled_age + 0.25 * conditions + 0.3 * d * z2)
        multiple = rng.weibull(_SHAPE, self.n) / math.gamma(1 + 1 / _SHAPE)
        return self.with_continuous_outcome(x, treatment, mean, noise=mean * (multiple - 1))
