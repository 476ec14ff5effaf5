"""A method's limit over the true one, as a curve in alpha."""

from dataclasses import replace

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.errors import MatchbootError
from matchboot.inference.base import Case
from matchboot.store.plan import Cell, Design
from matchboot.study.component_specs import build_component


def limit_ratio(design: Design, cell: Cell, alphas: Floats) -> Floats | None:
    """Return the curve of a built-in cell, unless theory gives none or it is 1 throughout."""
    theirs = any(part.is_users for part in (design.dgp, cell.estimator, cell.method))
    if theirs or not (cell.theory["limit_variance"] and cell.theory["limit_mean_variance"]):
        return None
    try:
        estimator, method, ratios = (
            build_component(cell.estimator, {}),
            build_component(cell.method, {}),
            [],
        )
        for alpha in alphas:
            at_alpha = design.dgp.parameters | {"alpha": float(alpha), "share": None}
            dgp = build_component(replace(design.dgp, parameters=at_alpha), {})
            theory = dgp.theory(estimator)
            target = theory.limit_variance - cell.conditional * theory.effect_variance
            ratios.append(method.limit(Case(dgp.setting, estimator, theory)) / target)
    except MatchbootError:  # another version computed the rows
        return None
    return None if np.allclose(ratios, 1) else np.array(ratios)
