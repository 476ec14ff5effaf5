"""How far a linear correction would move if each exact stratum had a level or slopes of its own.

A stratum's *level* is its intercept. A corrected estimate is made of weighted sums of residuals,
one for each arm whose outcome is fitted. The *shift* is the change in such a sum under a refit.

``rows`` is the slice of the fitted arm. ``fitting_weights`` covers only that arm, and the other
arrays that the refits take cover all N units.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.models.fixed_effects import ArmStrata, FixedEffects

HARMFUL_SHIFT = 0.5  # in SEs. A 95% interval with this bias covers 92%
_FALSE_ALARMS = 0.01  # the level of the two-sided test of a shift
_FEWEST_DEGREES = 3  # with fewer residual degrees of freedom, there is no refit
# The rows that have a weight need this many degrees of freedom within strata for each slope.
# With fewer, the refit takes the whole arm.
_DEGREES_PER_SLOPE = 5
_UNUSED = 1e-12  # the weight of a row that takes no part in a fit


class Refit(NamedTuple):
    """What the refit does to a weighted sum of residuals."""

    shift: float
    shift_variance: float
    sum_variance: float  # a rough variance of the sum itself
    degrees: int  # the degrees of freedom of both variances


def clear_shift(refits: Mapping[int, Refit], rounding: float) -> tuple[float, float] | None:
    """Return the shift of a difference in means and its SE, if it is significant and harmful.

    ``refits`` is keyed by the fitted arm: 0 for the controls, and 1 for the treated. A shift of at
    most ``rounding``, in the outcome's units, is ignored.
    """
    if not refits:
        return None
    from scipy.special import stdtrit  # slow to import

    shift = sum(-refit.shift if arm else refit.shift for arm, refit in refits.items())
    shift_se = float(np.sqrt(sum(refit.shift_variance for refit in refits.values())))
    estimate_se = np.sqrt(sum(refit.sum_variance for refit in refits.values()))
    quantile = stdtrit(min(refit.degrees for refit in refits.values()), 1 - _FALSE_ALARMS / 2)
    if abs(shift) > max(quantile * shift_se, HARMFUL_SHIFT * estimate_se, rounding):
        return shift, shift_se
    return None


def refit_within(
    basis: Floats,
    residuals: Floats,
    rows: slice,
    weights: Floats,
    strata: Ints,
    *,
    fitting_weights: Floats,
    clusters: Ints | None,
) -> Refit | None:
    """Refit one arm's regression within strata. Return None if they are too small for that.

    Let B be the N x k ``basis``, w the ``weights`` of the sum, and r the ``residuals`` of a
    regression on the arm's ``rows`` with the ``fitting_weights`` V. With A for those rows of B,
    centred in each stratum, the slopes change by (A'V A)^+ A'V r. So the sum changes by

        d'r,    d = -V A (A'V A)^+ B'w.

    A slope that the variation within strata does not identify stays as it was. Under
    ``matched-linear`` only the matches have a weight. If the rows with a weight are too few to
    compare within strata, the refit takes the whole arm, with equal weights.
    """
    basis = basis - basis[rows].mean(axis=0)
    spread = basis.std(axis=0)
    varies = spread > 1e-9 * spread.max(initial=0)
    basis = basis[:, varies] / spread[varies]
    arm_basis = basis[rows]
    arm_strata = strata[rows]

    refit_weights = fitting_weights
    used_strata = arm_strata[fitting_weights > 0]
    if len(used_strata) - len(np.unique(used_strata)) < _DEGREES_PER_SLOPE * basis.shape[1]:
        refit_weights = np.ones(len(arm_strata))
    effects = FixedEffects(arm_strata, np.maximum(refit_weights, _UNUSED))
    centred = effects.centred(arm_basis)
    inverse, rank = _inverse_gram(centred, refit_weights)
    degrees = effects.degrees - rank
    if degrees < _FEWEST_DEGREES:
        return None
    imbalance = ArmStrata(strata, rows, effects).balanced(weights) @ basis
    of_residuals = -refit_weights * (centred @ (inverse @ imbalance))
    shift = float(of_residuals @ residuals[rows])

    # The residuals are themselves linear in the outcomes, through the first fit. The variance needs
    # the shift's weights on the outcomes, so carry its weights on the residuals through that fit.
    pooled = arm_basis - np.average(arm_basis, axis=0, weights=fitting_weights)
    pooled_inverse = _inverse_gram(pooled, fitting_weights)[0]
    of_outcomes = of_residuals - fitting_weights * (
        pooled @ (pooled_inverse @ (of_residuals @ pooled))
    )

    arm_clusters = None if clusters is None else clusters[rows]
    plain = FixedEffects(arm_strata)
    noise = _noise(plain.centred(arm_basis), plain.centred(residuals[rows]))
    noise_variance = float(noise @ noise) / degrees
    terms = of_outcomes * plain.noise_sized(noise, arm_clusters)
    if arm_clusters is not None:
        terms = np.bincount(arm_clusters, terms).astype(np.float64)
        degrees = min(degrees, max(len(np.unique(arm_clusters)) - 1, 1))
    shift_variance = max(noise_variance * float(of_outcomes @ of_outcomes), float(terms @ terms))
    return Refit(shift, shift_variance, noise_variance * float(weights @ weights), degrees)


def refit_slopes(
    x: Floats,
    basis: Floats,
    residuals: Floats,
    rows: slice,
    weights: Floats,
    strata: Ints,
    *,
    clusters: Ints | None,
) -> Refit | None:
    """Give each stratum its own slopes on ``x`` (N x k). Return None if they do not differ.

    Within strata, the arm's ``residuals`` r are regressed on X, with random slopes b_s on the
    columns z of x whose slopes differ. X holds the ``basis``, the squares of x, and the trend T of
    ``VaryingSlopes``. The squares keep a curvature that all strata share from being mistaken for
    slopes that differ. With c for the coefficients of T, the sum with the ``weights`` w changes by

        -w'T c - sum over s of b_s' (sum of w z in s).

    That is -g'r. Let h be the weights that give the second part if X is left out, V the rows'
    covariance, and t hold w'T for the columns of T and 0 for the others. Then

        g = h + V^-1 X (X'V^-1 X)^+ (t - X'h).
    """
    from matchboot.models.random_slopes import RandomSlopes, varying_slopes  # slow to import

    effects = FixedEffects(strata[rows])
    arm = ArmStrata(strata, rows, effects)
    common = np.hstack([basis, (x - x.mean(axis=0)) ** 2])[rows]
    spread = common.std(axis=0)
    varies = spread > 1e-9 * np.abs(common).max(axis=0)
    common = effects.centred(common[:, varies] / spread[varies])
    degrees = effects.degrees - _inverse_gram(common, np.ones(len(common)))[1]
    if degrees < _FEWEST_DEGREES:
        return None
    noise = _noise(common, effects.centred(residuals[rows]))
    varying = varying_slopes(x, noise, arm, arm_units=rows)
    if varying is None:
        return None

    columns = varying.scaled_to_prior(noise, arm)
    slopes = RandomSlopes(columns[rows], effects)
    balanced = arm.balanced(weights)
    of_slopes = slopes.weights_of(slopes.design(columns, arm).T @ balanced)
    regressors = np.hstack([common, effects.centred(varying.trend[rows])])
    imbalance = np.r_[np.zeros(common.shape[1]), balanced @ varying.trend] - of_slopes @ regressors
    whitened = slopes.times_covariance(regressors, -0.5)
    inverse = _inverse_gram(whitened, np.ones(len(whitened)))[0]
    of_outcomes = of_slopes + slopes.times_covariance(whitened @ (inverse @ imbalance), -0.5)
    shift = -float(of_outcomes @ noise)

    noise = _noise(whitened, slopes.times_covariance(noise, -0.5))
    noise_variance = float(noise @ noise) / degrees
    arm_clusters = None if clusters is None else clusters[rows]
    terms = of_outcomes * effects.noise_sized(noise, arm_clusters)
    if arm_clusters is not None:
        terms = np.bincount(arm_clusters, terms).astype(np.float64)
        degrees = min(degrees, max(len(np.unique(arm_clusters)) - 1, 1))
    shift_variance = max(noise_variance * float(of_outcomes @ of_outcomes), float(terms @ terms))
    sum_variance = noise_variance * float(weights @ weights)
    return Refit(shift, shift_variance, sum_variance, degrees)


def _noise(columns: Floats, values: Floats) -> Floats:
    """Return the residuals of least squares."""
    inverse = _inverse_gram(columns, np.ones(len(values)))[0]
    return np.asarray(values - columns @ (inverse @ (values @ columns)))


def _inverse_gram(columns: Floats, weights: Floats) -> tuple[Floats, int]:
    """Return the pseudo-inverse (A'V A)^+ and its rank, for the ``columns`` A and ``weights`` V.

    The cut-off for an eigenvalue assumes that the columns had an SD of about 1 before centring.
    """
    values, vectors = np.linalg.eigh((columns.T * weights) @ columns)
    kept = values > 1e-9 * weights.sum()
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())
