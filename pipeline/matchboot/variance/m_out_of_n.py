"""Rematching on small resamples: the M-out-of-N bootstrap and subsampling."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.errors import Unworkable
from matchboot.matching.base import Fit, Shape
from matchboot.matching.nearest import Nearest, NearestFit
from matchboot.variance.auto_size import choose_size
from matchboot.variance.base import Case, Center, Method, Resamples, Variance, from_draws
from matchboot.variance.efron import Efron
from matchboot.variance.resampling import rematch
from matchboot.variance.sizes import Split, factor_for, shape_for, treated_share


class MOutOfN(Method):
    """Rematches M = N^gamma units drawn with replacement (Walsh, Jentsch and Hossain 2021a)."""

    name: ClassVar[str] = "m-out-of-n"

    gamma: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = 0.6
    center: Center = "estimate"
    split: Split = "remainder"
    resamples: Resamples = 1000

    def check(self, case: Case) -> None:
        if self.gamma == "auto":
            self.require(case, Nearest)
        elif case.setting.fixed_arms:
            shape_for(case, case.setting.share, self.gamma, self.split)

    def caveat(self, case: Case) -> str | None:
        is_large = self.gamma != "auto" and case.setting.n**self.gamma > case.setting.n / 2
        return Efron().caveat(case) if is_large else None

    def limit(self, case: Case) -> float | None:
        if self.gamma == 1:
            return Efron(center=self.center).limit(case)
        return case.theory.limit_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if self.gamma != "auto":
            shape = shape_for(case, treated_share(case, fit.sample), self.gamma, self.split)
            return self._on(shape, 1.0, fit, case, rng)
        assert isinstance(fit, NearestFit)
        shape, calibration, warning = choose_size(fit, case, self.split, rng)
        gamma = float(np.log(shape.size) / np.log(fit.sample.n))
        return self._on(shape, calibration, fit, case, rng)._replace(
            details={"gamma": gamma, "calibration": calibration}, warning=warning
        )

    def _on(
        self, shape: Shape, calibration: float, fit: Fit, case: Case, rng: np.random.Generator
    ) -> Variance:
        factor = calibration * factor_for(case, fit.sample, shape)
        deviations = rematch(fit, shape, self.resamples, rng)
        return from_draws(deviations, size=shape.size, factor=factor, center=self.center)


class Subsampling(Method):
    """Rematches M = N^gamma units drawn without replacement."""

    name: ClassVar[str] = "subsampling"

    gamma: Annotated[float, Field(gt=0, lt=1)] = 0.6
    center: Center = "estimate"
    split: Split = "remainder"
    resamples: Resamples = 1000

    def check(self, case: Case) -> None:
        if case.setting.arms is not None:
            self._shape(case, case.setting.share, *case.setting.arms)

    def limit(self, case: Case) -> float | None:
        return case.theory.limit_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        sample = fit.sample
        shape = self._shape(case, treated_share(case, sample), sample.n_control, sample.n_treated)
        factor = factor_for(case, sample, shape) / (1 - shape.size / sample.n)
        deviations = rematch(fit, shape, self.resamples, rng, replace=False)
        return from_draws(deviations, size=shape.size, factor=factor, center=self.center)

    def _shape(self, case: Case, share: float, controls: int, treated: int) -> Shape:
        size, drawn, _ = shape = shape_for(case, share, self.gamma, self.split)
        too_many = drawn is not None and (drawn > controls or size - drawn > treated)
        if too_many or size >= controls + treated:
            raise Unworkable(
                "large-resample",
                f"gamma={self.gamma:g} asks for {size:,} units without replacement, from "
                f"{treated:,} treated and {controls:,} controls. Use a lower gamma.",
            )
        return shape
