"""Fitting the bias correction of ``nearest``: a model m of the outcome in each pool.

A pool is an arm that supplies matches: 0 is the controls, and 1 the treated. The focal units are
those that the estimate averages over. Every array here has a value for each of the N units, in the
order of the matching's ``space``, which puts the controls first.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.estimators.nearest_options import NearestOptions
from matchboot.matching.match_sets import Matching
from matchboot.models.correction import (
    NO_KNOWN_MEAN,
    ArmFit,
    fit_linear,
    fit_series,
    refit_linear,
    refit_series,
)
from matchboot.resampling.base import positions
from matchboot.resampling.clusters import cluster_codes

if TYPE_CHECKING:
    from matchboot.models.learned.error import WeightedEstimate


class ResampleOrigin(NamedTuple):
    """The full sample's matching and corrections, and the rows of it that a resample holds."""

    matching: Matching
    corrections: dict[int, ArmFit]
    rows: Ints


def no_known_mean() -> Unworkable:
    """Return a new error for the oracle correction on a sample whose true means are not known."""
    return Unworkable(*NO_KNOWN_MEAN.args)


def arm_slices(sample: Sample) -> tuple[slice, slice]:
    """Return the positions of the controls and of the treated, when the controls come first."""
    return slice(0, sample.n_control), slice(sample.n_control, sample.n)


def focal_mass(matching: Matching) -> Any:
    """Return each unit's weight in the average over the focal units, as booleans if unweighted."""
    return matching.focal if matching.survey_mass is None else matching.survey_mass


def ordered_clusters(matching: Matching) -> Ints | None:
    """Return each unit's cluster as a code, or None if the sample has no clusters."""
    if matching.sample.clusters is None:
        return None
    return cluster_codes(matching.sample)[matching.space.order]


def fit_correction(
    estimator: NearestOptions, matching: Matching, pool: int, origin: ResampleOrigin | None
) -> ArmFit:
    """Fit the estimator's correction on one pool, and predict it for the units of both arms.

    ``origin`` is None for the full sample, and is given for a resample.
    """
    correction = estimator.correction
    sample = matching.sample
    if correction == "none":
        return ArmFit(np.zeros(sample.n))
    if correction == "oracle":
        if sample.means is None:
            raise no_known_mean()
        return ArmFit(sample.means[:, pool].take(matching.space.order))

    outcome = matching.outcome
    pool_units = arm_slices(sample)[pool]
    weights = matching.fitting_weights(correction, pool_units)
    if correction == "constant":
        mean = np.add.reduce(weights * outcome[pool_units]) / len(weights)
        return ArmFit(np.full(sample.n, mean))
    if origin is not None:
        return _refit_on_resample(correction, matching, pool, weights, origin)
    if correction == "learned":
        return _fit_learned(estimator, matching, pool)
    if correction == "series":
        return fit_series(matching.standardized, outcome, pool_units, weights)
    x = matching.standardized
    return fit_linear(x, outcome, pool_units, weights, sample.terms("correction"), correction)


def _refit_on_resample(
    correction: str, matching: Matching, pool: int, weights: Floats, origin: ResampleOrigin
) -> ArmFit:
    """Refit a regression's coefficients on the full sample's basis. Keep a learned fit as it is."""
    full_fit = origin.corrections[pool]
    # For each unit of the resample, its position in the arrays of the full sample's fit.
    units = positions(origin.matching.space.order)[origin.rows[matching.space.order]]
    if correction == "learned":
        return ArmFit(full_fit.fitted[units])
    pool_units = arm_slices(matching.sample)[pool]
    if correction == "series":
        full_pool_start = arm_slices(origin.matching.sample)[pool].start
        return refit_series(full_fit, full_pool_start, units, pool_units, matching.outcome, weights)
    return refit_linear(full_fit, units, pool_units, matching.outcome, weights)


def learned_estimate(estimator: NearestOptions, matching: Matching) -> "WeightedEstimate":
    """Return the matching's weights, as the learned model corrects them."""
    # These modules are slow to import.
    from matchboot.models.learned.error import Correction, WeightedEstimate
    from matchboot.models.learned.model import learned_model
    from matchboot.models.learned.weights import TargetPopulation

    def correct() -> WeightedEstimate:
        sample = matching.sample
        model = learned_model(sample, estimator.exact or (), matching.shared_by_estimators)
        by_row = positions(matching.space.order)
        mass = focal_mass(matching) / np.count_nonzero(matching.focal)
        weights = mass + matching.uses / np.count_nonzero(matching.focal)
        target = TargetPopulation(mass[by_row], np.isin(sample.treatment, estimator.pools))
        return WeightedEstimate(Correction(model, target), weights[by_row], is_corrected=True)

    return matching.shared.get((learned_estimate, matching.rule), correct)


def keep_learned_prior(estimate: "WeightedEstimate", matching: Matching) -> None:
    """Let ``learned_estimate`` keep an estimate's prior, for a matching with another outcome."""
    matching.shared.get(
        (learned_estimate, matching.rule), lambda: estimate.for_outcome(matching.sample)
    )


def _fit_learned(estimator: NearestOptions, matching: Matching, pool: int) -> ArmFit:
    correction = learned_estimate(estimator, matching).correction
    order = matching.space.order
    pool_units = arm_slices(matching.sample)[pool]
    leverage = correction.model.leverage[order[pool_units]]
    return ArmFit(correction.predictions(pool)[order], leverage=leverage)


def bound_correction(correction: ArmFit, matching: Matching, pool: int) -> ArmFit:
    """Keep a pool's corrected risk between the two values that the outcome takes.

    With F a unit's ``focal_mass`` and K its total weight as a match, that risk is

        (the pool's sum of (F + K) (Y - m) + the sum of F m over all units) / sum F.

    If it is out of range, the predictions m for the other arm are shifted until it is at the bound.
    """
    outcome = matching.outcome
    mass = focal_mass(matching)
    arms = arm_slices(matching.sample)
    pool_units = arms[pool]
    other_units = arms[1 - pool]

    residuals = outcome - correction.fitted
    residual_sum = (mass + matching.uses)[pool_units] @ residuals[pool_units]
    risk = (residual_sum + mass @ correction.fitted) / mass.sum()
    bounded_risk = np.clip(risk, outcome.min(), outcome.max())
    if bounded_risk == risk:
        return correction

    other_mass = mass[other_units].sum() or 1  # It is 0 if no unit of that arm found a match.
    fitted = correction.fitted.copy()
    fitted[other_units] += (bounded_risk - risk) * mass.sum() / other_mass
    return correction._replace(fitted=fitted, unbounded_risk=float(risk))
