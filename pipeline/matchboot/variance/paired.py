"""Bootstraps for ``pairs`` that keep the propensity score."""

from typing import ClassVar, Literal

import numpy as np

from matchboot.matching.base import Fit, Shape
from matchboot.matching.pairs import Pairs, PairsFit
from matchboot.variance.base import Case, Method, Resamples, Variance, from_draws
from matchboot.variance.multipliers import multiplier_variance, random_sums
from matchboot.variance.resampling import rematch


class Paired(Method):
    """Resamples the matched pairs (Austin and Small 2014)."""

    name: ClassVar[str] = "paired"

    resamples: Resamples | Literal["exact"] = 1000

    def check(self, case: Case) -> None:
        self.require(case, Pairs)

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        assert isinstance(fit, PairsFit)
        terms = (fit.differences - fit.estimate) / fit.n_matched
        if self.resamples == "exact":
            return multiplier_variance(terms, "multinomial", "exact", rng)
        return from_draws(random_sums(terms, "multinomial", self.resamples, rng), size=len(terms))


class Treatment(Method):
    """Resamples the treated, and rematches them to the original controls (Li)."""

    name: ClassVar[str] = "treatment"

    resamples: Resamples = 1000

    def check(self, case: Case) -> None:
        self.require(case, Pairs)

    def caveat(self, case: Case) -> str | None:
        return (
            "The treatment bootstrap of Li holds the controls fixed, and under-covers on that "
            "paper's own design: the more so, the larger the treated share."
        )

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        shape = Shape(fit.sample.n_treated, controls=0, refit=False)
        return from_draws(rematch(fit, shape, self.resamples, rng), size=shape.size)
