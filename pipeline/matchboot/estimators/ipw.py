"""Inverse-probability weighting.

To add an estimator, copy this file within its folder and change ``name``. The fields of the class
become the estimator's parameters, and ``matchboot list`` shows the first line of its docstring.
Keep only the capabilities that are true of yours. With "smooth", ``estimate`` will recommend it.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample, Target
from matchboot.core.shared_work import SharedWork
from matchboot.estimators.arm_means import ArmMeans
from matchboot.estimators.base import Estimator, Fit
from matchboot.estimators.capabilities import LOGIT_HOLDS, Capabilities
from matchboot.estimators.modelled import Modelled
from matchboot.estimators.overlap import check_overlap_truth, with_overlap_effects


class Ipw(Modelled):
    """Inverse-probability weighting by a logit score, with weights normalised in each arm.

    The estimate is the treated units' weighted mean outcome less the controls'. With p the
    propensity score, the weights are::

        estimand    treated        controls
        att         1              p / (1 - p)
        atc         (1 - p) / p    1
        ate         1 / p          1 / (1 - p)
        ato         1 - p          p

    The last are the overlap weights of Li, Morgan and Zaslavsky (2018).
    """

    name: ClassVar[str] = "ipw"

    # ``Modelled`` adds the parameters score_model, adjust, trim and effect_scale.
    estimand: Target = "att"

    @property
    def __capabilities__(self) -> Capabilities:
        """What the fits provide, which decides the variance methods that can be used with them."""
        return Capabilities(
            provides={"se", "influence", "smooth", "score"},
            accepts={"clusters", "weights"},
            assumes=LOGIT_HOLDS,
        )

    def __for_overlap__(self) -> Estimator:
        """The estimator of the second answer that ``estimate`` gives where the overlap is thin."""
        return self.model_copy(update={"estimand": "ato"})

    def fit_as_given(self, sample: Sample, rng: np.random.Generator, shared: SharedWork) -> Fit:
        """Estimate the difference in means, on a sample that ``Modelled`` has already trimmed.

        Raise ``Unworkable`` for a sample that gives no estimate. Weighting draws no random numbers
        and shares no work with other estimators, so it needs neither ``rng`` nor ``shared``.
        """
        if self.estimand == "ato":
            check_overlap_truth(sample)

        # ``ArmMeans`` weights by the score because the capabilities above declare "score". A new
        # estimator can instead return Fit(self, sample, estimate, influence=..., weights=...).
        fit = ArmMeans(self, sample)

        if self.estimand == "ato" and fit.score is not None:
            overlap = fit.score * (1 - fit.score)
            fit.sample = with_overlap_effects(sample, overlap, fit.population_weights())
        return fit
