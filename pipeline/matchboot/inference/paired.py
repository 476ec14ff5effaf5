"""Two bootstraps for matching without replacement. Both take the propensity score as known.

Here t is the estimate, t* its value on a resample, and N1 the number of treated units.
docs/reproduction.md has the simulations of both methods, under "treatment-bootstrap".

To add a bootstrap, copy this file within its folder, keep one class, and give it a new ``name``.
Replace or delete its citation, ``needs``, ``refits_score``, ``caveat`` and ``__advice__``. With the
last, ``estimate`` may recommend it.

``Bootstrap`` supplies the parameters ``resamples`` and ``interval``. The class's ``variance`` then
calls ``by_reweighting`` to keep the fit, as ``Paired`` does, or ``by_repeating`` to run the
estimator again on each resample, as ``Treatment`` does.

``resamples="exact"`` asks for the variance at infinitely many resamples. ``by_reweighting`` gets it
from a formula, with no draws, but ``by_repeating`` has no such formula.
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

        Without survey weights every s_i is 1, and the formula is exact. With them it is a
        linearisation, since a resample's weighted mean would divide by sum_i v_i s_i and not by n.
        """
        differences = cast(PairsFit, fit).differences  # ``needs`` ensures a fit of this class
        terms = (differences - fit.estimate) / len(differences)
        if fit.sample.weights is not None:
            # ``fit.matched`` marks the rows of the treated units that found a control.
            survey_weights = averaging_weights(fit.sample, fit.matched)
            terms *= survey_weights[fit.matched]
        return self.by_reweighting(fit, terms, "multinomial", rng, center="estimate")

    def __advice__(self, fit: Fit, case: Case) -> Advice:
        """Say why to report this method on real data. A lower rank is a stronger claim.

        The evidence is the study ``treatment-bootstrap``. Of the four bootstraps there, this one's
        coverage was on average the nearest to 95%.
        """
        return Advice(rank=50, reason="it came nearest to nominal coverage for pairs")


class Treatment(Bootstrap):
    """Resamples the treated, and rematches them to the original controls (Li).

    The paper is undated: Li, "Treatment bootstrapping: A new approach to quantify uncertainty of
    average treatment effect estimates".
    """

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
