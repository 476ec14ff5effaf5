"""The learned fit of one arm, where each exact stratum has slopes of its own."""

import numpy as np

from matchboot.core.arrays import Floats, Ints
from matchboot.models.fixed_effects import ArmStrata
from matchboot.models.learned.arm import learn
from matchboot.models.learned.process import Smoothed
from matchboot.models.random_slopes import RandomSlopes, varying_slopes

_ROUNDS = 2  # the first prior comes from a curve that may have taken slopes for a bend
_ROUNDING = 1e-9


def learn_with_slopes(
    x: Floats,
    outcome: Floats,
    arm: ArmStrata,
    weights: Floats,
    shared: Smoothed,
    *,
    clusters: Ints | None,
    ratios: Floats | None,
) -> tuple[Smoothed, Floats] | None:
    """Refit the ``shared`` curve with random slopes, or return None if its residuals show none.

    The mean in stratum s is f(x) + a_s + z'(c * d_s + b_s). Here z holds the covariates whose
    slopes differ, d_s the gaps between the arms on them, and b_s is normal with the mean 0. The
    term in d_s joins the curve's trend. Without it, shrinking b_s would leave a bias of the same
    sign in every stratum.

    Let B be the linear map from the arm's residuals to the fitted z'b_s of all N units, and w the
    ``weights``. The estimate is w'(I - B)(Y - f), so f is learned for the weights (I - B)'w.
    If g are the outcomes' final weights, the slopes leave a bias with the variance

        noise * |D'g|^2,    for the ``RandomSlopes.design`` D.

    The fit leaves the levels a_s out. With it comes, for each unit of the arm, the factor that
    restores what the slopes took from the size of its residual.
    """
    rows = arm.rows
    residuals = (outcome - shared.fitted + shared.excess)[rows]
    if arm.effects.centred(residuals).std() <= _ROUNDING * np.abs(outcome[rows]).max():
        return None
    varying = varying_slopes(x, residuals, arm)
    if varying is None:
        return None
    is_of_arm = np.zeros(len(x), dtype=np.bool_)
    is_of_arm[rows] = True

    for _ in range(_ROUNDS):
        columns = varying.scaled_to_prior(residuals, arm)
        slopes = RandomSlopes(columns[rows], arm.effects)
        design = slopes.design(columns, arm)
        balanced = weights.copy()
        balanced[rows] -= slopes.weights_of(design.T @ weights)
        curve = learn(
            x,
            outcome,
            is_of_arm,
            balanced,
            clusters=clusters,
            ratios=ratios,
            strata=arm.strata,
            slopes=varying._replace(columns=columns),
        )
        residuals = (outcome - curve.fitted + curve.excess)[rows]

    fitted = curve.fitted + design @ slopes.coefficients((outcome - curve.fitted)[rows])
    imbalance = design.T @ curve.weights
    bias_sd = float(np.sqrt(curve.bias_sd**2 + curve.noise * imbalance @ imbalance))
    # Residuals of the noise's size have other slopes than the held-out ones.
    excess = curve.excess - design @ slopes.coefficients(curve.excess[rows])
    after_level = np.maximum(1 - arm.effects.shares, _ROUNDING)
    after_slopes = np.maximum(after_level - slopes.leverages(), _ROUNDING)
    fit = curve._replace(fitted=fitted, excess=excess, bias_sd=bias_sd)
    return fit, np.sqrt(after_level / after_slopes)
