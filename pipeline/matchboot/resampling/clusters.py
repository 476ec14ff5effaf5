"""Resamples of whole clusters.

To add a scheme, copy this file within its folder, and pass an instance of your class to a method's
``by_repeating``. A scheme only says which units each resample holds, and so works with every
estimator.
"""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Indices, Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.resampling.base import Resamples, Scheme

_SEED_LIMIT = 1 << 63  # seeds are drawn from all non-negative 64-bit integers


class ByCluster(Scheme):
    """As many clusters as the sample has, drawn with replacement, each with all of its units."""

    def __init__(self, sample: Sample) -> None:
        self._cluster_of_row = cluster_codes(sample)
        self._cluster_sizes = np.bincount(self._cluster_of_row)
        if len(self._cluster_sizes) < 2:
            raise Unworkable("one-cluster", "All units are in one cluster, which shows no spread.")

    @property
    def size(self) -> int:
        """On average, a resample has as many units as the sample."""
        return len(self._cluster_of_row)

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        """Yield ``count`` resamples, in batches of ``self.batch``."""
        # A resample holds units, which are positions in ``order``, and not the sample's rows.
        cluster_of_unit = self._cluster_of_row[order]
        units_by_cluster = cluster_of_unit.argsort(kind="stable").astype(np.uint32)
        n_clusters = len(self._cluster_sizes)

        # The estimator may draw from ``rng`` between two batches. With a generator of the scheme's
        # own, the resamples depend neither on the estimator nor on the size of a batch.
        cluster_rng = np.random.default_rng(rng.integers(_SEED_LIMIT))
        for n_done in range(0, count, self.batch):
            n_resamples = min(self.batch, count - n_done)
            drawn_clusters = cluster_rng.integers(n_clusters, size=n_resamples * n_clusters)
            yield self._as_resamples(drawn_clusters, units_by_cluster)

    def _as_resamples(self, drawn_clusters: Ints, units_by_cluster: Indices) -> Resamples:
        """Replace each drawn cluster with its units.

        ``drawn_clusters`` holds the draws of several resamples, end to end. ``units_by_cluster``
        holds the units of cluster 0, then those of cluster 1, and so on.
        """
        sizes = self._cluster_sizes
        cluster_starts = np.cumsum(sizes) - sizes  # in ``units_by_cluster``
        drawn_sizes = sizes[drawn_clusters]
        drawn_starts = np.r_[0, np.cumsum(drawn_sizes)]  # in the result, followed by its end

        # Each drawn cluster is a run of ``units_by_cluster``, shifted to its place in the result.
        shifts = cluster_starts[drawn_clusters] - drawn_starts[:-1]
        places = np.arange(drawn_starts[-1]) + np.repeat(shifts, drawn_sizes)

        n_clusters = len(sizes)
        resample_starts = drawn_starts[::n_clusters].copy()  # kernels need a contiguous array
        return Resamples(units=units_by_cluster[places], starts=resample_starts)


def cluster_codes(sample: Sample) -> Ints:
    """Return each row's cluster as a number from 0 up.

    Clusters are numbered in the order in which they first appear, so their names change no draw.
    """
    assert sample.clusters is not None
    names = sample.clusters
    if names.dtype == object:
        names = names.astype(str)  # names of mixed types cannot be sorted
    _, first_rows, sorted_codes = np.unique(names, return_index=True, return_inverse=True)
    rank_of_first_row = first_rows.argsort().argsort()
    return np.asarray(rank_of_first_row[sorted_codes])
