"""The design of Austin and Small (2014), which Li's paper on the treatment bootstrap uses.

To add a DGP, copy this file within its folder and change ``name``. Any fields of the class become
the DGP's parameters, and ``matchboot list`` shows the first line of the class's docstring.
"""

from typing import ClassVar

import numpy as np

from matchboot.core.sample import Sample, Setting
from matchboot.dgps.base import SimulatedDgp
from matchboot.dgps.selection import assign, calibrate_logit

_N_COVARIATES = 10
_TREATMENT_SLOPES = np.log([1.25, 1.5, 1.75, 1.25, 1.5, 1.75, 2.0])  # of x1 to x7
_OUTCOME_SLOPES = np.log([1.25, 1.5, 1.75, 2.0, 1.25, 1.5, 1.75])  # of x4 to x10
_EFFECT = 1.0
_NOISE_SD = 3


class AustinSmall(SimulatedDgp):
    """Ten normal covariates, logit selection and a constant effect (Austin and Small 2014).

    The covariates x1 to x10 are independent N(0, 1), W is the treatment and Y the outcome::

        logit P(W = 1) = intercept + (x1, ..., x7) . log(1.25, 1.5, 1.75, 1.25, 1.5, 1.75, 2)
        Y = W + (x4, ..., x10) . log(1.25, 1.5, 1.75, 2, 1.25, 1.5, 1.75) + N(0, 3^2)

    The parameters ``n``, and ``alpha`` or ``share``, come from ``SimulatedDgp``.
    """

    name: ClassVar[str] = "austin-small"

    @property
    def setting(self) -> Setting:
        """What all samples have in common. A study checks its estimators against it beforehand."""
        return Setting(self.n, self.ratio, dimension=_N_COVARIATES)

    @property
    def intercept(self) -> float:
        """The intercept of the treatment's logit that gives the wanted treated share on average."""
        index_sd = float(np.linalg.norm(_TREATMENT_SLOPES))
        return calibrate_logit(self.setting.share, index_sd).intercept

    def draw(self, rng: np.random.Generator) -> Sample:
        """Draw one sample. Take every random number from ``rng``, so that a seed repeats it."""
        x = rng.standard_normal((self.n, _N_COVARIATES))
        treatment = assign(self.intercept + x[:, :7] @ _TREATMENT_SLOPES, rng)

        untreated_mean = x[:, 3:] @ _OUTCOME_SLOPES
        noise = _NOISE_SD * rng.standard_normal(self.n)
        outcome = _EFFECT * treatment + untreated_mean + noise

        # Coverage is judged against ``truth``. ``means`` is optional: it serves the oracle
        # correction, and gives the true effect among the units of this sample.
        means = np.column_stack([untreated_mean, untreated_mean + _EFFECT])
        return Sample(outcome, treatment, x, truth=_EFFECT, means=means)
