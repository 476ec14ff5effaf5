"""What the built-in bootstraps share: their parameters, and their choice of interval.

Let t be the estimate, and t* its value on a resample. A bootstrap gets its values of t* - t in one
of two ways. ``by_repeating`` runs the whole estimator again on each resample. ``by_reweighting``
keeps the fit, and puts random weights on its terms.

Let f be the factor that turns the variance of t* into that of t, such as M/N for resamples of M
out of N units. Let q be the quantile function of the draws D = sqrt(f) (t* - t). The 95% intervals
are then (docs/methods.md, "Intervals"):

    normal        t +- 1.96 SE
    basic         [t - q(0.975), t - q(0.025)]
    percentile    [t + q(0.025), t + q(0.975)]
    studentized   as basic, with (t* - t) se / se* in place of D

Here se is the plug-in standard error, and se* is its value on the resample. Where f holds a further
correction, as subsampling's 1 / (1 - M/N), the studentised draws are multiplied by its square root.
"""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from matchboot.core import limits
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capability, SamplingFeature
from matchboot.inference.base import Case, Method, Requirements, Variance
from matchboot.inference.clustered import plug_in_variance
from matchboot.inference.draws import Center, from_draws, quantile_intervals
from matchboot.inference.multipliers import Weights, exact_variance, random_sums, sums_with_ses
from matchboot.resampling.base import Scheme
from matchboot.resampling.repeat import ResampleRequest, own_se, path_for

ResampleCount = Annotated[int, Field(ge=2, le=limits.RESAMPLES)]

# Several fits share one pass only up to this many resamples each, which bounds the memory.
MAX_RESAMPLES_SIDE_BY_SIDE = 100_000
_MIN_RESAMPLES_FOR_SE = 50  # the SE then has a Monte Carlo error of a tenth
_MIN_RESAMPLES_FOR_QUANTILES = 200  # five draws then lie beyond each end of a 95% interval


class Repetition(NamedTuple):
    """The resamples on which to repeat an estimator, and the scaling of the results."""

    scheme: Scheme
    refit: bool = True  # whether each resample fits the propensity score again
    center: Center = "estimate"
    factor: float = 1.0  # f, which turns the variance of t* into the variance of t
    # This factor puts a resample's own squared SE on the scale of the sample's. It is f without any
    # correction for drawing without replacement, and without the calibration of ``auto_size.py``.
    fraction: float = 1.0


