"""Resamples of whole clusters."""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Ints
from matchboot.core.errors import Unworkable
from matchboot.core.sample import Sample
from matchboot.resampling.base import Resamples, Scheme


def cluster_codes(sample: Sample) -> Ints:
    """Number the clusters by first appearance, so that their names change no draw."""
    assert sample.clusters is not None
    names = sample.clusters.astype(str) if sample.clusters.dtype == object else sample.clusters
    _, first, codes = np.unique(names, return_index=True, return_inverse=True)
    return np.asarray(first.argsort().argsort()[codes])


class ByCluster(Scheme):
    """As many clusters as the sample has, drawn with replacement, each with all of its units."""

    def __init__(self, sample: Sample) -> None:
        self._codes = cluster_codes(sample)
        if not self._codes.any():
            raise Unworkable("one-cluster", "All units are in one cluster, which shows no spread.")

    @property
    def size(self) -> int:
        return len(self._codes)

    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        members = self._codes[order].argsort(kind="stable").astype(np.uint32)
        sizes = np.bincount(self._codes)
        firsts, own = np.cumsum(sizes) - sizes, np.random.default_rng(rng.integers(1 << 63))
        for done in range(0, count, self.batch):
            drawn = own.integers(len(sizes), size=min(self.batch, count - done) * len(sizes))
            bounds = np.r_[0, np.cumsum(sizes[drawn])]
            at = np.arange(bounds[-1]) + np.repeat(firsts[drawn] - bounds[:-1], sizes[drawn])
            yield Resamples(members[at], bounds[:: len(sizes)].copy())
