"""The weighted and the wild bootstrap, which keep the fit and reweight the terms of its estimate.

With t the estimate and t* a bootstrap value of it, both draw t* - t = sum_i v_i u_i, for random
weights v and fixed centred terms u. Both return the sample variance of the draws, and they differ
only in the terms. ``multipliers.py`` draws the weights.
"""

from collections.abc import Sequence
from typing import ClassVar, Literal, cast

import numpy as np

from matchboot.compiled.random import new_stream
from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capability, SamplingFeature
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Advice, Case, Variance
from matchboot.inference.bootstrap import MAX_RESAMPLES_SIDE_BY_SIDE, Bootstrap
from matchboot.inference.clustered import count_clusters, independent_terms, with_student_interval
from matchboot.inference.draws import from_draws
from matchboot.inference.multipliers import Weights
from matchboot.inference.plug_in import influence_caveat
from matchboot.inference.two_point import TWO_POINT, two_point_sums

# ``two_point.py`` gives each fit one lane, or element, of a vector register. With fewer fits than
# this, the idle lanes cost more time than the others save.
_MIN_FITS_SIDE_BY_SIDE = 4


class Weighted(Bootstrap):
    """Reweights the influence values; matching needs a good correction (Otsu and Rai 2017)."""

    name: ClassVar[str] = "weighted"
    __description__ = Cited("the weighted bootstrap (Otsu and Rai 2017)", "Otsu and Rai 2017")
    needs: ClassVar[frozenset[Capability]] = frozenset({"influence"})
    accepts: ClassVar[frozenset[SamplingFeature]] = frozenset({"clusters", "weights"})

    weights: Weights = "multinomial"

    def without_effect(self) -> tuple[str, ...]:
        if self.resamples == "exact" and self.weights != "bayesian":
            return ("weights",)  # all the other weights have the same exact variance
        return ()

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if case.capabilities.correction is not None or "smooth" in case.capabilities.provides:
            return Advice(rank=20, reason="it gives the estimate's variance")
        return None

    def caveat(self, case: Case) -> str | None:
        return influence_caveat(case, "The weighted bootstrap") or super().caveat(case)

    def limit(self, case: Case) -> float | None:
        return case.theory.contribution_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Reweight the N centred influence values u (Otsu and Rai 2017).

        At infinitely many resamples the variance is sum u^2. With clusters, the terms are the G
        clusters' sums of u, so that each cluster gets one weight.
        """
        if fit.sample.clusters is None:
            return self.by_reweighting(fit, fit.influence_in_order(), self.weights, rng)
        n_clusters = count_clusters(fit.sample)
        terms = independent_terms(np.asarray(fit.influence), fit.sample)
        result = self.by_reweighting(fit, terms, self.weights, rng)
        return with_student_interval(result, fit.estimate, n_clusters)

    def __side_by_side__(
        self, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
    ) -> list[Variance] | None:
        """Draw two-point weights for several samples of one size at once."""
        if self.weights not in TWO_POINT or self.interval != "normal" or self.resamples == "exact":
            return None
        if len(fits) < _MIN_FITS_SIDE_BY_SIDE or self.resamples > MAX_RESAMPLES_SIDE_BY_SIDE:
            return None
        n = fits[0].sample.n
        if any(fit.sample.n != n for fit in fits):
            return None
        terms = np.array([fit.influence_in_order() for fit in fits])
        streams = np.array([new_stream(rng) for rng in rngs])
        sums = two_point_sums(terms, self.weights, self.resamples, streams)
        return [from_draws(deviations, size=n, center="mean") for deviations in sums]

    def __allows_for_score__(self, case: Case, result: Variance) -> bool:
        return "smooth" in case.capabilities.provides


class Wild(Bootstrap):
    """Reweights the matched differences of the ATT, and so ignores the reuse of controls."""

    name: ClassVar[str] = "wild"
    refits_score: ClassVar[bool] = False
    needs: ClassVar[frozenset[Capability]] = frozenset({"neighbors"})

    weights: Literal["rademacher", "mammen", "normal"] = "rademacher"

    def without_effect(self) -> tuple[str, ...]:
        return ("weights",) if self.resamples == "exact" else ()

    def check(self, case: Case) -> None:
        super().check(case)
        estimand = case.estimator.target
        if estimand != "att":
            raise Unworkable(
                "not-applicable", f"wild is for the ATT, not the {estimand.upper()}. Use weighted."
            )

    def caveat(self, case: Case) -> str | None:
        return Cited(
            "This wild bootstrap ignores the reuse of controls, which adds to the variance "
            "(Abadie and Imbens 2006), so its intervals are too short.",
            "Abadie and Imbens 2006",
        )

    def limit(self, case: Case) -> float | None:
        return case.theory.difference_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Reweight the terms u_i = (d_i - t)/N1, for the N1 matched differences d."""
        terms = cast(NearestFit, fit).deviations / fit.n_matched
        return self.by_reweighting(fit, terms, self.weights, rng)
