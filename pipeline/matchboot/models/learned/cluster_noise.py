"""The noise that the units of one cluster share, as a random intercept.

A covariate that is constant within clusters tells them apart. A flexible model would take their
shared noise for a wild curve in that covariate, and the allowance for bias would grow without need.
So the search, the tuning and the prior all allow for the random intercepts. The weights and the
variance do not rely on them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Floats, Ints
from matchboot.models.fixed_effects import FixedEffects

_LARGEST_RATIO = 100.0


class ClusterNoise(NamedTuple):
    """Each unit's cluster, and the intercepts' variance over that of the units' own noise."""

    clusters: Ints
    ratio: float

    def take(self, rows: Ints) -> "ClusterNoise":
        """Return the noise of some rows."""
        return self._replace(clusters=self.clusters[rows])

    def covariances(self) -> Floats:
        """Return the intercepts' part in the covariance matrix of the outcomes."""
        return np.asarray(self.ratio * (self.clusters[:, None] == self.clusters))

    def whitened(self, values: Floats) -> Floats:
        """Subtract the share of each cluster's mean that makes the rows' noise independent."""
        clusters = FixedEffects(self.clusters)
        shares = 1 - 1 / np.sqrt(1 + self.ratio * clusters.sizes)
        return np.asarray(values - (clusters.means(values).T * shares).T[clusters.codes])

    def explained(self, precision: Floats) -> sparse.csr_array:
        """Return A, with a row for each cluster, such that P - A'A is the outcomes' precision."""
        totals = np.bincount(self.clusters, precision)
        factors = np.sqrt(self.ratio / (1 + self.ratio * totals))
        places = (self.clusters, np.arange(len(precision)))
        return sparse.csr_array((precision * factors[self.clusters], places))


def cluster_noise(residuals: Floats, clusters: Ints | None) -> ClusterNoise | None:
    """Estimate the ratio by the method of moments. Return None if the clusters share no noise."""
    if clusters is None:
        return None
    effects = FixedEffects(clusters)
    if not effects.degrees:
        return None
    n_pairs = effects.sizes @ (effects.sizes - 1)
    shared = ((effects.sums(residuals) ** 2).sum() - residuals @ residuals) / n_pairs
    if shared <= 0:
        return None
    within = (effects.centred(residuals) ** 2).sum() / effects.degrees
    return ClusterNoise(clusters, float(shared / max(within, shared / _LARGEST_RATIO)))
