"""The design on which the ordinary bootstrap was shown to fail (Abadie and Imbens 2008)."""

import math
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.sample import Sample, Setting, Theory
from matchboot.dgps.base import Effect, SimulatedDgp
from matchboot.estimators.base import Estimator
from matchboot.estimators.nearest import Nearest


class AbadieImbensDgp(SimulatedDgp):
    """One uniform covariate, fixed arms, noise in the controls only (Abadie and Imbens 2008).

    The last N1 = floor(N alpha / (1 + alpha)) rows are treated, and::

        x ~ U(0, 1),    Y(0) ~ N(0, 1),    Y(1) = effect
    """

    name: ClassVar[str] = "abadie-imbens"

    effect: Effect = 1

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, fixed_arms=True, dimension=1)

    @cached_property
    def _arm_sizes(self) -> tuple[int, int]:
        assert self.setting.arms is not None
        return self.setting.arms

    @cached_property
    def _treatment(self) -> Bools:
        """The treatment, which is the same in every sample."""
        n_control, _ = self._arm_sizes
        return np.arange(self.n) >= n_control

    @cached_property
    def _means(self) -> Floats:
        """E[Y(0)] and E[Y(1)] of each unit, which are the same in every sample."""
        return np.column_stack([np.zeros(self.n), np.full(self.n, self.effect)])

    def draw(self, rng: np.random.Generator) -> Sample:
        n_control, _ = self._arm_sizes
        covariate = rng.random(self.n)
        effects = self._means[:, 1].copy()
        outcome = effects.copy()
        rng.standard_normal(out=outcome[:n_control])
        # Each sample gets copies, because a user's estimator may write to its arrays.
        return Sample(
            outcome,
            self._treatment.copy(),
            covariate,
            truth=self.effect,
            means=self._means.copy(),
            effects=effects,
        )

    def theory(self, estimator: Estimator) -> Theory:
        """Return the variances, times N1, that are known for the ATT of ``nearest``."""
        capabilities = estimator.__capabilities__
        if "neighbors" not in capabilities.provides or estimator.target != "att":
            return Theory()
        if "one-neighbor" in capabilities.provides:  # This rules out a score, caliper or stratum.
            return self._one_neighbor_theory(has_regression=capabilities.has_regression)

        parameters = estimator.parameters
        if parameters["exact"] or parameters["caliper"] or "score" in capabilities.provides:
            return Theory()
        n_control, n_treated = self._arm_sizes
        return self._k_neighbor_theory(cast(Nearest, estimator).neighbors_for(n_control, n_treated))

    def _k_neighbor_theory(self, k: int) -> Theory:
        """With k neighbours, the variance has the limit 1/k + alpha (1 + 1/(2k)).

        That is also the variance of the units' contributions. One matched difference has 1/k.
        """
        limit = 1 / k + self.ratio * (1 + 1 / (2 * k))
        return Theory(limit_variance=limit, difference_variance=1 / k, contribution_variance=limit)

    def _one_neighbor_theory(self, *, has_regression: bool) -> Theory:
        """Return the closed forms of Abadie and Imbens (2008), for N0 controls and N1 treated.

        The exact variance is 1 + 1.5 (N1 - 1) (N0 + 8/3) / ((N0 + 1) (N0 + 2)), unless a regression
        adds noise of its own. The limit of that variance is 1 + 1.5 alpha, whereas the mean of
        Efron's bootstrap variance tends to 1 + 1.5 alpha (5/e - 2/e^2) / (3 (1 - 1/e)) + 2/e.
        """
        n0, n1 = self._arm_sizes
        alpha = self.ratio
        exact = 1 + 1.5 * (n1 - 1) * (n0 + 8 / 3) / ((n0 + 1) * (n0 + 2))
        limit = 1 + 1.5 * alpha
        inverse_e = 1 / math.e
        efron_reuse = 1.5 * alpha * (5 * inverse_e - 2 * inverse_e**2) / (3 * (1 - inverse_e))
        return Theory(
            exact_variance=None if has_regression else exact,
            limit_variance=limit,
            efron_limit=1 + efron_reuse + 2 * inverse_e,
            difference_variance=1.0,
            contribution_variance=limit,
        )
