"""Bootstraps for ``pairs`` that keep the propensity score."""

from typing import ClassVar, cast

import numpy as np

from matchboot.core.arms import masses
from matchboot.core.citations import Cited
from matchboot.estimators.base import Fit
from matchboot.estimators.capabilities import Capability
from matchboot.estimators.pairs_fit import PairsFit
from matchboot.inference.base import Advice, Case, Variance
from matchboot.inference.bootstrap import Bootstrap, ResampleCount
from matchboot.resampling.strata import TreatedOnly


class Paired(Bootstrap):
    """Resamples the matched pairs (Austin and Small 2014)."""

    name: ClassVar[str] = "paired"
    __description__ = Cited(
        "a bootstrap of the matched sets (Austin and Small 2014)", "Austin and Small 2014"
    )
    refits_score: ClassVar[bool] = False
    needs: ClassVar[frozenset[Capability]] = frozenset({"pairs"})

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        return Advice(50, "it came nearest to nominal coverage for pairs")

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        differences = cast(PairsFit, fit).differences
        terms = (differences - fit.estimate) / len(differences)
        if fit.sample.weights is not None:
            terms *= masses(fit.sample, fit.matched)[fit.matched]
        return self.by_reweighting(fit, terms, "multinomial", rng, center="estimate")


class Treatment(Bootstrap):
    """Resamples the treated, and rematches them to the original controls (Li)."""

    name: ClassVar[str] = "treatment"
    refits_score: ClassVar[bool] = False
    needs: ClassVar[frozenset[Capability]] = frozenset({"pairs"})

    resamples: ResampleCount = 1000

    def caveat(self, case: Case) -> str | None:
        return (
            "The treatment bootstrap of Li holds the controls fixed, and under-covers on that "
            "paper's own design: the more so, the larger the treated share."
        )

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        return self.by_repeating(fit, TreatedOnly(fit.sample.n_treated), rng, refit=False)
