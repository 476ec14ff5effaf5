"""Bias corrections: a fit of the outcome in one arm, evaluated for the units of both arms.

With m for that fit, the corrected matched difference compares Y - m(X) in place of Y (Abadie and
Imbens 2011). In every function here, the N units are in the order of the matching space, where the
controls come first. ``arm_units`` is the slice of the arm that is fitted, and ``x`` is N x k.
"""

from typing import Literal, NamedTuple

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats, Indices
from matchboot.core.errors import Unworkable
from matchboot.core.terms import Terms
from matchboot.models.columns import independent
from matchboot.models.estimable import estimable
from matchboot.models.least_squares import least_squares, ridge
from matchboot.models.series import choose_series

Correction = Literal["none", "constant", "linear", "matched-linear", "series", "learned", "oracle"]

_MIN_RESIDUAL_SHARE = 0.01  # a floor on 1 - leverage, so that a residual grows at most tenfold

NO_KNOWN_MEAN = Unworkable(
    "no-oracle",
    "correction=oracle needs the true mean of the outcome, which is not known for these data. "
    "Use linear, matched-linear or series.",
)


class ArmFit(NamedTuple):
    """The fit of one arm's outcome. Arrays run over all units, in the order of the space."""

    fitted: Floats
    basis: Floats | None = None  # the regressors that a resample refits, with the constant first
    leverage: Floats | None = None  # of this arm's units only, if residuals are to be enlarged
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
        return self._replace(fitted=shift + slope * self.fitted)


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
