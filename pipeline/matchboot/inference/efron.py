"""The ordinary bootstrap, which repeats the estimator on resamples as large as the sample."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Design
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Advice, Case, Requirements, Variance
from matchboot.inference.bootstrap import Bootstrap, Repetition, ResampleCount
from matchboot.inference.clustered import count_clusters, with_student
from matchboot.inference.draws import Center
from matchboot.inference.enumeration import exact_bootstrap
from matchboot.inference.sizes import is_pooled
from matchboot.resampling.clusters import ByCluster
from matchboot.resampling.strata import ByArm, Pooled


class _FullSize(Bootstrap):
    accepts: ClassVar[frozenset[Design]] = frozenset({"clusters", "weights"})

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if "smooth" in case.capabilities.provides:
            return Advice(25, "the ordinary bootstrap is valid for this estimator")
        return None

    def caveat(self, case: Case) -> str | None:
        if "neighbors" in case.capabilities.provides:
            if str(case.estimator.parameters["neighbors"]).startswith("n^"):
                return Cited(
                    "The ordinary bootstrap becomes valid as the neighbours grow (Lin and Han "
                    "2024), but slowly: with 21 of them its variance was up to 42% too large.",
                    "Lin and Han 2024",
                )
            return Cited(
                "The ordinary bootstrap is not valid for matching with replacement: its variance "
                "can be too large or too small, however large N is (Abadie and Imbens 2008).",
                "Abadie and Imbens 2008",
            )
        return super().caveat(case)

    def __repetition__(self, fit: Fit, case: Case) -> Repetition:
        sample, (pooled, refit, center) = fit.sample, self._options(case)
        if sample.clusters is None:
            scheme = Pooled(sample.n) if pooled else ByArm(sample.n_control, sample.n_treated)
            return Repetition(scheme, refit, center)
        count = count_clusters(sample)
        factor = count / (count - 1)
        return Repetition(ByCluster(sample), refit, center, factor, factor)

    @abstractmethod
    def _options(self, case: Case) -> tuple[bool, bool, Center]:
        """Whether to pool the arms and to refit a score, and the centre."""

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        found = self.by_repeating(fit, rng=rng, **self.__repetition__(fit, case)._asdict())
        if fit.sample.clusters is None:
            return found
        return with_student(found, fit.estimate, count_clusters(fit.sample))


class Efron(_FullSize):
    """The ordinary bootstrap, which Abadie and Imbens (2008) show to fail for matching."""

    name: ClassVar[str] = "efron"
    __description__ = "the ordinary bootstrap"

    center: Center = "estimate"

    @property
    def __requirements__(self) -> Requirements:
        if self.resamples == "exact":
            return Requirements(needs={"neighbors"}, accepts=set())
        return super().__requirements__

    def check(self, case: Case) -> None:
        super().check(case)
        if self.resamples != "exact":
            return
        declared = case.capabilities
        one_sided = "one-neighbor" in declared.provides and case.estimator.target != "ate"
        if not one_sided or declared.has_regression or (case.setting.dimension or 1) > 1:
            raise _no_closed_form(
                "it is for the ATT or ATC with one covariate, one neighbour, and no regression, "
                "score, caliper or exact column"
            )

    def limit(self, case: Case) -> float | None:
        return case.theory.efron_limit if self.center == "estimate" else None

    def _options(self, case: Case) -> tuple[bool, bool, Center]:
        return is_pooled(case), True, self.center

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if self.resamples != "exact":
            return super().variance(fit, case, rng)
        if (dimension := len(fit.sample.names)) > 1:
            raise _no_closed_form(f"it is for one covariate, and there are {dimension}")
        line = cast(NearestFit, fit).line
        moments = None if line is None else exact_bootstrap(line)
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

    resamples: ResampleCount = 1000
    refit: bool = True

    @property
    def __requirements__(self) -> Requirements:
        declared = super().__requirements__
        return declared if self.refit else replace(declared, options={"refit=false": "score"})

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if "pairs" in case.capabilities.provides:
            reason = "it repeats the whole estimator, and errs on the wide side"
            return Advice(61 if self.pooled else 60, reason)
        return super().__advice__(fit, case) if self.refit else None

    def _options(self, case: Case) -> tuple[bool, bool, Center]:
        return self.pooled, self.refit, "estimate"

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return self.refit


class Separate(_Refitting):
    """Resamples each arm, refits any propensity score, and rematches."""

    name: ClassVar[str] = "separate"
    __description__ = "a bootstrap within each arm"
    pooled: ClassVar[bool] = False


class WholeSample(_Refitting):
    """Resamples all rows together, refits any propensity score, and rematches."""

    name: ClassVar[str] = "sample"
    pooled: ClassVar[bool] = True
