"""Bias corrections: a fit of the outcome in one arm, evaluated for the units of both arms.

With m for that fit, the corrected matched difference compares Y - m(X) in place of Y (Abadie and
Imbens 2011). In every function here, the N units are in the order of the matching space, where the
controls come first. ``arm_units`` is the slice of the arm that is fitted, and ``x`` is N x k.

K stands for a unit's *uses*, which is its total weight as a match (``matching/links.py``). A
stratum's *level* is its intercept.
"""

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

_FEW_STRATA = 8  # with at most this many strata, the learner also takes their indicators
_MIN_RESIDUAL_SHARE = 0.01  # a floor on 1 - leverage, so that a residual grows at most tenfold
_UNUSED = 1e-12  # the weight of a unit that is no match, where weights must be positive
# This ridge matters only where few units are matched, or their covariates are collinear.
_COMPARISON_RIDGE = 1.0

NO_KNOWN_MEAN = Unworkable(
    "no-oracle",
    "correction=oracle needs the true mean of the outcome, which is not known for these data. "
    "Use linear, matched-linear or series.",
)


class LearnedCorrection(NamedTuple):
    """How a learned fit enters the sum of one arm's matched differences.

    ``weights`` are those of the N outcomes in that sum. They are 1 for a matched unit of the other
    arm, or its scaled survey weight if it has one. In this arm they are about -K, and include the
    fit's own dependence on the outcomes.
    """

    weights: Floats
    residual: Floats  # of this arm's units, enlarged to the size of their noise
    bias_sd: float  # the SD of the bias that is left in that sum
    linear_weights: Floats  # what ``weights`` would be under ``matched-linear``
    noise: float  # the outcome's variance about the fit
    unexplained: float  # the matches' residual variance, as a share of that about a linear fit
    strata: ArmStrata | None = None  # if each stratum has a fitted level


class ArmFit(NamedTuple):
    """The fit of one arm's outcome. Arrays run over all units, in the order of the space."""

    fitted: Floats
    basis: Floats | None = None  # the regressors that a resample refits, with the constant first
    leverage: Floats | None = None  # of this arm's units only, if residuals are to be enlarged
    learned: LearnedCorrection | None = None
    notes: tuple[str, ...] = ()  # a sentence on each thing that the fit left out
    # The arm's estimated risk before ``bound_correction`` moved it into range, if that was needed.
    unbounded_risk: float | None = None

    @property
    def leverage_adjustment(self) -> Floats | float:
        """The share of a residual to add to it, since fitting scales it by sqrt(1 - leverage)."""
        if self.leverage is None:
            return 0.0
        return 1 / np.sqrt(np.maximum(1 - self.leverage, _MIN_RESIDUAL_SHARE)) - 1

    def rescaled(self, shift: float, slope: float) -> "ArmFit":
        """Return the fit of ``shift + slope * outcome``."""
        learned = self.learned
        if learned is not None:
            learned = learned._replace(
                residual=slope * learned.residual,
                bias_sd=slope * learned.bias_sd,
                noise=slope**2 * learned.noise,
            )
        return self._replace(fitted=shift + slope * self.fitted, learned=learned)


def fit_linear(
    x: Floats,
    outcome: Floats,
    arm_units: slice,
    weights: Floats,
    terms: Terms,
    correction: Correction,
) -> ArmFit:
    """Fit one arm by weighted least squares on ``x``, which holds the standardised ``terms``.

    ``outcome`` has length N, and ``weights`` covers only the arm.
    """
    first = arm_units.start
    fitted, basis, n_collinear = least_squares(x, first, outcome[arm_units], weights)
    if not n_collinear and not any(terms.categories):
        return ArmFit(fitted, basis)

    used_rows = x[arm_units][weights > 0]
    notes: tuple[str, ...] = ()
    if n_collinear:
        arm = 0 if first == 0 else 1
        among = f"the {ARMS[arm]} units"
        if correction == "matched-linear":
            among = f"the matched {ARMS[arm]} units"
        usable, notes = estimable(
            x, used_rows, terms, purpose=f"correction={correction}", among=among
        )
        fitted, _, _ = least_squares(usable, first, outcome[arm_units], weights)

    # Small resamples often lack a level, so they keep the sample's coefficients of categories.
    numeric = np.flatnonzero([not category for category in terms.categories])
    refitted = numeric[independent(used_rows[:, numeric])] + 1  # column 0 is the constant
    return ArmFit(fitted, basis.take([0, *refitted], axis=1), notes=notes)


