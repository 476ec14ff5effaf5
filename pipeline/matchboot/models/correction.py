"""Bias corrections: a fit of the outcome in one arm, evaluated for the units of both."""

from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats, Indices, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.terms import Terms
from matchboot.models.columns import independent
from matchboot.models.estimable import estimable
from matchboot.models.fixed_effects import ArmStrata, FixedEffects, missing_indicators, widening
from matchboot.models.least_squares import least_squares, ridge
from matchboot.models.series import choose_series

Correction = Literal["none", "constant", "linear", "matched-linear", "series", "learned", "oracle"]

_FEW_STRATA = 8  # up to so many, each may have a curve of its own

NO_KNOWN_MEAN = Unworkable(
    "no-oracle",
    "correction=oracle needs the true mean of the outcome, which is not known for these data. "
    "Use linear, matched-linear or series.",
)


class Learned(NamedTuple):
    """How a learned fit enters the sum of one arm's matched differences.

    Arrays run over all units. The weights are of the outcomes: 1 for a matched unit of the other
    arm, and in this arm about -K, with the fit's own dependence on the outcome included.
    """

    weights: Floats
    residual: Floats  # of this arm's units, of the size that their noise has
    bias_sd: float  # of that sum
    linear_weights: Floats  # what ``weights`` would be under ``matched-linear``
    noise: float  # the outcome's variance about the fit
    unexplained: float  # the used units' residual variance, as a share of that about a linear fit
    strata: ArmStrata | None = None  # if each has a fitted level


class ArmFit(NamedTuple):
    """The fit of one arm's outcome. Arrays run over all units, in the order of the space."""

    fitted: Floats
    basis: Floats | None = None  # regressors, the constant first, if a resample must refit it
    leverage: Floats | None = None  # over the arm's own units, if residuals are to be enlarged
    learned: Learned | None = None
    notes: tuple[str, ...] = ()  # on what it left out
    unbounded_risk: float | None = None  # the arm's risk, if ``bounded`` had to move it

    @property
    def leverage_adjustment(self) -> Floats | float:
        """The share to add to a fitted residual, which is too small by sqrt(1 - leverage)."""
        if self.leverage is None:
            return 0.0
        return 1 / np.sqrt(np.maximum(1 - self.leverage, 0.01)) - 1

    def rescaled(self, shift: float, slope: float) -> "ArmFit":
        """Return the fit of ``shift + slope * outcome``."""
        learned = self.learned and self.learned._replace(
            residual=slope * self.learned.residual,
            bias_sd=slope * self.learned.bias_sd,
            noise=slope**2 * self.learned.noise,
        )
        return self._replace(fitted=shift + slope * self.fitted, learned=learned)


def fit_series(x: Floats, outcome: Floats, own: slice, weights: Floats) -> ArmFit:
    """Fit the units ``own`` of one arm by ``correction=series``. ``x`` is standardised."""
    basis = choose_series(x, outcome[own], own, weights)
    leverage = weights * (basis[own] ** 2).sum(axis=1)
    return ArmFit(basis @ ((weights * outcome[own]) @ basis[own]), basis, leverage)


def fit_linear(
    x: Floats, outcome: Floats, own: slice, weights: Floats, terms: Terms, correction: Correction
) -> ArmFit:
    """Likewise by least squares on the ``terms``. The controls come first."""
    first, arm = own.start, int(own.start > 0)
    fitted, basis, aliased = least_squares(x, first, outcome[own], weights)
    if not aliased and not any(terms.categories):
        return ArmFit(fitted, basis)
    used, notes = x[own][weights > 0], tuple[str, ...]()
    if aliased:
        among = f"the {'matched ' * (correction == 'matched-linear')}{ARMS[arm]} units"
        usable, notes = estimable(x, used, terms, purpose=f"correction={correction}", among=among)
        fitted = least_squares(usable, first, outcome[own], weights)[0]
    # Small resamples often lack a level, so they keep the sample's coefficients of categories.
    numeric = np.flatnonzero([not category for category in terms.categories])
    refitted = numeric[independent(used[:, numeric])] + 1
    return ArmFit(fitted, basis.take([0, *refitted], axis=1), notes=notes)


def refit_linear(
    fit: ArmFit, units: Indices, own: slice, outcome: Floats, weights: Floats
) -> ArmFit:
    """Refit the ``basis`` of a sample's regression on a resample of its ``units``."""
    assert fit.basis is not None
    x, fitted = np.ascontiguousarray(fit.basis[units, 1:]), fit.fitted[units]
    change, basis, aliased = least_squares(x, own.start, (outcome - fitted)[own], weights)
    if aliased:
        raise Unworkable("collinear", "The correction's terms are collinear in this resample.")
    return ArmFit(fitted + change, basis)


