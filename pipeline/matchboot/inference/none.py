"""The method for a study of estimators alone, which estimates no variance."""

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
        is_user_code = ":" in fit.estimator.name  # such a name has the form file:function
        variance = math.nan
        if is_user_code and fit.se is not None:
            variance = own_se(fit) ** 2
        return Variance(variance, intervals=fit.__intervals__())

    def apply(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Skip the usual checks, which would refuse a variance of NaN."""
        return self.variance(fit, case, rng)