def refit_linear(
    fit: ArmFit, units: Indices, arm_units: slice, outcome: Floats, weights: Floats
) -> ArmFit:
    """Refit a sample's regression on a resample, by regressing its residuals on its ``basis``.

    ``units`` lists the sample's unit for each unit of the resample. The last three arguments
    describe the resample.
    """
    assert fit.basis is not None
    x = np.ascontiguousarray(fit.basis[units, 1:])  # without the constant
    fitted = fit.fitted[units]
    residuals = (outcome - fitted)[arm_units]
    change, basis, n_collinear = least_squares(x, arm_units.start, residuals, weights)
    if n_collinear:
        raise Unworkable("collinear", "The correction's terms are collinear in this resample.")
    return ArmFit(fitted + change, basis)


def fit_series(x: Floats, outcome: Floats, arm_units: slice, weights: Floats) -> ArmFit:
    """Fit one arm by ``correction=series``, with the arguments of ``fit_linear``.

    The basis B is orthonormal under the weights W, so the coefficients are simply B'W y.
    """
    basis = choose_series(x, outcome[arm_units], arm_units, weights)
    leverage = weights * (basis[arm_units] ** 2).sum(axis=1)
    coefficients = (weights * outcome[arm_units]) @ basis[arm_units]
    return ArmFit(basis @ coefficients, basis, leverage)


def series_ridge(fit: ArmFit) -> float:
    """Return the ridge penalty with which a resample refits a series.

    A resample may leave a piece of a spline nearly empty. So the series, whose basis is
    orthonormal, is pulled toward the sample's fit. With k terms and n units in the arm, the penalty
    is k / n, which gives the sample's fit the weight of k units.
    """
    assert fit.basis is not None
    assert fit.leverage is not None
    return float(fit.basis.shape[1] / len(fit.leverage))


def refit_series(
    fit: ArmFit, first: int, units: Indices, arm_units: slice, outcome: Floats, weights: Floats
) -> ArmFit:
    """Refit a sample's series on a resample, as ``refit_linear`` does but with a ridge.

    ``first`` is the unit at which the arm starts in the sample.
    """
    assert fit.basis is not None
    assert fit.leverage is not None
    basis = fit.basis[units]
    fitted = fit.fitted[units]
    penalty = np.full(basis.shape[1], series_ridge(fit))
    penalty[0] = 0.0  # the constant is free
    weighted = weights[:, np.newaxis] * basis[arm_units]
    residuals = (outcome - fitted)[arm_units]
    change = ridge(basis[arm_units], weighted, residuals @ weighted, penalty)
    leverage = fit.leverage[units[arm_units] - first]
    return ArmFit(fitted + basis @ change, basis, leverage)


def learn_arm(
    x: Floats,
    outcome: Floats,
    arm_units: slice,
    weights: Floats,
    *,
    clusters: Ints | None = None,
    ratios: Floats | None = None,
) -> ArmFit:
    """Fit one arm by ``correction=learned``, and compare the fit with ``matched-linear``.

    All arrays cover the N units. ``weights`` is -K in this arm. For a matched unit of the other arm
    it is 1, or the scaled survey weight. ``ratios`` are those of ``matching/survey.py``, or None
    without survey weights.
    """
    from matchboot.models.learned.arm import learn
    from matchboot.models.learned.features import scaled

    in_arm = np.zeros(len(x), dtype=np.bool_)
    in_arm[arm_units] = True
    curve = learn(x, outcome, in_arm, weights, clusters=clusters, ratios=ratios)
    residual = (outcome - curve.fitted + curve.excess)[arm_units]

    # With B for the basis and A for its rows in this arm, matched-linear changes the arm's weights
    # by -K A (A'K A + ridge)^-1 B'w.
    uses = -weights[arm_units]
    basis = np.column_stack([np.ones(len(x)), scaled(x)[0]])
    arm_basis = basis[arm_units]
    weighted = uses[:, np.newaxis] * arm_basis
    imbalance = weights @ basis
    linear_weights = weights.copy()
    linear_weights[arm_units] -= weighted @ ridge(arm_basis, weighted, imbalance, _COMPARISON_RIDGE)
    centred = outcome[arm_units] - np.average(outcome[arm_units], weights=uses)
    coefficients = ridge(arm_basis, weighted, centred @ weighted, _COMPARISON_RIDGE)
    linear_residual = centred - arm_basis @ coefficients

    learned = LearnedCorrection(
        weights=curve.weights,
        residual=residual,
        bias_sd=curve.bias_sd,
        linear_weights=linear_weights,
        noise=curve.noise,
        unexplained=_unexplained_share(uses, residual, linear_residual),
    )
    return ArmFit(curve.fitted, learned=learned)


