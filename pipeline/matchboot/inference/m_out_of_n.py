"""The M-out-of-N bootstrap and subsampling, which repeat the estimator on small resamples.

A resample has about M = N^gamma units: M1 of the N1 treated, and M0 of the N0 controls. Let t be
the estimate, and t* its value on a resample. With ``center="estimate"`` the variance is

    f mean (t* - t)^2,

and with ``center="mean"`` it is f times the sample variance of t*. The factor f is M1/N1 for the
ATT, M0/N0 for the ATC and M/N for the ATE (Walsh, Jentsch and Hossain 2021a). Subsampling draws
without replacement, and so also divides by 1 - M/N.

``split`` says how M is divided between the arms (``sizes.py``). With ``gamma="auto"``, M is chosen
for each sample, and f is also multiplied by a calibration factor (``auto_size.py``).
"""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal, cast

import numpy as np
from pydantic import Field

from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.inference.auto_size import choose_size
from matchboot.inference.base import Advice, Case, Requirements, Variance
from matchboot.inference.bootstrap import Bootstrap, Repetition, ResampleCount
from matchboot.inference.draws import Center
from matchboot.inference.efron import Efron
from matchboot.inference.sizes import (
    Split,
    arm_sizes,
    resampled_fraction,
    scheme_for,
    treated_share,
)
from matchboot.resampling.strata import Stratified

# The smaller arm of a resample gets a caveat if it has fewer units than these rules ask for.
_UNITS_PER_NEIGHBOR = 8
_UNITS_PER_TERM_IF_SMOOTH = 10  # for estimators such as ipw, which rest wholly on their models
_UNITS_PER_TERM_OF_REGRESSION = 3

_AUTO_WITH_SERIES_CAVEAT = (
    "With correction=series, the automatic size gave a variance up to 21% too small in our "
    "simulations. Use abadie-imbens."
)


class _SmallResampleBootstrap(Bootstrap):
    """The parameters and the advice that the two methods share."""

    rank: ClassVar[int]  # the rank of the method's ``Advice``

    resamples: ResampleCount = 1000
    center: Center = "estimate"
    split: Split = "remainder"

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if not {"matches", "smooth"} & set(case.capabilities.provides):
            return None
        return Advice(self.rank, "its resamples are large enough, yet small beside the sample")

    def limit(self, case: Case) -> float | None:
        return case.theory.limit_variance

    def _small_arm_caveat(self, case: Case, gamma: float) -> str | None:
        """Say if a resample's arm is too small for the estimator to behave as in the sample."""
        fewest = _smallest_reliable_arm(case)
        smaller = min(arm_sizes(case.setting.n**gamma, case.setting.share, self.split))
        if smaller >= fewest:
            return None
        return (
            f"A resample has only {smaller} in its smaller arm, and under {fewest} the standard "
            "error can be far off. Use a larger gamma, or a method that does not resample."
        )


def _smallest_reliable_arm(case: Case) -> int:
    """Return the units that each arm of a resample needs for the neighbours and the models."""
    capabilities = case.capabilities
    setting = case.setting

    neighbors = max(case.estimator.fewest_units)
    if "neighbors" in capabilities.provides:
        n_treated = round(setting.n * setting.share)
        options = cast(NearestOptions, case.estimator)
        neighbors = options.neighbors_for(setting.n - n_treated, n_treated)

    if "smooth" in capabilities.provides:
        units_per_term = _UNITS_PER_TERM_IF_SMOOTH
    elif capabilities.has_regression:
        units_per_term = _UNITS_PER_TERM_OF_REGRESSION
    else:
        units_per_term = 0
    n_terms = (setting.dimension or 1) + 1  # the covariates and a constant
    return max(_UNITS_PER_NEIGHBOR * neighbors, units_per_term * n_terms)