class Bootstrap(Method):
    """A method that estimates the variance from random draws.

    ``interval`` does not enter the seed, so all four kinds of interval see the same resamples.
    """

    __unseeded__: ClassVar[frozenset[str]] = frozenset({"interval"})

    # A subclass declares its requirements by setting ``needs`` and ``accepts``.
    needs: ClassVar[frozenset[Capability]] = frozenset()
    accepts: ClassVar[frozenset[SamplingFeature]] = frozenset({"weights"})
    refits_score: ClassVar[bool] = True  # whether the draws allow for an estimated score

    # "exact" asks for the variance at infinitely many resamples, from a formula and with no draws.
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
        if self.interval == "normal":
            fewest = _MIN_RESAMPLES_FOR_SE
        else:
            fewest = _MIN_RESAMPLES_FOR_QUANTILES
        if self.resamples == "exact" or self.resamples >= fewest:
            return None
        return (
            f"With only {self.resamples} resamples the interval is itself noisy, and covers too "
            f"rarely. Use at least {fewest}."
        )

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return self.refits_score

    def __repetition__(self, fit: Fit, case: Case) -> Repetition | None:
        """Say how the estimator is repeated, so that several fits can be resampled together.

        Return None if ``variance`` does anything other than call ``by_repeating``.
        """
        return None

    def __side_by_side__(
        self, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
    ) -> list[Variance] | None:
        if self.resamples == "exact" or self.resamples > MAX_RESAMPLES_SIDE_BY_SIDE:
            return None
        repetitions = []
        for fit in fits:
            repetition = self.__repetition__(fit, case)
            if repetition is None:
                return None
            repetitions.append(repetition)
        return self._repeat_all(fits, repetitions, rngs)

    def by_repeating(
        self, fit: Fit, scheme: Scheme, rng: np.random.Generator, **options: Any
    ) -> Variance:
        """Repeat the whole estimator on the resamples that ``scheme`` draws.

        The ``options`` are the other fields of ``Repetition``, such as ``refit=False``. For
        resamples of M out of N units, give both ``factor`` and ``fraction``. Without the second,
        a studentised interval is too narrow.
        """
        return self._repeat(fit, Repetition(scheme, **options), rng)

    def by_reweighting(
        self,
        fit: Fit,
        terms: Floats,
        weights: Weights,
        rng: np.random.Generator,
        *,
        center: Center = "mean",
    ) -> Variance:
        """Keep the fit, and draw t* - t = sum_i v_i u_i with random weights v.

        ``terms`` is the vector u. It is centred, and has an entry for each independent unit,
        matched set or cluster. ``weights`` names the distribution of v. ``center`` says whether the
        variance is taken about the "mean" of t*, or about the "estimate" t.
        """
        size = len(terms)
        if self.resamples == "exact":
            return Variance(exact_variance(terms, weights), resample_size=size)
        if self.interval != "studentized":
            deviations = random_sums(terms, weights, self.resamples, rng)
            return self._summarize(fit, deviations, size=size, center=center)
        deviations, resample_ses = sums_with_ses(terms, weights, self.resamples, rng)
        se = float(np.sqrt(terms @ terms))
        return self._summarize(
            fit, deviations, size=size, center=center, resample_ses=resample_ses, se=se
        )

    def _repeat(self, fit: Fit, repetition: Repetition, rng: np.random.Generator) -> Variance:
        return self._repeat_all([fit], [repetition], [rng])[0]

    def _repeat_all(
        self,
        fits: Sequence[Fit],
        repetitions: list[Repetition],
        rngs: Sequence[np.random.Generator],
    ) -> list[Variance]:
        """Repeat the estimator of each fit on its resamples.

        Each step is taken for all fits before the next, because Python code runs far slower just
        after a compiled kernel.
        """
        wants_se = self.interval == "studentized"
        se_of = None
        if wants_se and fits[0].sample.clusters is not None:
            se_of = _clustered_se

        backends = [
            path_for(
                fit, ResampleRequest(repetition.scheme, repetition.refit, wants_se, se_of), rng
            )
            for fit, repetition, rng in zip(fits, repetitions, rngs, strict=True)
        ]
        repeats = [backend.run(int(self.resamples)) for backend in backends]

        results = []
        for fit, repetition, repeat in zip(fits, repetitions, repeats, strict=True):
            deviations, resample_ses = repeat
            deviations -= fit.estimate  # the values of t* become t* - t in place, to save memory
            if resample_ses is not None:
                resample_ses = resample_ses * repetition.fraction**0.5
            result = self._summarize(
                fit,
                deviations,
                size=repetition.scheme.size,
                center=repetition.center,
                factor=repetition.factor,
                resample_ses=resample_ses,
                se=se_of(fit) if se_of else None,
            )
            results.append(result)
        return results

    def _summarize(
        self,
        fit: Fit,
        deviations: Floats,
        *,
        size: int,
        center: Center,
        factor: float = 1.0,
        resample_ses: Floats | None = None,
        se: float | None = None,
    ) -> Variance:
        """Turn the values of t* - t into a variance and the interval that was asked for.

        ``deviations`` and ``resample_ses`` have an entry for each resample. The latter is given
        only for a studentised interval. ``se`` is by default the estimator's own.
        """
        errors = None  # draws that stand for the distribution of the estimate's error
        if resample_ses is not None:
            # This step comes first, because ``from_draws`` rescales the deviations in place.
            if se is None:
                se = own_se(fit)
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = factor**0.5 * deviations / resample_ses * se

        result = from_draws(deviations, size=size, factor=factor, center=center)
        if self.interval == "normal":
            return result
        if errors is None:
            assert result.draws is not None
            # The percentile interval is the basic interval of the mirrored draws.
            errors = result.draws if self.interval == "basic" else -result.draws
        return result._replace(intervals=quantile_intervals(fit.estimate, errors))


def _clustered_se(fit: Fit) -> float:
    return float(plug_in_variance(fit).variance ** 0.5)
