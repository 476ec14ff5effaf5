"""A design of the atlas with a large sample, a smooth surface and hardly any noise.

The atlas is the set of designs on which methods are compared. The notation is in ``__init__.py``.

This design is held out: it judges methods, and must never be used to tune one.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities


class Turbines(AtlasDgp):
    """The power of wind turbines, which the weather all but fixes, in 2,000 readings.

    The wind's speed is 8 Weibull(shape 2), its direction is U(0, 2 pi), and the temperature and
    the humidity are N(0, 1)::

        logit P(W = 1) = -0.9 + 0.2 (speed - 7) + 0.5 cos(direction)
        Y = 3 expit((speed - 8) / 1.5) (1 + 0.1 sin(direction) - 0.04 temperature)
            + effect W + N(0, 0.05^2)
    """

    name: ClassVar[str] = "turbines"

    n: Annotated[int, Field(ge=2, le=limits.UNITS)] = 2000

    def draw(self, rng: np.random.Generator) -> Sample:
        speed = 8 * rng.weibull(2, self.n)
        direction = rng.uniform(0, 2 * np.pi, self.n)
        temperature, humidity = rng.standard_normal((2, self.n))
        x = np.column_stack([speed, direction, temperature, humidity])

        treatment = assign(-0.9 + 0.2 * (speed - 7) + 0.5 * np.cos(direction), rng)
        efficiency = 1 + 0.1 * np.sin(direction) - 0.04 * temperature
        mean = 3 * probabilities((speed - 8) / 1.5) * efficiency
        noise = 0.05 * rng.standard_normal(self.n)
        return self.with_continuous_outcome(x, treatment, mean, noise)
