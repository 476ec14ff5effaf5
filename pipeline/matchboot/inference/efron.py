"""The ordinary bootstrap, which repeats the estimator on resamples as large as the sample.

Let t be the estimate, and t* its value on a resample. The variance is the mean of (t* - t)^2 over
the resamples, or under ``efron(center=mean)`` the sample variance of t*. With G clusters, a
resample draws G whole clusters, and the variance gets the factor G/(G - 1) (Cameron and Miller
2015).

The method ``separate`` draws within each arm, and ``sample`` draws from all rows together.
``efron`` chooses between those two ways, by ``is_pooled`` in ``sizes.py``. None of the three is
valid for matching with replacement and a fixed number of neighbours (Abadie and Imbens 2008).
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import SamplingFeature
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Advice, Case, Requirements, Variance
from matchboot.inference.bootstrap import Bootstrap, Repetition, ResampleCount
from matchboot.inference.clustered import count_clusters, with_student_interval
from matchboot.inference.draws import Center
from matchboot.inference.enumeration import exact_bootstrap
from matchboot.inference.sizes import is_pooled
from matchboot.resampling.clusters import ByCluster
from matchboot.resampling.strata import ByArm, Pooled


class _FullSizeBootstrap(Bootstrap):
    """What the three methods share. A subclass says how to resample a sample with no clusters."""

    accepts: ClassVar[frozenset[SamplingFeature]] = frozenset({"clusters", "weights"})

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if "smooth" in case.capabilities.provides:
            return Advice(rank=25, reason="the ordinary bootstrap is valid for this estimator")
        return None

    def caveat(self, case: Case) -> str | None:
        if "neighbors" in case.capabilities.provides:
            neighbors_grow_with_n = str(case.estimator.parameters["neighbors"]).startswith("n^")
            if neighbors_grow_with_n:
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

    @abstractmethod
    def _unclustered_repetition(self, sample: Sample, case: Case) -> Repetition:
        """Say how to repeat the estimator if the units are independent."""

    def __repetition__(self, fit: Fit, case: Case) -> Repetition:
        sample = fit.sample
        repetition = self._unclustered_repetition(sample, case)
        if sample.clusters is None:
            return repetition
        n_clusters = count_clusters(sample)
        factor = n_clusters / (n_clusters - 1)
        # ``fraction`` scales each resample's own SE alike, so a studentised interval gets this
        # factor only once, through the sample's clustered SE.
        return repetition._replace(scheme=ByCluster(sample), factor=factor, fraction=factor)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        result = self._repeat(fit, self.__repetition__(fit, case), rng)
        if fit.sample.clusters is None:
            return result
        return with_student_interval(result, fit.estimate, count_clusters(fit.sample))


def _full_size_scheme(sample: Sample, *, pooled: bool) -> Pooled | ByArm:
    return Pooled(sample.n) if pooled else ByArm(sample.n_control, sample.n_treated)


class Efron(_FullSizeBootstrap):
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
        capabilities = case.capabilities
        has_closed_form = (
            "one-neighbor" in capabilities.provides
            and case.estimator.target != "ate"
            and not capabilities.has_regression
            and (case.setting.dimension or 1) == 1
        )
        if not has_closed_form:
            raise _no_closed_form(
                "it is for the ATT or ATC with one covariate, one neighbour, and no regression, "
                "score, caliper or exact column"
            )

    def limit(self, case: Case) -> float | None:
        return case.theory.efron_limit if self.center == "estimate" else None

    def _unclustered_repetition(self, sample: Sample, case: Case) -> Repetition:
        return Repetition(_full_size_scheme(sample, pooled=is_pooled(case)), center=self.center)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if self.resamples == "exact":
            return self._exact_variance(fit)
        return super().variance(fit, case, rng)

    def _exact_variance(self, fit: Fit) -> Variance:
        """Return the value at infinitely many resamples, by the formulas in ``enumeration.py``."""
        dimension = len(fit.sample.names)
        if dimension > 1:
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


class _RefittingBootstrap(_FullSizeBootstrap):
    """An ordinary bootstrap with the option ``refit=false``, which keeps the sample's scores."""

    pooled: ClassVar[bool]  # whether it draws from both arms together

    resamples: ResampleCount = 1000
    refit: bool = True

    @property
    def __requirements__(self) -> Requirements:
        requirements = super().__requirements__
        if self.refit:
            return requirements
        return replace(requirements, options={"refit=false": "score"})

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if "pairs" in case.capabilities.provides:
            repeated = "the whole estimator" if self.refit else "the matching"
            reason = f"it repeats {repeated}, and errs on the wide side"
            return Advice(rank=61 if self.pooled else 60, reason=reason)
        return super().__advice__(fit, case) if self.refit else None

    def _unclustered_repetition(self, sample: Sample, case: Case) -> Repetition:
        return Repetition(_full_size_scheme(sample, pooled=self.pooled), refit=self.refit)

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return self.refit


class Separate(_RefittingBootstrap):
    """Resamples each arm, refits any propensity score, and rematches."""

    name: ClassVar[str] = "separate"
    __description__ = "a bootstrap within each arm"
    pooled: ClassVar[bool] = False


class WholeSample(_RefittingBootstrap):
    """Resamples all rows together, refits any propensity score, and rematches."""

    name: ClassVar[str] = "sample"
    pooled: ClassVar[bool] = True
