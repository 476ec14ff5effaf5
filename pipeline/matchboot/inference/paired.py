"""Two bootstraps for matching without replacement. Both take the propensity score as known.

To add a bootstrap, copy this file within its folder, keep one class, and give it a new ``name``.
``Bootstrap`` supplies the parameters ``resamples`` and ``interval``. The class's ``variance`` then
calls ``by_reweighting`` to keep the fit, as ``Paired`` does, or ``by_repeating`` to run the
estimator again on each resample, as ``Treatment`` does.
"""

from typing import ClassVar, cast

import numpy as np

from matchboot.core.arms import averaging_weights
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

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Draw n of the n matched sets with replacement, and average their differences.

        Let d_i be the treated outcome less the controls' mean outcome in set i, and let v_i count
        how often a resample draws that set. Then

            t* - t = sum_i v_i s_i (d_i - t) / n,

        where s_i is the treated unit's survey weight, scaled to the mean 1. The vectors d, v and s
        have length n. The variance is the mean of (t* - t)^2 (Austin and Small 2014).
        """
        differences = cast(PairsFit, fit).differences  # ``needs`` ensures a fit of this class
        terms = (differences - fit.estimate) / len(differences)
        if fit.sample.weights is not None:
            survey_weights = averaging_weights(fit.sample, fit.matched)
            terms *= survey_weights[fit.matched]
        return self.by_reweighting(fit, terms, "multinomial", rng, center="estimate")

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        """Say why to report this method on real data. A lower rank is a stronger claim."""
        return Advice(rank=50, reason="it came nearest to nominal coverage for pairs")


class Treatment(Bootstrap):
    """Resamples the treated, and rematches them to the original controls (Li)."""

    name: ClassVar[str] = "treatment"
    refits_score: ClassVar[bool] = False
    needs: ClassVar[frozenset[Capability]] = frozenset({"pairs"})

    resamples: ResampleCount = 1000  # declared again to rule out "exact", which has no formula here

    def variance(self, fit: Fit, case: Case, rng: np.random.Generator) -> Variance:
        """Draw N1 treated units with replacement, rematch them, and average (t* - t)^2."""
        scheme = TreatedOnly(fit.sample.n_treated)
        return self.by_repeating(fit, scheme, rng, refit=False)

    def caveat(self, case: Case) -> str | None:
        """Warn that this method is known to fail, whatever the case."""
        return (
            "The treatment bootstrap of Li holds the controls fixed, and under-covers on that "
            "paper's own design: the more so, the larger the treated share."
        )
