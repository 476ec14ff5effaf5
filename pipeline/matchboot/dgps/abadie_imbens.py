"""The design on which the ordinary bootstrap was shown to fail."""

import math
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from matchboot.core.sample import Sample, Setting, Theory
from matchboot.dgps.base import Effect, SimulatedDgp
from matchboot.estimators.base import Estimator
from matchboot.estimators.nearest import Nearest


class AbadieImbensDgp(SimulatedDgp):
    """One uniform covariate, fixed arms, noise in the controls only (Abadie and Imbens 2008)."""

    name: ClassVar[str] = "abadie-imbens"

    effect: Effect = 1

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, fixed_arms=True, dimension=1)

    def draw(self, rng: np.random.Generator) -> Sample:
        assert self.setting.arms is not None
        controls, _ = self.setting.arms
        treatment, means = np.zeros(self.n, dtype=np.bool_), np.zeros((self.n, 2))
        treatment[controls:], means[:, 1] = True, self.effect
        covariate, outcome = rng.random(self.n), means[:, 1].copy()
        outcome[:controls] = rng.standard_normal(controls)
        return Sample(outcome, treatment, covariate, truth=self.effect, means=means)

    def theory(self, estimator: Estimator) -> Theory:
        assert self.setting.arms is not None
        declared, options = estimator.__capabilities__, estimator.parameters
        if "neighbors" not in declared.provides or estimator.target != "att":
            return Theory()
        (controls, treated), alpha, e = self.setting.arms, self.ratio, 1 / math.e
        if "one-neighbor" not in declared.provides:
            if options["exact"] or options["caliper"] or "score" in declared.provides:
                return Theory()
            k = cast(Nearest, estimator).neighbors_for(controls, treated)
            limit = 1 / k + alpha * (1 + 1 / (2 * k))
            return Theory(
                limit_variance=limit, difference_variance=1 / k, contribution_variance=limit
            )
        exact = 1 + 1.5 * (treated - 1) * (controls + 8 / 3) / ((controls + 1) * (controls + 2))
        return Theory(
            exact_variance=None if declared.has_regression else exact,
            limit_variance=1 + 1.5 * alpha,
            efron_limit=1 + 1.5 * alpha * (5 * e - 2 * e**2) / (3 * (1 - e)) + 2 * e,
            difference_variance=1.0,
            contribution_variance=1 + 1.5 * alpha,
        )
