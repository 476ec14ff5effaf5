"""The ordinary bootstrap, which repeats the estimator on resamples as large as the sample."""

from typing import ClassVar, Literal

import numpy as np

from matchboot.core.errors import Unworkable
from matchboot.matching.base import Fit, Shape
from matchboot.matching.nearest import Nearest, NearestFit
from matchboot.variance.base import Case, Center, Method, Resamples, Variance, from_draws
from matchboot.variance.enumeration import exact_bootstrap
from matchboot.variance.resampling import rematch
from matchboot.variance.sizes import is_pooled


class _FullSize(Method):
    def caveat(self, case: Case) -> str | None:
        if isinstance(case.estimator, Nearest):
            return (
                "The ordinary bootstrap is not valid for matching with replacement: its variance "
                "can be too large or too small, however large N is (Abadie and Imbens 2008)."
            )
        return None


def _bootstrap(
    fit: Fit,
    resamples: int,
    rng: np.random.Generator,
    *,
    pooled: bool,
    refit: bool = True,
    center: Center = "estimate",
) -> Variance:
    shape = Shape(fit.sample.n, None if pooled else fit.sample.n_control, refit)
    return from_draws(rematch(fit, shape, resamples, rng), size=shape.size, center=center)


class Efron(_FullSize):
    """The ordinary bootstrap, which Abadie and Imbens (2008) show to fail for matching."""

    name: ClassVar[str] = "efron"

    center: Center = "estimate"
    resamples: Resamples | Literal["exact"] = 1000

    def check(self, case: Case) -> None:
        if self.resamples != "exact":
            return
        estimator = self.require(case, Nearest)
        one_sided = estimator.is_textbook and estimator.estimand != "ate"
        if not one_sided or estimator.is_fitted or (case.setting.dimension or 1) > 1:
            raise _no_closed_form(
                "it is for the ATT or ATC with one covariate, one neighbour, and no regression, "
                "score, caliper or exact column"
            )

    def limit(self, case: Case) -> float | None:
        return case.theory.efron_limit if self.center == "estimate" else None

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if self.resamples != "exact":
            return _bootstrap(fit, self.resamples, rng, pooled=is_pooled(case), center=self.center)
        assert isinstance(fit, NearestFit)
        if fit.space.z.shape[1] > 1:
            raise _no_closed_form(f"it is for one covariate, and there are {len(fit.sample.names)}")
        moments = None if fit.line is None else exact_bootstrap(fit.line)
        if moments is None:
            raise _no_closed_form("some candidates for a match are tied in distance")
        bias, mean_square = moments
        variance = mean_square - bias**2 if self.center == "mean" else mean_square
        return Variance(max(variance, 0.0), resample_size=fit.sample.n)


def _no_closed_form(reason: str) -> Unworkable:
    return Unworkable(
        "no-closed-form",
        f"efron(resamples=exact) does not apply: {reason}. Give a number of resamples.",
    )


class _Refitting(_FullSize):
    pooled: ClassVar[bool]

    refit: bool = True
    resamples: Resamples = 1000

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return _bootstrap(fit, self.resamples, rng, pooled=self.pooled, refit=self.refit)


class Separate(_Refitting):
    """Resamples each arm, refits any propensity score, and rematches."""

    name: ClassVar[str] = "separate"
    pooled: ClassVar[bool] = False


class WholeSample(_Refitting):
    """Resamples all rows together, refits any propensity score, and rematches."""

    name: ClassVar[str] = "sample"
    pooled: ClassVar[bool] = True
