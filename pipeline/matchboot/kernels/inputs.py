"""A fit of ``nearest`` as plain arrays, from which ``rematch_loop`` and ``tables`` repeat it.

The package's docstring defines the terms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.matching.space import Space
from matchboot.models.correction import ArmFit, Correction, series_ridge


class RematchInputs(NamedTuple):
    """What rematching needs of a fit. An axis of length 2 runs over the arms.

    An arm's *fit* is the prediction of its bias correction, and is 0 if the arm supplies no
    matches. So for the ATT, a treated unit's residual is its outcome, and its fitted effect is
    minus the controls' fit.
    """

    space: Space
    is_pool: Bools  # shape (2,): whether the arm supplies matches
    neighbors: int
    basis: Floats  # shape (2, points, most terms): the regressors of the arm's correction
    n_terms: Ints  # shape (2,): how many of those the arm has; 0 if nothing is refitted
    is_weighted_by_uses: bool  # whether the regression weights a candidate by its uses, K
    ridge: Floats  # shape (2,): what is added to the diagonal of the arm's regression
    residual: Floats  # shape (units,): the outcome, less the sample's fit of the unit's own arm
    fitted_effect: Floats  # shape (units,): the sample's fit of arm 1, less that of arm 0


def rematch_inputs(
    space: Space,
    outcome: Floats,
    corrections: Mapping[int, ArmFit],
    *,
    neighbors: int,
    correction: Correction,
) -> RematchInputs:
    """Lay out a fit. ``corrections`` has an entry for each arm that supplies matches.

    A refitted regression reproduces any function in its basis, so taking the sample's fit out of
    the outcomes changes no estimate. A ridge then shrinks toward the sample's fit, as
    ``series_ridge`` requires. The subtraction also applies the corrections that are not refitted.
    """
    fitted = [0 * outcome, 0 * outcome]
    n_terms = np.zeros(2, np.int64)
    ridge = np.zeros(2)
    for pool, fit in corrections.items():
        fitted[pool] = fit.fitted
        if fit.basis is not None:
            n_terms[pool] = fit.basis.shape[1]
        if correction == "series":
            ridge[pool] = series_ridge(fit)

    basis = np.zeros((2, len(space.row), n_terms.max()))
    for pool, fit in corrections.items():
        if fit.basis is not None:
            basis[pool, space.point, : n_terms[pool]] = fit.basis

    control_fit, treated_fit = fitted
    is_control = space.point < space.first_treated
    return RematchInputs(
        space=space,
        is_pool=np.array([0 in corrections, 1 in corrections]),
        neighbors=neighbors,
        basis=basis,
        n_terms=n_terms,
        is_weighted_by_uses=correction == "matched-linear",
        ridge=ridge,
        residual=outcome - np.where(is_control, control_fit, treated_fit),
        fitted_effect=treated_fit - control_fit,
    )
