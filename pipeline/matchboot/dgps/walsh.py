"""The designs of the paper on the weighted bootstrap (Walsh, Jentsch and Hossain 2021b)."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np

from matchboot.core.sample import Sample, Setting, Theory
from matchboot.dgps.base import SimulatedDgp
from matchboot.estimators.base import Estimator


class _ControlMean(NamedTuple):
    """E[Y(0) | x] = level + slope c + curvature c^2 with c = x - 1/2, and what follows from it."""

    level: float
    slope: float
    curvature: float
    degree: int  # of the polynomial in x
    true_effect: float
    effect_variance: float  # of E[Y(1) - Y(0) | x]


_CONTROL_MEANS = {
    "zero": _ControlMean(
        level=0.0, slope=0.0, curvature=0.0, degree=0, true_effect=1.0, effect_variance=0.0
    ),
    "linear": _ControlMean(
        level=-2.0, slope=-2.0, curvature=0.0, degree=1, true_effect=3.0, effect_variance=1 / 3
    ),
    "quadratic": _ControlMean(
        level=-3.0, slope=0.0, curvature=8.0, degree=2, true_effect=10 / 3, effect_variance=16 / 45
    ),
}
# The highest degree that a correction can fit. Any other correction fits all three means.
_CORRECTION_DEGREES = {"none": 0, "constant": 0, "linear": 1, "matched-linear": 1}


class Walsh(SimulatedDgp):
    """One uniform covariate and random assignment (Walsh, Jentsch and Hossain 2021b).

    With x ~ U(0, 1), and W independent of x::

        Y(1) = 1
        Y(0) = m(x) + N(0, v(x))

    By ``mean``, m(x) is 0, -1 - 2 x or -3 + 8 (x - 1/2)^2. By ``noise``, v(x) is 1 or
    4 (x - 1/2)^2.
    """

    name: ClassVar[str] = "walsh"

    mean: Literal["zero", "linear", "quadratic"] = "zero"
    noise: Literal["constant", "quadratic"] = "constant"

    @property
    def setting(self) -> Setting:
        return Setting(self.n, self.ratio, dimension=1)

    def draw(self, rng: np.random.Generator) -> Sample:
        model = _CONTROL_MEANS[self.mean]
        covariate = rng.random(self.n)
        treatment = rng.random(self.n) < self.setting.share

        centered = covariate - 0.5
        means = np.ones((self.n, 2))
        means[:, 0] = model.level + centered * (model.slope + model.curvature * centered)
        noise = rng.standard_normal(self.n)
        if self.noise == "quadratic":
            noise *= 2 * np.abs(centered)
        outcome = np.where(treatment, 1.0, means[:, 0] + noise)
        return Sample(outcome, treatment, covariate, truth=model.true_effect, means=means)

    def theory(self, estimator: Estimator) -> Theory:
        """Return the limiting variances for one neighbour, each times the number of matched units.

        The variance tends to E[v(x)] (1 + r) + Var(effect). The term r comes from the reuse of
        controls: 1.5 alpha for the ATT, 0 for the ATC, and alpha (2 + 1.5 alpha) / (1 + alpha)
        for the ATE.
        """
        if "one-neighbor" not in estimator.__capabilities__.provides:
            return Theory()
        alpha = self.ratio
        effect_variance = _CONTROL_MEANS[self.mean].effect_variance
        noise_variance = 1.0 if self.noise == "constant" else 1 / 3
        reuse = {"att": 1.5 * alpha, "atc": 0.0, "ate": alpha / (1 + alpha) * (2 + 1.5 * alpha)}
        limit = noise_variance * (1 + reuse[estimator.target]) + effect_variance
        return Theory(
            limit_variance=limit,
            effect_variance=effect_variance,
            difference_variance=noise_variance + effect_variance,
            contribution_variance=self._contribution_variance(estimator, limit),
        )

    def _contribution_variance(self, estimator: Estimator, limit: float) -> float | None:
        """Return the limit of the weighted bootstrap's variance, or None if it is not known.

        It equals the true ``limit`` if the correction fits the mean of each arm that supplies
        matches. With no correction, the treated mean of 1 stays in the residuals. For the ATE, that
        adds effect^2 (2 + 1.5 / alpha) / (1 + alpha).
        """
        model = _CONTROL_MEANS[self.mean]
        correction = str(estimator.__capabilities__.correction)
        if model.degree > _CORRECTION_DEGREES.get(correction, model.degree):
            return None
        if correction != "none" or estimator.target == "att":
            return limit
        if estimator.target == "ate":
            alpha = self.ratio
            return limit + model.true_effect**2 * (2 + 1.5 / alpha) / (1 + alpha)
        return None
