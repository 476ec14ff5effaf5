"""What the learned model says of the error of a weighted difference in means.

The estimate is v'Y, for signed weights v that are negative among the controls. With F and L as in
``weights.py``, its bias is the imbalance F'v - L times the model's coefficients. A ridge regression
on the reweighted units estimates that bias. Subtracting it gives the *corrected* estimate g'Y, with

    g = v - P F (F'P F + V^-1)^-1 (F'v - L).

Unlike the balancing weights, the corrected ones may be negative, so they can reach beyond an arm's
units. The imbalance that they leave gives the SD of the bias that no fit could remove.

This regression takes the doubtful prior, and leaves out an arm that is itself the target. So the
treated's outcomes never stand in for controls that are missing.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Floats
from matchboot.core.sample import Sample
from matchboot.models.learned.model import MOST_LEVERAGE, LearnedModel
from matchboot.models.learned.ridge import CrossProducts, NormalEquations, times_penalties
from matchboot.models.learned.weights import TargetPopulation

_ALIGNED_SLOPES = 1 / 3


class Correction:
    """The ridge regression that corrects the estimates for one target population."""

    def __init__(self, model: LearnedModel, target: TargetPopulation) -> None:
        self.model = model
        self.target = target
        self.precision = np.where(target.is_reweighted, model.units.precision, 0)
        self.variances = model.prior.doubtful
        products = CrossProducts(model.columns, self.precision)
        self.equations = NormalEquations(products, self.variances)

    def predictions(self, arm: int) -> Floats:
        """Return each unit's mean outcome in a reweighted arm, as this regression predicts it."""
        model = self.model
        coefficients = self.equations.regress(model.outcome)
        return np.asarray(model.stratum_means + model.columns.in_arm(arm).times(coefficients))


@dataclass(frozen=True, eq=False)
class WeightedEstimate:
    """An estimate a_1 m_1 - a_0 m_0, where m_0 and m_1 are the arms' weighted means.

    The ``arm_factors`` a are 1 for a difference. For the logarithm of a ratio, they are the slopes
    of its linear approximation (``estimators/ratio.py``).
    """

    correction: Correction
    weights: Floats  # Each arm's add up to 1.
    is_corrected: bool  # whether the estimate in hand is g'Y, and not v'Y
    arm_factors: tuple[float, float] = (1.0, 1.0)

    @property
    def model(self) -> LearnedModel:
        """The model that judges this estimate."""
        return self.correction.model

    def for_outcome(self, sample: Sample) -> "WeightedEstimate":
        """Return the estimate with these weights and this prior, for another outcome."""
        correction = copy.copy(self.correction)
        correction.model = self.model.for_outcome(sample)
        return replace(self, correction=correction)

    def rescaled(self, slopes: Floats) -> "WeightedEstimate":
        """Return this estimate after each arm's outcome is multiplied by its slope."""
        control, treated = slopes * self.arm_factors
        return replace(self, arm_factors=(control, treated))

    @cached_property
    def signed_weights(self) -> Floats:
        """v."""
        control, treated = self.arm_factors
        return np.asarray(np.where(self.model.units.treated, treated, -control) * self.weights)

    @cached_property
    def _removed(self) -> Floats:
        """(F'P F + V^-1)^-1 (F'v - L). The imbalance that g leaves is V^-1 times this."""
        columns = self.model.columns
        target = self.correction.target
        control, treated = self.arm_factors
        wanted = treated * target.mean_columns(columns, 1)
        wanted -= control * target.mean_columns(columns, 0)
        return self.correction.equations.solve(columns.totals(self.signed_weights) - wanted)

    @cached_property
    def corrected_weights(self) -> Floats:
        """g."""
        change = self.correction.precision * self.model.columns.times(self._removed)
        return self.signed_weights - change

    @property
    def bias(self) -> float:
        """The estimated bias of v'Y, which is v'Y - g'Y."""
        return float((self.signed_weights - self.corrected_weights) @ self.model.outcome)

    @property
    def bias_sd(self) -> float:
        """The SD of the bias of g'Y.

        Under the prior, the strata's own slopes are independent, and their biases would cancel. But
        a stratum's slope may go with its imbalance, so a share of their worst sum is added.
        """
        columns = self.model.columns
        imbalance = times_penalties(columns, self.correction.variances, self._removed)
        of_slopes = _ALIGNED_SLOPES * np.abs(imbalance[columns.n_common :]).sum()
        return float(np.sqrt(self.model.noise * (imbalance @ self._removed + of_slopes**2)))

    @cached_property
    def effect_terms(self) -> Floats:
        """Each unit's term in the error that comes from sampling the target population.

        It is the unit's weight in that population, times its fitted effect less their mean. A ratio
        depends on the strata's levels too, which the model leaves out, so they are added here.
        """
        control, treated = self.arm_factors
        effects = treated * self.model.means(1) - control * self.model.means(0)
        effects += (treated - control) * self.model.stratum_means
        shares = self.correction.target.weights
        return np.asarray(shares * (effects - shares @ effects))

    def noise_terms(self, signed_weights: Floats) -> Floats:
        """Return each unit's weight times its residual, enlarged for what the fit took from it.

        The residual is divided by sqrt(1 - h). Without clusters, h is the unit's leverage. With
        them, it is the share of the variance of its cluster's weighted sum that the fit absorbs.
        """
        model = self.model
        clusters = model.units.clusters
        if clusters is None:
            return signed_weights * model.noise_sized_residuals
        by_cluster = sparse.csr_array((signed_weights, (clusters, np.arange(len(clusters)))))
        absorbed = model.equations.variances_of_sums(by_cluster)
        unit_variances = signed_weights**2 / np.maximum(model.units.precision, 1e-300)
        leverage = absorbed / np.maximum(np.bincount(clusters, unit_variances), 1e-300)
        kept_shares = 1 - np.minimum(leverage, MOST_LEVERAGE)
        return np.asarray(signed_weights * model.residuals / np.sqrt(kept_shares[clusters]))
