"""The learned model, fitted to one sample."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Floats
from matchboot.core.events import has_two_values
from matchboot.core.follow_up import observed
from matchboot.core.sample import Sample
from matchboot.core.shared_work import SharedWork
from matchboot.models.learned.basis import Basis, learn_basis
from matchboot.models.learned.noise import NoiseMoments, noise_moments
from matchboot.models.learned.prior import learn_prior, noise_variance
from matchboot.models.learned.ridge import CrossProducts, NormalEquations
from matchboot.models.learned.units import (
    Units,
    evenly_along,
    first_rows,
    in_one_thread,
    units_of,
)

MOST_LEVERAGE = 0.95
_MOST_PILOT_ROWS = 10_000  # of each arm
_MOST_PILOT_SHARE = 0.25  # of the sample, so that the merged curve is judged mostly on other rows


class LearnedModel:
    """The posterior of the model that ``columns.py`` states. Each array has a value for each unit.

    Attributes
    ----------
    outcome : array
        The outcome less the ``stratum_means``, which keeps large levels from costing accuracy.
    event_size : float
        The gap between the outcome's two values, or 0 if it has more.
    residuals : array
    noise : float
        The noise's variance, for a unit whose ``precision`` is 1.
    """

    def __init__(self, units: Units, outcome: Floats, basis: Basis) -> None:
        self.units = units
        self.log_odds = basis.log_odds
        self.columns = basis.columns(units)
        products = CrossProducts(self.columns, units.precision, _effect_penalty(units))

        centred = outcome - _stratum_means(outcome, units)
        scaled = centred / (centred.std() or 1.0)
        self.prior = learn_prior(basis.groups, products, scaled, basis.cluster_noise)
        self.equations = NormalEquations(products, self.prior.variances)
        self._fit(outcome, as_observed=outcome)

    def _fit(self, outcome: Floats, as_observed: Floats) -> None:
        self.event_size = float(np.ptp(as_observed)) if has_two_values(as_observed) else 0.0
        self.stratum_means = _stratum_means(outcome, self.units)
        outcome = outcome - self.stratum_means
        self.outcome = outcome
        self.coefficients = self.equations.regress(outcome)
        self.residuals = outcome - self.columns.times(self.coefficients)
        misfit = float(
            (self.units.precision * outcome) @ self.residuals
        )  # with the prior's penalty
        sd = outcome.std() or 1.0
        self.noise = outcome.var() * noise_variance(misfit / sd**2, self.columns)

    def for_outcome(self, sample: Sample) -> "LearnedModel":
        """Return the model of another outcome of the same units, with the same basis and prior."""
        model = copy.copy(self)
        for cached in ("noise_sized_residuals", "noise_moments"):
            vars(model).pop(cached, None)
        model._fit(sample.outcome, observed(sample))
        return model

    def means(self, arm: int) -> Floats:
        """Return the fitted mean of ``outcome`` that each unit would have in an arm: 0 or 1."""
        return self.columns.in_arm(arm).times(self.coefficients)

    @cached_property
    def leverage(self) -> Floats:
        """The weight of each unit's own outcome in its fitted value."""
        each_unit = sparse.eye_array(len(self.outcome), format="csr")
        leverage = self.units.precision * self.equations.variances_of_sums(each_unit)
        return np.minimum(leverage, MOST_LEVERAGE)

    @cached_property
    def noise_sized_residuals(self) -> Floats:
        """The residuals, enlarged so that their variance is the noise's."""
        return np.asarray(self.residuals / np.sqrt(1 - self.leverage))

    @cached_property
    def noise_moments(self) -> NoiseMoments:
        """The noise's moments at each unit, from the units whose covariates predict as much."""
        basis = self.columns.basis
        predictions = basis @ self.coefficients[: basis.shape[1]]
        return noise_moments(predictions, self.noise_sized_residuals, self.units.treated)


def _effect_penalty(units: Units) -> float:
    """Return one over the prior variance of a stratum's own effect.

    That variance is the noise's, divided by the mean size of a cluster. So a stratum's effect is
    fitted only where it has many clusters, and a cluster's noise is not taken for an effect.
    """
    if units.clusters is None:
        return 1.0
    return len(units.clusters) / float(units.clusters.max() + 1)


def learned_model(sample: Sample, exact: Sequence[str], shared: SharedWork) -> LearnedModel:
    """Return the model of a sample. All estimators with the same exact strata share one."""

    def fit() -> LearnedModel:
        model: LearnedModel = learn(units_of(sample, exact), sample.outcome)
        return model

    return shared.get((LearnedModel, tuple(exact)), fit)


@in_one_thread  # type: ignore[untyped-decorator]
def learn(units: Units, outcome: Floats) -> LearnedModel:
    """Choose the basis, learn the prior, and fit the outcome."""
    centred = outcome - _stratum_means(outcome, units)
    # Taking the crude effect out keeps a constant effect from changing the basis.
    treatment = units.treated - _stratum_means(units.treated.astype(np.float64), units)
    centred -= treatment * (treatment @ centred) / (treatment @ treatment or 1)
    basis = learn_basis(units, centred / (centred.std() or 1.0))
    if basis.curves.n_curves > basis.n_affordable_curves:
        basis = _with_fewer_curves(basis, units, outcome)
    return LearnedModel(units, outcome, basis)


def _stratum_means(outcome: Floats, units: Units) -> Floats:
    """Return the mean of each unit's stratum. Where the outcome is constant, it is exact."""
    _, first_units = np.unique(units.strata, return_index=True)
    first_outcomes = outcome[first_units][units.strata]
    sizes = np.bincount(units.strata)
    mean_gaps = np.bincount(units.strata, outcome - first_outcomes) / sizes
    return np.asarray(first_outcomes + mean_gaps[units.strata])


def _with_fewer_curves(basis: Basis, units: Units, outcome: Floats) -> Basis:
    """Fit all the curves on a part of a large sample, and merge the later ones as fitted there."""
    order = evenly_along(basis.log_odds)
    arms = [order[units.treated[order] == arm] for arm in (0, 1)]
    most = min(_MOST_PILOT_ROWS, int(_MOST_PILOT_SHARE * len(order) / 2))
    rows = np.concatenate([first_rows(arm, units.strata, most) for arm in arms])
    pilot = LearnedModel(units.take(rows), outcome[rows], basis.take(rows))
    is_curve = np.array(basis.groups) == "curves"
    coefficients = pilot.coefficients[np.flatnonzero(is_curve)] / np.sqrt(pilot.noise or 1)
    curves = basis.curves.with_merged_tail(basis.n_affordable_curves, coefficients)
    return basis._replace(curves=curves)
