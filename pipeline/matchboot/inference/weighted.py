"""Bootstraps that keep the fit, and reweight the terms of its estimate."""

from collections.abc import Sequence
from typing import ClassVar, Literal, cast

import numpy as np

from matchboot.compiled.random import new_stream
from matchboot.core.citations import Cited
from matchboot.core.errors import Unworkable
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capability, Design
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.inference.base import Advice, Case, Variance
from matchboot.inference.bootstrap import MOST_TOGETHER, Bootstrap
from matchboot.inference.clustered import cluster_sums, count_clusters, with_student
from matchboot.inference.draws import from_draws
from matchboot.inference.multipliers import TWO_POINT, Weights, two_point_sums
from matchboot.inference.plug_in import influence_caveat
from matchboot.resampling.clusters import cluster_codes

_FEWEST_TOGETHER = 4  # fits; for fewer, the idle lanes cost more than is saved


class Weighted(Bootstrap):
    """Reweights the influence values; matching needs a good correction (Otsu and Rai 2017)."""

    name: ClassVar[str] = "weighted"
    __description__ = Cited("the weighted bootstrap (Otsu and Rai 2017)", "Otsu and Rai 2017")
    needs: ClassVar[frozenset[Capability]] = frozenset({"influence"})
    accepts: ClassVar[frozenset[Design]] = frozenset({"clusters", "weights"})

    weights: Weights = "multinomial"

    def without_effect(self) -> tuple[str, ...]:
        return ("weights",) if self.resamples == "exact" and self.weights != "bayesian" else ()

    def __advice__(self, fit: Fit, case: Case) -> Advice | None:
        if case.capabilities.correction is not None or "smooth" in case.capabilities.provides:
            return Advice(20, "it gives the estimate's variance")
        return None

    def caveat(self, case: Case) -> str | None:
        return influence_caveat(case, "The weighted bootstrap") or super().caveat(case)

    def limit(self, case: Case) -> float | None:
        return case.theory.contribution_variance

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        if fit.sample.clusters is None:
            return self.by_reweighting(fit, fit.influence_in_order(), self.weights, rng)
        count = count_clusters(fit.sample)
        terms = cluster_sums(np.asarray(fit.influence), cluster_codes(fit.sample))
        return with_student(self.by_reweighting(fit, terms, self.weights, rng), fit.estimate, count)

    def __side_by_side__(
        self, fits: Sequence[Fit], case: Case, rngs: Sequence[np.random.Generator]
    ) -> list[Variance] | None:
        count, n = self.resamples, fits[0].sample.n
        if self.weights not in TWO_POINT or self.interval != "normal" or count == "exact":
            return None
        are_alike = (one.sample.n == n for one in fits)
        if len(fits) < _FEWEST_TOGETHER or count > MOST_TOGETHER or not all(are_alike):
            return None
        terms = np.array([one.influence_in_order() for one in fits])
        sums = two_point_sums(terms, self.weights, count, np.array([*map(new_stream, rngs)]))
        return [from_draws(one, size=n, center="mean") for one in sums]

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
        if (estimand := case.estimator.target) != "att":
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
        terms = cast(NearestFit, fit).deviations / fit.n_matched
        return self.by_reweighting(fit, terms, self.weights, rng)
