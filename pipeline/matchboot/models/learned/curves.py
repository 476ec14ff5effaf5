"""A Gaussian process as the columns of a linear model, so that its cost is linear in the rows.

The process is approximated by its covariances with a few hundred *landmark* units, which a pivoted
Cholesky factorisation picks (Rasmussen and Williams 2006, chapter 8). Those covariances are turned
into *curves* whose coefficients are independent, with the variance 1. The first curves matter most.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from matchboot.core.arrays import Floats
from matchboot.core.steps import counting
from matchboot.models.learned.covariance import Covariance

_NEGLIGIBLE = 1e-7  # A landmark must add this share of the largest variance.
_VALUES_AT_ONCE = 1 << 15  # so that a block of covariances stays in the processor's cache


class Curves(NamedTuple):
    """Some curves. Each is a linear combination of a unit's covariances with the landmarks."""

    covariance: Covariance
    landmarks: Floats  # their covariates
    loadings: Floats  # a row for each landmark, and a column for each curve

    @property
    def n_curves(self) -> int:
        """The number of curves."""
        return len(self.loadings.T)

    def fill(self, x: Floats, out: Floats) -> None:
        """Write the curves' values at the rows of ``x`` into the columns of ``out``."""
        step = _VALUES_AT_ONCE // max(len(self.landmarks), 1)
        for start in counting(range(0, len(x), step), "the learned model"):
            rows = slice(start, start + step)
            out[rows] = self.covariance.between(x[rows], self.landmarks) @ self.loadings

    def with_merged_tail(self, n_kept: int, coefficients: Floats) -> "Curves":
        """Keep the first curves, and replace the rest by their sum under fitted coefficients.

        The sum becomes the last curve. Its own coefficient is about 1, as the prior expects.
        """
        merged = self.loadings[:, n_kept:] @ coefficients[n_kept:]
        return self._replace(loadings=np.column_stack([self.loadings[:, :n_kept], merged]))


def pick_curves(covariance: Covariance, candidates: Floats, most: int) -> Curves:
    """Return at most so many curves, with landmarks among the rows of ``candidates``."""
    among = covariance.between(candidates, candidates)
    tolerance = _NEGLIGIBLE * among.diagonal().max()
    factor, pivots, rank, _ = lapack.dpstrf(among.T, tolerance, lower=True, overwrite_a=True)
    count = min(rank, most)
    inverse_root, _ = lapack.dtrtri(np.tril(factor[:count, :count]), lower=True)
    landmarks = candidates[pivots[:count] - 1]  # LAPACK counts from 1.
    return Curves(covariance, landmarks, inverse_root.T)
