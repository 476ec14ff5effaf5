"""Weighted least squares: exact, with a count of collinear columns, or with a ridge."""

import numpy as np

from matchboot.compiled.algebra import regress
from matchboot.compiled.jit import kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats


def ridge(basis: Floats, weighted: Floats, moments: Floats, penalty: Floats | float) -> Floats:
    """Solve the normal equations, with ``penalty`` added to the diagonal.

    ``weighted`` is the ``basis`` with each row times its weight.
    """
    gram = weighted.T @ basis + penalty * np.eye(basis.shape[1])
    return np.asarray(np.linalg.solve(gram, moments))


@python_fallback
@kernel
def least_squares(
    x: Floats, first: int, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, int]:
    """Regress the units from ``first`` on. Return the fit, the basis, and how many alias."""
    units, terms = len(x), x.shape[1] + 1
    center, mass = np.zeros(terms), 0.0
    for unit in range(len(outcome)):
        mass += weights[unit]
        for term in range(1, terms):
            center[term] += weights[unit] * x[first + unit, term - 1]
    for term in range(1, terms):
        center[term] /= mass or 1.0
    basis = np.empty((units, terms))
    for unit in range(units):
        basis[unit, 0] = 1.0
        for term in range(1, terms):
            basis[unit, term] = x[unit, term - 1] - center[term]
    gram, coefficients, fitted = np.zeros((terms, terms)), np.zeros(terms), np.zeros(units)
    for unit in range(len(outcome)):
        if weights[unit]:
            for row in range(terms):
                weighted = weights[unit] * basis[first + unit, row]
                coefficients[row] += weighted * outcome[unit]
                for column in range(row + 1):
                    gram[row, column] += weighted * basis[first + unit, column]
    aliased = regress(gram, coefficients, 0.0)
    for unit in range(units):
        for term in range(terms):
            fitted[unit] += basis[unit, term] * coefficients[term]
    return fitted, basis, aliased