def learn_arm(
    x: Floats,
    outcome: Floats,
    own: slice,
    weights: Floats,
    *,
    clusters: Ints | None = None,
    ratios: Floats | None = None,
) -> ArmFit:
    """Fit one arm by ``correction=learned``. ``weights`` are 1 for the focal units, and else -K."""
    from matchboot.models.learned.arm import learn
    from matchboot.models.learned.features import scaled

    is_own = np.zeros(len(x), dtype=np.bool_)
    is_own[own] = True
    found = learn(x, outcome, is_own, weights, clusters=clusters, ratios=ratios)
    basis, linear = np.column_stack([np.ones(len(x)), scaled(x)[0]]), weights.copy()
    used = -weights[own, None] * basis[own]
    # The unit ridge matters only where few units are matched, or their covariates are collinear.
    linear[own] -= used @ ridge(basis[own], used, weights @ basis, 1.0)
    residual = (outcome - found.fitted + found.excess)[own]
    centred = outcome[own] - np.average(outcome[own], weights=-weights[own])
    about_line = centred - basis[own] @ ridge(basis[own], used, centred @ used, 1.0)
    left, before = (float(-weights[own] @ values**2) for values in (residual, about_line))
    unexplained = left / before if left < before else 1.0
    learned = Learned(found.weights, residual, found.bias_sd, linear, found.noise, unexplained)
    return ArmFit(found.fitted, learned=learned)


def learn_arm_within(
    x: Floats,
    outcome: Floats,
    own: slice,
    weights: Floats,
    strata: Ints,
    *,
    clusters: Ints | None = None,
    ratios: Floats | None = None,
) -> ArmFit:
    """Fit one arm as ``learn_arm`` does, but as a curve f(x) plus a free level for each stratum.

    The curve is learned from the differences within strata. A stratum's level is the mean of
    Y - f(X) over its units of this arm. Where many strata show slopes of their own, the fit has
    those too. ``x`` is N x k, and the other arrays have length N.
    """
    from matchboot.models.learned.arm import LEAST_RATIO, learn
    from matchboot.models.learned.features import scaled
    from matchboot.models.learned.slopes import learn_with_slopes

    is_own = np.zeros(len(x), dtype=np.bool_)
    is_own[own] = True
    counts = None if ratios is None else np.maximum(ratios[own], LEAST_RATIO)
    arm = ArmStrata(strata, own, FixedEffects(strata[own], counts))
    balanced = arm.balanced(weights)
    features = x
    if strata.max() < _FEW_STRATA:
        features = np.hstack([x, missing_indicators(x, strata)])
    curve = learn(
        features, outcome, is_own, balanced, clusters=clusters, ratios=ratios, strata=strata
    )
    enlargement: Floats | float = 1.0
    if strata.max() >= _FEW_STRATA:
        sloped = learn_with_slopes(
            x, outcome, arm, balanced, curve, clusters=clusters, ratios=ratios
        )
        if sloped is not None:
            curve, enlargement = sloped
    fitted = curve.fitted + arm.levels((outcome - curve.fitted)[own])

    def noise_about(values: Floats) -> Floats:
        residuals = arm.effects.centred((outcome - values)[own])
        return arm.effects.noise_sized(residuals, None if clusters is None else clusters[own])

    # The comparison is matched-linear with the same levels, and the ridge of ``learn_arm``.
    uses = -weights[own]
    basis = scaled(x)[0]
    basis = basis * widening(basis, strata)
    centred = FixedEffects(strata[own], np.maximum(uses, 1e-12)).centred(basis[own])
    weighted = uses[:, None] * centred
    linear_weights = balanced.copy()
    linear_weights[own] -= weighted @ ridge(centred, weighted, balanced @ basis, 1.0)
    line = basis @ ridge(centred, weighted, outcome[own] @ weighted, 1.0)

    residual = enlargement * noise_about(curve.fitted - curve.excess)
    about_curve = float(uses @ residual**2)
    about_line = float(uses @ noise_about(line) ** 2)
    unexplained = about_curve / about_line if about_curve < about_line else 1.0
    learned = Learned(
        curve.weights, residual, curve.bias_sd, linear_weights, curve.noise, unexplained, arm
    )
    return ArmFit(fitted, learned=learned)


def series_ridge(fit: ArmFit) -> float:
    """Return the ridge penalty with which a resample refits a series.

    A resample may leave a piece of a spline nearly empty. So the series, whose basis is
    orthonormal, is pulled toward the sample's fit with the weight of one unit for each term.
    """
    assert fit.basis is not None
    assert fit.leverage is not None
    return float(fit.basis.shape[1] / len(fit.leverage))


def refit_series(
    fit: ArmFit, first: int, units: Indices, own: slice, outcome: Floats, weights: Floats
) -> ArmFit:
    """Refit a sample's series on a resample of its ``units``; its arm starts at unit ``first``."""
    assert fit.basis is not None
    assert fit.leverage is not None
    basis, fitted = fit.basis[units], fit.fitted[units]
    penalty = np.where(np.arange(basis.shape[1]) > 0, series_ridge(fit), 0.0)
    weighted = weights[:, None] * basis[own]
    change = ridge(basis[own], weighted, (outcome - fitted)[own] @ weighted, penalty)
    return ArmFit(fitted + basis @ change, basis, fit.leverage[units[own] - first])