class MOutOfN(_SmallResampleBootstrap):
    """Rematches M = N^gamma units drawn with replacement (Walsh, Jentsch and Hossain 2021a)."""

    name: ClassVar[str] = "m-out-of-n"
    __description__ = Cited(
        "the M-out-of-N bootstrap (Walsh, Jentsch and Hossain 2021a)",
        "Walsh, Jentsch and Hossain 2021a",
    )
    rank: ClassVar[int] = 30

    gamma: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = 0.6

    @property
    def __requirements__(self) -> Requirements:
        requirements = super().__requirements__
        if self.gamma == "auto":
            return replace(requirements, needs={"neighbors"}, accepts=set())
        return requirements

    def check(self, case: Case) -> None:
        if self.gamma != "auto" and case.setting.fixed_arms:
            # This raises an error if an arm of the resample would be too small.
            scheme_for(case, case.setting.share, self.gamma, self.split)

    def caveat(self, case: Case) -> str | None:
        return self._size_caveat(case) or super().caveat(case)

    def limit(self, case: Case) -> float | None:
        if self.gamma == 1:
            return Efron(center=self.center).limit(case)
        return super().limit(case)

    def __repetition__(self, fit: Fit, case: Case) -> Repetition | None:
        if self.gamma == "auto":
            return None
        scheme = scheme_for(case, treated_share(case, fit.sample), self.gamma, self.split)
        return self._rescaled_repetition(fit, case, scheme)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        repetition = self.__repetition__(fit, case)
        if repetition is None:
            return self._variance_at_automatic_size(fit, case, rng)
        return self._repeat(fit, repetition, rng)

    def _variance_at_automatic_size(
        self, fit: Fit, case: Case, rng: np.random.Generator
    ) -> Variance:
        """Choose M for this sample, and record the gamma that it implies."""
        chosen = choose_size(cast(NearestFit, fit), case, self.split, rng)
        repetition = self._rescaled_repetition(fit, case, chosen.scheme, chosen.calibration)
        result = self._repeat(fit, repetition, rng)
        gamma = float(np.log(chosen.scheme.size) / np.log(fit.sample.n))
        details = {"gamma": gamma, "calibration": chosen.calibration}
        return result._replace(details=details, warning=chosen.warning)

    def _rescaled_repetition(
        self, fit: Fit, case: Case, scheme: Stratified, calibration: float = 1.0
    ) -> Repetition:
        fraction = resampled_fraction(case, fit.sample, scheme)
        factor = calibration * fraction
        return Repetition(scheme, center=self.center, factor=factor, fraction=fraction)

    def _size_caveat(self, case: Case) -> str | None:
        """Say if the resamples are known to be too large or too small."""
        if self.gamma == "auto":
            return _AUTO_WITH_SERIES_CAVEAT if case.capabilities.correction == "series" else None
        if case.setting.n**self.gamma > case.setting.n / 2:
            return Efron().caveat(case)  # such large resamples fail as the ordinary bootstrap does
        return self._small_arm_caveat(case, self.gamma)


class Subsampling(_SmallResampleBootstrap):
    """Rematches M = N^gamma units drawn without replacement."""

    name: ClassVar[str] = "subsampling"
    rank: ClassVar[int] = 40

    gamma: Annotated[float, Field(gt=0, lt=1)] = 0.6

    def check(self, case: Case) -> None:
        if case.setting.arms is not None:
            n_control, n_treated = case.setting.arms
            # This raises an error if the resample would be too small or too large.
            self._scheme(case, case.setting.share, n_control, n_treated)

    def caveat(self, case: Case) -> str | None:
        return self._small_arm_caveat(case, self.gamma) or super().caveat(case)

    def __repetition__(self, fit: Fit, case: Case) -> Repetition:
        sample = fit.sample
        scheme = self._scheme(case, treated_share(case, sample), sample.n_control, sample.n_treated)
        fraction = resampled_fraction(case, sample, scheme)
        factor = fraction / (1 - scheme.size / sample.n)
        return Repetition(scheme, center=self.center, factor=factor, fraction=fraction)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return self._repeat(fit, self.__repetition__(fit, case), rng)

    def _scheme(self, case: Case, share: float, n_control: int, n_treated: int) -> Stratified:
        """Return the scheme without replacement, if the sample has enough units for it."""
        scheme = scheme_for(case, share, self.gamma, self.split)
        exceeds_an_arm = False
        if scheme.n_drawn_controls is not None:
            treated_drawn = scheme.size - scheme.n_drawn_controls
            exceeds_an_arm = scheme.n_drawn_controls > n_control or treated_drawn > n_treated
        if exceeds_an_arm or scheme.size >= n_control + n_treated:
            raise Unworkable(
                "large-resample",
                f"gamma={self.gamma:g} asks for {scheme.size:,} units without replacement, from "
                f"{n_treated:,} treated and {n_control:,} controls. Use a lower gamma.",
            )
        return replace(scheme, with_replacement=False)
