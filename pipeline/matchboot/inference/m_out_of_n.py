"""Repeating the estimator on small resamples: the M-out-of-N bootstrap and subsampling."""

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
from matchboot.inference.sizes import Split, arm_sizes, fraction_of, scheme_for, treated_share
from matchboot.resampling.strata import Stratified

_WITH_SERIES = (
    "With correction=series, the automatic size gave a variance up to 21% too small in our "
    "simulations. Use abadie-imbens."
)


class _Small(Bootstrap):
    rank: ClassVar[int]

    resamples: ResampleCount = 1000
    center: Center = "estimate"
    split: Split = "remainder"

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if not {"matches", "smooth"} & set(case.capabilities.provides):
            return None
        return Advice(self.rank, "its resamples are large enough, yet small beside the sample")

    def limit(self, case: Case) -> float | None:
        return case.theory.limit_variance

    def _too_small(self, case: Case, gamma: float) -> str | None:
        """Say if a resample's arm is too small for the estimator to behave as it does in full."""
        declared, terms = case.capabilities, (case.setting.dimension or 1) + 1
        each = 10 if "smooth" in declared.provides else 3 * declared.has_regression
        needed, treated = (
            max(case.estimator.fewest_units),
            round(case.setting.n * case.setting.share),
        )
        if "neighbors" in declared.provides:
            needed = cast(NearestOptions, case.estimator).neighbors_for(
                case.setting.n - treated, treated
            )
        fewest = max(8 * needed, each * terms)
        smaller = min(arm_sizes(case.setting.n**gamma, case.setting.share, self.split))
        if smaller >= fewest:
            return None
        return (
            f"A resample has only {smaller} in its smaller arm, and under {fewest} the standard "
            "error can be far off. Use a larger gamma, or a method that does not resample."
        )


class MOutOfN(_Small):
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
        declared = super().__requirements__
        return (
            replace(declared, needs={"neighbors"}, accepts=set())
            if self.gamma == "auto"
            else declared
        )

    def check(self, case: Case) -> None:
        if self.gamma != "auto" and case.setting.fixed_arms:
            scheme_for(case, case.setting.share, self.gamma, self.split)

    def caveat(self, case: Case) -> str | None:
        if self.gamma != "auto":
            is_large = case.setting.n**self.gamma > case.setting.n / 2
            own = Efron().caveat(case) if is_large else self._too_small(case, self.gamma)
        else:
            own = _WITH_SERIES if case.capabilities.correction == "series" else None
        return own or super().caveat(case)

    def limit(self, case: Case) -> float | None:
        return Efron(center=self.center).limit(case) if self.gamma == 1 else super().limit(case)

    def __repetition__(self, fit: Fit, case: Case) -> Repetition | None:
        if self.gamma == "auto":
            return None
        scheme = scheme_for(case, treated_share(case, fit.sample), self.gamma, self.split)
        return self._scaled(scheme, fraction_of(case, fit.sample, scheme), 1.0)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if plan := self.__repetition__(fit, case):
            return self.by_repeating(fit, rng=rng, **plan._asdict())
        scheme, calibration, warning = choose_size(cast(NearestFit, fit), case, self.split, rng)
        plan = self._scaled(scheme, fraction_of(case, fit.sample, scheme), calibration)
        result = self.by_repeating(fit, rng=rng, **plan._asdict())
        gamma = float(np.log(scheme.size) / np.log(fit.sample.n))
        details = {"gamma": gamma, "calibration": calibration}
        return result._replace(details=details, warning=warning)

    def _scaled(self, scheme: Stratified, fraction: float, calibration: float) -> Repetition:
        return Repetition(scheme, True, self.center, calibration * fraction, fraction)


class Subsampling(_Small):
    """Rematches M = N^gamma units drawn without replacement."""

    name: ClassVar[str] = "subsampling"
    rank: ClassVar[int] = 40

    gamma: Annotated[float, Field(gt=0, lt=1)] = 0.6

    def check(self, case: Case) -> None:
        if case.setting.arms is not None:
            self._scheme(case, case.setting.share, *case.setting.arms)

    def caveat(self, case: Case) -> str | None:
        return self._too_small(case, self.gamma) or super().caveat(case)

    def __repetition__(self, fit: Fit, case: Case) -> Repetition:
        sample = fit.sample
        scheme = self._scheme(case, treated_share(case, sample), sample.n_control, sample.n_treated)
        fraction = fraction_of(case, sample, scheme)
        factor = fraction / (1 - scheme.size / sample.n)
        return Repetition(scheme, True, self.center, factor, fraction)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return self.by_repeating(fit, rng=rng, **self.__repetition__(fit, case)._asdict())

    def _scheme(self, case: Case, share: float, controls: int, treated: int) -> Stratified:
        scheme = scheme_for(case, share, self.gamma, self.split)
        size, drawn = scheme.size, scheme.controls
        too_many = drawn is not None and (drawn > controls or size - drawn > treated)
        if too_many or size >= controls + treated:
            raise Unworkable(
                "large-resample",
                f"gamma={self.gamma:g} asks for {size:,} units without replacement, from "
                f"{treated:,} treated and {controls:,} controls. Use a lower gamma.",
            )
        return replace(scheme, with_replacement=False)
