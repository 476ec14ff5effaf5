"""Bias corrections: a fit of the outcome in one arm, evaluated for the units of both."""

from typing import Literal, NamedTuple

import numpy as np

from matchboot.compiled.algebra import cholesky, solve
from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.matching.base import ARMS
from matchboot.matching.columns import dependence, standardize
from matchboot.matching.series import choose_series
from matchboot.matching.space import Space

Correction = Literal["none", "constant", "linear", "matched-linear", "series", "oracle"]

NO_KNOWN_MEAN = Unworkable(
    "no-oracle",
    "correction=oracle needs the true mean of the outcome, which is not known for these data. "
    "Use linear, matched-linear or series.",
)


class ArmFit(NamedTuple):
    """The fit of one arm's outcome. Arrays run over all units, in the order of the space."""

    fitted: Floats
    basis: Floats | None = None  # regressors, the constant first, if a resample must refit it
    leverage: Floats | None = None  # over the arm's own units, if residuals are to be enlarged


def fit_arm(
    correction: Correction, sample: Sample, space: Space, arm: int, outcome: Floats, uses: Floats
) -> ArmFit:
    """Fit the outcome of ``arm`` (0 or 1). ``uses`` is K, how often each unit is a match."""
    own = slice(sample.n_control, None) if arm else slice(sample.n_control)
    match correction:
        case "none":
            return ArmFit(np.zeros(sample.n))
        case "constant":
            return ArmFit(np.full(sample.n, outcome[own].mean()))
        case "oracle":
            if sample.means is None:
                raise Unworkable(*NO_KNOWN_MEAN.args)
            return ArmFit(sample.means[space.order, arm])
    x = standardize(sample.covariates, sample.names)[space.order]
    if correction == "series":
        basis = choose_series(x, outcome[own], own)
        return ArmFit(basis @ (outcome[own] @ basis[own]), basis, (basis[own] ** 2).sum(axis=1))
    weights = uses[own] if correction == "matched-linear" else np.ones(len(x[own]))
    basis = np.ones((sample.n, x.shape[1] + 1))
    basis[:, 1:] = x - weights @ x[own] / (weights.sum() or 1.0)
    coefficients, aliased = _least_squares(basis[own], outcome[own], weights)
    if aliased:
        used = "matched " if correction == "matched-linear" else ""
        raise dependence(
            np.unique(x[own][weights > 0], axis=0),
            sample.names,
            purpose=f"correction={correction}",
            among=f"the {used}{ARMS[arm]} units",
        )
    return ArmFit(basis @ coefficients, basis)


@kernel
def _least_squares(basis: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, int]:
    terms = basis.shape[1]
    gram, coefficients = np.zeros((terms, terms)), np.zeros(terms)
    for unit in range(len(outcome)):
        if weights[unit]:
            for row in range(terms):
                weighted = weights[unit] * basis[unit, row]
                coefficients[row] += weighted * outcome[unit]
                for column in range(row + 1):
                    gram[row, column] += weighted * basis[unit, column]
    aliased = cholesky(gram)
    solve(gram, coefficients)
    return coefficients, aliased