def learn_arm_within(
    x: Floats,
    outcome: Floats,
    arm_units: slice,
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
    from matchboot.models.learned.slopes import learn_with_slopes

    in_arm = np.zeros(len(x), dtype=np.bool_)
    in_arm[arm_units] = True
    level_weights = None if ratios is None else np.maximum(ratios[arm_units], LEAST_RATIO)
    arm = ArmStrata(strata, arm_units, FixedEffects(strata[arm_units], level_weights))
    balanced = arm.balanced(weights)

    has_few_strata = strata.max() < _FEW_STRATA
    features = np.hstack([x, missing_indicators(x, strata)]) if has_few_strata else x
    curve = learn(
        features, outcome, in_arm, balanced, clusters=clusters, ratios=ratios, strata=strata
    )
    enlargement: Floats | float = 1.0  # of the residuals, for the leverage of any fitted slopes
    if not has_few_strata:
        with_slopes = learn_with_slopes(
            x, outcome, arm, balanced, curve, clusters=clusters, ratios=ratios
        )
        if with_slopes is not None:
            curve, enlargement = with_slopes
    fitted = curve.fitted + arm.levels((outcome - curve.fitted)[arm_units])

    def noise_about(values: Floats) -> Floats:
        residuals = arm.effects.centred((outcome - values)[arm_units])
        return arm.effects.noise_sized(residuals, None if clusters is None else clusters[arm_units])

    uses = -weights[arm_units]
    linear_fit, linear_weights = _matched_linear_within(x, outcome, arm, uses, balanced)
    residual = enlargement * noise_about(curve.fitted - curve.excess)
    learned = LearnedCorrection(
        weights=curve.weights,
        residual=residual,
        bias_sd=curve.bias_sd,
        linear_weights=linear_weights,
        noise=curve.noise,
        unexplained=_unexplained_share(uses, residual, noise_about(linear_fit)),
        strata=arm,
    )
    return ArmFit(fitted, learned=learned)


def _matched_linear_within(
    x: Floats, outcome: Floats, arm: ArmStrata, uses: Floats, balanced: Floats
) -> tuple[Floats, Floats]:
    """Fit ``matched-linear`` with a level for each stratum, to compare the learned fit with.

    Return the N fitted values without their levels, and the N outcomes' weights under that fit.
    """
    from matchboot.models.learned.features import scaled

    basis = scaled(x)[0]
    basis = basis * widening(basis, arm.strata)
    effects = FixedEffects(arm.strata[arm.rows], np.maximum(uses, _UNUSED))
    centred = effects.centred(basis[arm.rows])
    weighted = uses[:, np.newaxis] * centred
    weights = balanced.copy()
    weights[arm.rows] -= weighted @ ridge(centred, weighted, balanced @ basis, _COMPARISON_RIDGE)
    fitted = basis @ ridge(centred, weighted, outcome[arm.rows] @ weighted, _COMPARISON_RIDGE)
    return fitted, weights


def _unexplained_share(uses: Floats, learned_residual: Floats, linear_residual: Floats) -> float:
    """Return sum K r^2 of the learned fit over that of the linear fit, but at most 1."""
    about_curve = float(uses @ learned_residual**2)
    about_line = float(uses @ linear_residual**2)
    return about_curve / about_line if about_curve < about_line else 1.0
