"""What theory says of a method's variance in large samples, as a curve in alpha.

Alpha is the ratio of treated to controls.
"""

from dataclasses import replace

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import MatchbootError
from matchboot.inference.base import Case
from matchboot.store.plan import Cell, Design
from matchboot.study.component_specs import build_component


def limit_ratio(design: Design, cell: Cell, alphas: Floats) -> Floats | None:
    """Return, at each alpha, the limit of the method's variance over the true limit variance.

    Return None if the cell involves a user's code, if theory gives no limits, or if the
    ratio is 1 throughout.
    """
    if any(component.is_users for component in (design.dgp, cell.estimator, cell.method)):
        return None
    if not (cell.theory["limit_variance"] and cell.theory["limit_mean_variance"]):
        return None
    try:
        ratios = _limit_ratios(design, cell, alphas)
    except MatchbootError:  # another version of matchboot computed the rows
        return None
    return None if np.allclose(ratios, 1) else np.array(ratios)


def _limit_ratios(design: Design, cell: Cell, alphas: Floats) -> list[float]:
    estimator = build_component(cell.estimator, {})
    method = build_component(cell.method, {})
    ratios = []
    for alpha in alphas:
        parameters = design.dgp.parameters | {"alpha": float(alpha), "share": None}
        dgp = build_component(replace(design.dgp, parameters=parameters), {})
        theory = dgp.theory(estimator)
        # A method that aims at the sample's own effect leaves out the variance of that effect.
        true_variance = theory.limit_variance - cell.conditional * theory.effect_variance
        ratios.append(method.limit(Case(dgp.setting, estimator, theory)) / true_variance)
    return ratios
