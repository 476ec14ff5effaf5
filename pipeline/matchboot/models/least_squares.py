"""Weighted least squares, either with a ridge or with collinear columns left out."""

import numpy as np

from matchboot.compiled.algebra import ALIASED, regress
from matchboot.compiled.jit import kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats


def ridge(basis: Floats, weighted: Floats, moments: Floats, penalty: Floats | float) -> Floats:
    """Return the coefficients (B'W B + diag(penalty))^-1 m.

    ``basis`` is B (n x k), and ``weighted`` is W B, the basis with each row times its weight.
    ``moments`` is m, which for a regression of y is B'W y.
    """
    gram = weighted.T @ basis + penalty * np.eye(basis.shape[1])
    return np.asarray(np.linalg.solve(gram, moments))


@python_fallback
@kernel
def least_squares(
    x: Floats, first: int, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, int]:
    """Regress one arm's outcome on a constant and ``x``, and predict for all units.

    ``x`` is N x k. The arm's units are the ``len(outcome)`` rows that start at ``first``, and
    ``outcome`` and ``weights`` cover only those. The coefficients solve B'W B b = B'W y, where the
    basis B is a constant followed by x, centred at the arm's weighted mean.

    Return the N fitted values, the N x (k + 1) basis, and the number of collinear columns, whose
    coefficients are 0.
    """
    n_units = len(x)
    n_terms = x.shape[1] + 1

    center = np.zeros(n_terms)
    total_weight = 0.0
    for unit in range(len(outcome)):
        total_weight += weights[unit]
        for term in range(1, n_terms):
            center[term] += weights[unit] * x[first + unit, term - 1]
    for term in range(1, n_terms):
        center[term] /= total_weight or 1.0

    basis = np.empty((n_units, n_terms))
    for unit in range(n_units):
        basis[unit, 0] = 1.0
        for term in range(1, n_terms):
            basis[unit, term] = x[unit, term - 1] - center[term]

    gram = np.zeros((n_terms, n_terms))  # the lower triangle of B'W B
    coefficients = np.zeros(n_terms)  # B'W y, until ``regress`` solves in place
    for unit in range(len(outcome)):
        if weights[unit]:
            for row in range(n_terms):
                weighted = weights[unit] * basis[first + unit, row]
                coefficients[row] += weighted * outcome[unit]
                for column in range(row + 1):
                    gram[row, column] += weighted * basis[first + unit, column]
    n_collinear = regress(gram, coefficients, 0.0)

    fitted = np.zeros(n_units)
    for unit in range(n_units):
        for term in range(n_terms):
            fitted[unit] += basis[unit, term] * coefficients[term]
    return fitted, basis, n_collinear


def regression_weights(
    x: Floats, weights: Floats, fitting_weights: Floats, target_weights: Floats
) -> Floats:
    """Return the weights on one arm's outcomes that a regression adjustment amounts to.

    The arm's adjusted mean is w'(Y - m) + t'm, for its ``weights`` w, the ``target_weights`` t and
    the least-squares fit m of Y on ``x``, under the ``fitting_weights`` V. That equals g'Y, with

        g = w + V X (X'V X)^+ X'(t - w),

    where X is ``x`` centred under V (Chattopadhyay and Zubizarreta 2023). All arrays cover the N
    units. w and V are 0 outside the arm, and w and t each add up to 1.
    """
    centred = x - np.average(x, axis=0, weights=fitting_weights)
    weighted = fitting_weights[:, np.newaxis] * centred
    inverse = np.linalg.pinv(weighted.T @ centred, rcond=ALIASED, hermitian=True)
    return np.asarray(weights + weighted @ (inverse @ ((target_weights - weights) @ centred)))
