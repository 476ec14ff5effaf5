"""No method, for a study of estimators alone."""

import math
from typing import ClassVar

import numpy as np

from matchboot.estimators.base import Fit
from matchboot.inference.base import Case, Method, Variance
from matchboot.resampling.repeat import own_se


class NoMethod(Method):
    """No variance, but for any SE or interval that your own estimator returns."""

    name: ClassVar[str] = "none"
    needs_spread: ClassVar[bool] = False

    @property
    def __is_random__(self) -> bool:
        return False

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        has_own = ":" in fit.estimator.name and fit.se is not None
        return Variance(own_se(fit) ** 2 if has_own else math.nan, intervals=fit.__intervals__())

    def apply(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return self.variance(fit, case, rng)
