"""The normal equations of a ridge regression on the learned model's columns.

With F for the columns, P for the units' precisions and V for the coefficients' prior variances, the
equations' matrix is

    F'P F + V^-1 = | A   C' |    for the common coefficients,
                   | C   M  |    and for the local ones.

M has a small block for each stratum, so it is cheap to invert. What is left for the common
coefficients is the Schur complement A - C'M^-1 C. The cost is thus linear in the number of strata.

The one matrix serves three purposes: it fits the outcome, it corrects weights for their imbalance,
and it is the Hessian in the search for the balancing weights.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from matchboot.core.arrays import Floats
from matchboot.models.learned.columns import Columns, blocks_of

_JITTER = 1e-11  # the share of each diagonal entry that is added to it, against rounding
_ROUNDING_PER_ROW = 1e-15  # The rounding of a long sum grows with its length.


class CrossProducts:
    """The part of the equations that does not depend on the common coefficients' prior.

    A stratum's slopes have the prior variance 1, and its two levels have a flat prior. With an
    ``effect_penalty``, the gap between those levels has the prior variance 1 / ``effect_penalty``.
    """

    def __init__(self, columns: Columns, precision: Floats, effect_penalty: float = 0.0) -> None:
        self.columns = columns
        self.precision = precision
        weighted_local = sparse.csr_array(columns.local.T * precision)
        self.local_inverse = self._inverted_blocks(weighted_local, effect_penalty)  # M^-1
        self.crossed = columns.common_totals(weighted_local)  # C
        gram = columns.common_gram(precision)
        gram[np.diag_indices_from(gram)] *= 1 + max(_JITTER, _ROUNDING_PER_ROW * len(precision))
        self.complement = gram - self.crossed.T @ (self.local_inverse @ self.crossed)

    def _inverted_blocks(
        self, weighted_local: sparse.csr_array, effect_penalty: float
    ) -> sparse.csr_array:
        size = self.columns.n_local
        blocks = (weighted_local @ self.columns.local_values).reshape(-1, size, size)
        diagonal = np.arange(size)
        blocks[:, diagonal, diagonal] += _JITTER * (1 + blocks[:, diagonal, diagonal])
        blocks[:, :2, :2] += effect_penalty * np.array([[1, -1], [-1, 1]])
        blocks[:, 2:, 2:] += np.eye(size - 2)
        places = np.arange(len(blocks) + 1)
        return sparse.bsr_array((np.linalg.inv(blocks), places[:-1], places)).tocsr()

    def without_local_fit(self, values: Floats) -> Floats:
        """Return the residuals of a regression on the local columns alone."""
        local = self.columns.local
        return np.asarray(
            values - local @ (self.local_inverse @ ((self.precision * values) @ local))
        )

    def reduced_totals(self, weights: sparse.csr_array) -> Floats:
        """Return ``common_totals``, with the local columns regressed out of the common ones."""
        solved = weights @ self.columns.local @ self.local_inverse
        return np.asarray(self.columns.common_totals(weights) - solved @ self.crossed)


def penalised_root(complement: Floats, variances: Floats) -> Floats:
    """Return the lower Cholesky factor of the Schur complement plus V^-1."""
    matrix = complement.copy()
    matrix[np.diag_indices_from(matrix)] += 1 / variances
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def inverse_of(root: Floats) -> Floats:
    """Invert a lower triangle."""
    return np.asarray(linalg.lapack.dtrtri(root, lower=True)[0])


class NormalEquations:
    """The equations under the prior ``variances`` of the common coefficients."""

    def __init__(self, products: CrossProducts, variances: Floats) -> None:
        self._products = products
        self._variances = variances
        self._root = penalised_root(products.complement, variances)

    def solve(self, vector: Floats) -> Floats:
        """Return (F'P F + V^-1)^-1 times a vector that has an entry for each coefficient."""
        crossed = self._products.crossed
        local_inverse = self._products.local_inverse
        common, local = np.split(vector, [len(self._variances)])
        reduced = common - (local_inverse @ local) @ crossed
        common_solution = linalg.cho_solve((self._root, True), reduced, check_finite=False)
        local_solution = local_inverse @ (local - crossed @ common_solution)
        return np.concatenate([common_solution, local_solution])

    def regress(self, outcome: Floats) -> Floats:
        """Return the posterior mean of the coefficients."""
        return self.solve(self._products.columns.totals(self._products.precision * outcome))

    @cached_property
    def _inverse_root(self) -> Floats:
        return inverse_of(self._root)

    def variances_of_sums(self, weights: sparse.csr_array) -> Floats:
        """Return the posterior variance of w'F b, over the noise's, for each row w of weights."""
        products = self._products
        columns = products.columns
        variances = np.empty(weights.shape[0])
        for block in blocks_of(len(variances), width=columns.n_common):
            local = weights[block] @ columns.local
            reduced = products.reduced_totals(weights[block])
            whitened = linalg.blas.dtrmm(1.0, self._inverse_root, reduced.T, lower=True)
            variances[block] = (local * (local @ products.local_inverse)).sum(axis=1)
            variances[block] += np.einsum("ij,ij->j", whitened, whitened)
        return variances


def times_penalties(columns: Columns, variances: Floats, coefficients: Floats) -> Floats:
    """Return V^-1 times the coefficients, where the strata's levels have a flat prior."""
    common, local = np.split(coefficients, [columns.n_common])
    of_strata = local.reshape(-1, columns.n_local).copy()
    of_strata[:, :2] = 0
    return np.concatenate([common / variances, of_strata.ravel()])
