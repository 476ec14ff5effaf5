"""What the built-in bootstraps share: their parameters, and their choice of interval."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capability, Design
from matchboot.inference.base import Case, Method, Requirements, Variance
from matchboot.inference.clustered import plug_in_variance
from matchboot.inference.draws import Center, by_quantiles, from_draws
from matchboot.inference.multipliers import Weights, exact_variance, random_sums, sums_with_ses
from matchboot.resampling.base import Scheme
from matchboot.resampling.repeat import ResampleRequest, own_se, path_for

ResampleCount = Annotated[int, Field(ge=2, le=limits.RESAMPLES)]

MOST_TOGETHER = 100_000  # resamples of each of several fits
_FEWEST = 50  # resamples, at which an SE has a Monte Carlo error of a tenth
_FEWEST_FOR_QUANTILES = 200  # at which five draws lie beyond each end


class Repetition(NamedTuple):
    """On which resamples to repeat an estimator, and how to scale what it gives."""

    scheme: Scheme
    refit: bool = True
    center: Center = "estimate"
    factor: float = 1.0  # from their variance to the sample's
    fraction: float = 1.0  # the part of ``factor`` that also scales a resample's own variance


class Bootstrap(Method):
    """A method with draws. Its ``interval`` seeds nothing, so all four see the same resamples."""

    __unseeded__: ClassVar[frozenset[str]] = frozenset({"interval"})
    needs: ClassVar[frozenset[Capability]] = frozenset()
    accepts: ClassVar[frozenset[Design]] = frozenset({"weights"})
    refits_score: ClassVar[bool] = True

    resamples: ResampleCount | Literal["exact"] = 1000
    interval: Literal["normal", "basic", "percentile", "studentized"] = "normal"

    @property
    def __requirements__(self) -> Requirements:
        if self.interval != "studentized":
            return Requirements(needs=self.needs, accepts=self.accepts)
        return Requirements(needs=self.needs | {"se"}, accepts=self.accepts, passes_on_se=True)

    def check(self, case: Case) -> None:
        if self.resamples == "exact" and self.interval != "normal":
            raise Unworkable(
                "not-applicable",
                f"interval={self.interval} takes quantiles of the draws, and resamples=exact makes "
                "none. Give a number of resamples.",
            )

    def caveat(self, case: Case) -> str | None:
        fewest = _FEWEST if self.interval == "normal" else _FEWEST_FOR_QUANTILES
        if self.resamples == "exact" or self.resamples >= fewest:
            return None
        return (
            f"With only {self.resamples} resamples the interval is itself noisy, and covers too "
            f"rarely. Use at least {fewest}."
        )

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return self.refits_score

    def __repetition__(self, fit: Fit, case: Case) -> Repetition | None:
        """Say how the estimator is repeated, if ``variance`` does no more than ``by_repeating``."""
        return None

    def __side_by_side__(
        self, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
    ) -> list[Variance] | None:
        if self.resamples == "exact" or self.resamples > MOST_TOGETHER:
            return None
        plans = [plan for fit in fits if (plan := self.__repetition__(fit, case))]
        return self._all_repeated(fits, plans, rngs) if len(plans) == len(fits) else None

    def by_repeating(
        self, fit: Fit, scheme: Scheme, rng: np.random.Generator, **options: Any
    ) -> Variance:
        """Repeat the whole estimator on a scheme's resamples, with options of ``Repetition``."""
        return self._all_repeated([fit], [Repetition(scheme, **options)], [rng])[0]

    def _all_repeated(
        self, fits: Sequence[Fit], plans: list[Repetition], rngs: Sequence[np.random.Generator]
    ) -> list[Variance]:
        """Take each step for all fits in turn: Python is far slower just after a kernel."""
        wants_se, count, results = self.interval == "studentized", int(self.resamples), []
        se_of = _clustered_se if wants_se and fits[0].sample.clusters is not None else None
        paths = [
            path_for(fit, ResampleRequest(plan.scheme, plan.refit, wants_se, se_of), rng)
            for fit, plan, rng in zip(fits, plans, rngs, strict=True)
        ]
        repeats = [path.run(count) for path in paths]
        for fit, plan, (deviations, ses) in zip(fits, plans, repeats, strict=True):
            deviations -= fit.estimate
            ses, se = (
                None if ses is None else ses * plan.fraction**0.5,
                se_of(fit) if se_of else None,
            )
            size, factor, center = plan.scheme.size, plan.factor, plan.center
            results.append(self._summarize(fit, deviations, ses, size, factor, center, se))
        return results

    def by_reweighting(
        self,
        fit: Fit,
        terms: Floats,
        weights: Weights,
        rng: np.random.Generator,
        *,
        center: Center = "mean",
    ) -> Variance:
        """Keep the fit, and put random weights on centred terms that sum to its error."""
        if self.resamples == "exact":
            return Variance(exact_variance(terms, weights), resample_size=len(terms))
        if self.interval != "studentized":
            sums = random_sums(terms, weights, self.resamples, rng)
            return self._summarize(fit, sums, None, len(terms), 1.0, center)
        sums, ses = sums_with_ses(terms, weights, self.resamples, rng)
        se = float(np.sqrt(terms @ terms))
        return self._summarize(fit, sums, ses, len(terms), 1.0, center, se)

    def _summarize(
        self,
        fit: Fit,
        deviations: Floats,
        ses: Floats | None,
        size: int,
        factor: float,
        center: Center,
        se: float | None = None,
    ) -> Variance:
        if ses is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = factor**0.5 * deviations / ses * (own_se(fit) if se is None else se)
        result = from_draws(deviations, size=size, factor=factor, center=center)
        if self.interval == "normal":
            return result
        if ses is None:
            assert result.draws is not None
            errors = result.draws if self.interval == "basic" else -result.draws
        return result._replace(intervals=by_quantiles(fit.estimate, errors))


def _clustered_se(fit: Fit) -> float:
    return float(plug_in_variance(fit).variance ** 0.5)
