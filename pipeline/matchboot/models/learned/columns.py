"""The columns of the learned model, for both arms and for any exact strata.

With B(x) for the basis, W for the treatment and p for the treated share, a unit's mean outcome is

    B(x)'b + (W - p) B_e(x)'c + the level of its stratum and arm + z'(its stratum's slopes).

B_e holds the first columns of B, and B_e(x)'c is the part of the effect that depends on x. Centring
W at p makes B(x)'b close to the larger arm's mean, about which the data say most. z holds the
covariates whose slopes differ between strata, and is usually empty.

The coefficients b and c are *common* to all strata. The rest are *local*: for each stratum in turn,
the controls' level, the treated's level, and the slopes. A vector of coefficients has the common
ones first. The N x q matrix F of all the columns is never formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Bools, Floats, Ints

_VALUES_AT_ONCE = 1 << 20  # This bounds the memory of a temporary block of rows.


@dataclass(frozen=True, eq=False)
class Columns:
    """The matrix F, as products with it."""

    basis: Floats  # N x p
    n_varying: int  # the number of columns in B_e
    treated: Bools
    treated_share: float
    strata: Ints
    slopes: Floats  # z, scaled so that each slope's prior variance is that of the noise

    @property
    def n_common(self) -> int:
        """The number of coefficients that are common to all strata."""
        return len(self.basis.T) + self.n_varying

    @property
    def n_local(self) -> int:
        """The number of coefficients of each stratum."""
        return 2 + len(self.slopes.T)

    @cached_property
    def centred_treatment(self) -> Floats:
        """W - p."""
        return np.where(self.treated, 1.0, 0.0) - self.treated_share

    @cached_property
    def local_values(self) -> Floats:
        """Each unit's values in the columns of its own stratum."""
        return np.column_stack([~self.treated, self.treated, self.slopes])

    @cached_property
    def local(self) -> sparse.csr_array:
        """The local columns of all the strata."""
        places = self.strata[:, None] * self.n_local + np.arange(self.n_local)
        row_starts = self.n_local * np.arange(len(self.strata) + 1)
        return sparse.csr_array((self.local_values.ravel(), places.ravel(), row_starts))

    def in_arm(self, arm: int) -> "Columns":
        """Return the columns as they would be if all units were in one arm: 0 or 1."""
        return replace(self, treated=np.full(len(self.treated), bool(arm)))

    def take(self, rows: Ints, strata: Ints) -> "Columns":
        """Return the columns of some rows, whose ``strata`` are numbered from 0 again."""
        return replace(
            self,
            basis=self.basis[rows],
            treated=self.treated[rows],
            strata=strata,
            slopes=self.slopes[rows],
        )

    def times(self, coefficients: Floats) -> Floats:
        """Return F times the coefficients, which is a value for each unit."""
        shared, effect, local = np.split(coefficients, [self.basis.shape[1], self.n_common])
        effects = self.basis[:, : self.n_varying] @ effect
        return np.asarray(
            self.basis @ shared + self.centred_treatment * effects + self.local @ local
        )

    def totals(self, weights: Floats) -> Floats:
        """Return F'w, which is each column's weighted sum over the units."""
        of_effect = (weights * self.centred_treatment) @ self.basis[:, : self.n_varying]
        return np.concatenate([weights @ self.basis, of_effect, weights @ self.local])

    def common_totals(self, weights: sparse.csr_array) -> Floats:
        """Return the common columns' weighted sums, for each row of a sparse matrix of weights."""
        centred = sparse.csr_array(
            (
                weights.data * self.centred_treatment[weights.indices],
                weights.indices,
                weights.indptr,
            ),
            shape=weights.shape,
        )
        return np.hstack([weights @ self.basis, (centred @ self.basis)[:, : self.n_varying]])

    def common_gram(self, precision: Floats) -> Floats:
        """Return F'P F for the common columns, where P is the diagonal matrix of ``precision``.

        W - p is constant in each arm, so the cross-products of each arm's basis give all blocks.
        """
        n_shared = self.basis.shape[1]
        n_varying = self.n_varying
        gram = np.zeros((self.n_common, self.n_common))
        for arm in (0, 1):
            rows = np.flatnonzero((self.treated == arm) & (precision > 0))
            of_arm = np.zeros((n_shared, n_shared))
            for block in blocks_of(len(rows), width=n_shared):
                weighted = self.basis[rows[block]]
                weighted *= np.sqrt(precision[rows[block]])[:, None]
                of_arm += weighted.T @ weighted
            centred = arm - self.treated_share
            gram[:n_shared, :n_shared] += of_arm
            gram[n_shared:, :n_shared] += centred * of_arm[:n_varying]
            gram[n_shared:, n_shared:] += centred**2 * of_arm[:n_varying, :n_varying]
        gram[:n_shared, n_shared:] = gram[n_shared:, :n_shared].T
        return gram


def blocks_of(n_rows: int, *, width: int) -> list[slice]:
    """Cut the rows of a matrix of this width into blocks that take little memory."""
    step = max(_VALUES_AT_ONCE // width, 1)
    return [slice(start, start + step) for start in range(0, n_rows, step)]
