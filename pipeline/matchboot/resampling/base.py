"""What a resampling scheme is, and what it hands out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import LANES, Bools, Indices, Ints
from matchboot.core.sample import Sample

BATCH = 1 << 18  # units drawn at once: they stay in the processor's cache, and bound the memory


class Resamples(NamedTuple):
    """Resamples of any sizes, end to end: number r is ``units[starts[r]:starts[r + 1]]``.

    A unit is a position in the fit's own order of the sample, which has the controls first.
    """

    units: Indices
    starts: Ints

    def where(self, is_chosen: Bools) -> "Resamples":
        """Return some of the resamples."""
        sizes = np.diff(self.starts)
        units = self.units[np.repeat(is_chosen, sizes)]
        return Resamples(units, np.r_[0, np.cumsum(sizes[is_chosen])])


def equal_sized(units: Indices) -> Resamples:
    """Return the resamples that are the rows of a matrix."""
    return Resamples(units.reshape(-1), np.arange(0, units.size + 1, units.shape[1]))


@kernel
def largest_size(resamples: Resamples) -> int:
    """Return the number of units in the largest resample."""
    most = 0
    for row in range(len(resamples.starts) - 1):
        most = max(most, resamples.starts[row + 1] - resamples.starts[row])
    return most


def positions(order: Ints) -> Indices:
    """Return the position of each of the sample's rows in ``order``."""
    inverse = np.empty(len(order), dtype=np.uint32)
    inverse[order] = np.arange(len(order))
    return inverse


class Scheme(ABC):
    """Describes resamples, and draws them. A fast path that knows a scheme may draw them itself."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The units in a resample; on average, if that varies."""

    @property
    def controls(self) -> int | None:
        """How many controls every resample starts with, if the rest are all treated."""
        return None

    @property
    def keeps_controls(self) -> bool:
        """Whether the sample's own controls complete each resample."""
        return False

    @property
    def batch(self) -> int:
        """How many resamples to hand out at once: whole groups of lanes, if memory allows."""
        if self.size > BATCH:
            return 4
        return LANES * max(BATCH // (LANES * self.size), 1)

    @abstractmethod
    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        """Yield ``count`` resamples in batches, each valid until the next is drawn."""
