"""The SE of ``nearest`` on a resample, for studentising.

The estimate's error is about a sum with one *contribution* from each unit, and the SE comes from
their squares. The package's docstring defines the other terms.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import regress
from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats, Indices, Ints
from matchboot.matching.space import Space


class StandardErrorInputs(NamedTuple):
    """The sample's correction, and how a resample fits it again.

    The fields that ``RematchInputs`` also has mean the same, with one exception. The correction
    "constant" has one term here and none there, because refitting a mean changes only the SE.
    """

    space: Space
    basis: Floats  # shape (2, points, most terms)
    n_terms: Ints  # shape (2,)
    ridge: Floats  # shape (2,)
    is_weighted_by_uses: bool
    residual: Floats  # shape (units,)
    fitted_effect: Floats  # shape (units,)
    leverage_adjustment: Floats  # shape (units,): the share by which a residual is enlarged


@kernel
def standard_error(
    inputs: StandardErrorInputs, resample: Indices, set_size: Ints, uses: Floats, estimate: float
) -> float:
    """Return the root of the sum of squared contributions, as ``NearestFit`` defines them.

    They are the terms of the estimate's linear form (Otsu and Rai 2017). Copy i has

        p_i = s_i (f_i e'_i + (K_i + (K_i + f_i) a_i) e_i) + f_i (t_i - estimate),

    where s is 1 if treated and otherwise -1, f is 1 for a matched focal unit and otherwise 0, K is
    the uses, a the leverage adjustment, and t the sample's fitted effect. e and e' are the
    residual, less the change that refitting makes to the fit of the unit's own arm and of the other
    arm. With n = sum_i f_i and m = sum_i p_i / n, the SE is sqrt(sum_i (p_i - f_i m)^2) / n.

    ``set_size`` and ``uses``, shape (points,), are those of ``rematch_loop.PointArrays``.
    """
    basis = inputs.basis
    n_terms = inputs.n_terms
    point_of_unit = inputs.space.point
    change = _change_in_coefficients(inputs, resample, uses)
    total = 0.0
    focal_total = 0.0
    sum_of_squares = 0.0
    n_matched = 0.0
    for unit in resample:
        point = point_of_unit[unit]
        arm = int(point >= inputs.space.first_treated)
        is_matched = 1.0 * (set_size[point] > 0)  # f
        same_arm_residual = inputs.residual[unit]
        other_arm_residual = inputs.residual[unit]
        for term in range(n_terms[arm]):
            same_arm_residual -= basis[arm, point, term] * change[arm, term]
        for term in range(n_terms[1 - arm]):
            other_arm_residual -= basis[1 - arm, point, term] * change[1 - arm, term]

        sign = 2 * arm - 1
        adjusted_uses = uses[point] + (uses[point] + is_matched) * inputs.leverage_adjustment[unit]
        contribution = sign * (is_matched * other_arm_residual + adjusted_uses * same_arm_residual)
        contribution += is_matched * (inputs.fitted_effect[unit] - estimate)
        total += contribution
        focal_total += is_matched * contribution
        sum_of_squares += contribution * contribution
        n_matched += is_matched
    mean = total / n_matched
    centered_squares = sum_of_squares - 2 * mean * focal_total + n_matched * mean**2
    return float(np.sqrt(max(centered_squares, 0.0)) / n_matched)


@kernel
def _change_in_coefficients(inputs: StandardErrorInputs, resample: Indices, uses: Floats) -> Floats:
    """Return the resample's coefficients less the sample's, shape (2, most terms).

    They are the coefficients of the regression of each arm's residuals on its basis.
    """
    basis = inputs.basis
    point_of_unit = inputs.space.point
    change = np.zeros((2, basis.shape[2]))  # it holds X'Wr until ``regress`` solves for it
    for arm in range(2):
        n_terms = inputs.n_terms[arm]
        gram = np.zeros((n_terms, n_terms))
        for unit in resample:
            point = point_of_unit[unit]
            is_treated = point >= inputs.space.first_treated
            if is_treated == arm:
                for term in range(n_terms):
                    fitting_weight = uses[point] if inputs.is_weighted_by_uses else 1.0
                    weighted_term = fitting_weight * basis[arm, point, term]
                    change[arm, term] += weighted_term * inputs.residual[unit]
                    for other_term in range(term + 1):
                        gram[term, other_term] += weighted_term * basis[arm, point, other_term]
        regress(gram, change[arm][:n_terms], inputs.ridge[arm])
    return change
