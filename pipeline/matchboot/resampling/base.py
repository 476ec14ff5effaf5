"""What a resampling scheme is, and what it hands out.

A *scheme* says which units each resample holds. It hands out its resamples in *batches*, so that
they need not all be in memory at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import LANES, Bools, Indices, Ints
from matchboot.core.sample import Sample

BATCH = 1 << 18
"""The target for the number of units in a batch, summed over its resamples.

A batch of this size fits in the processor's cache. ``Scheme.batch`` exceeds the target if the
resamples are large.
"""

_HUGE_RESAMPLES_PER_BATCH = 4  # for resamples that each hold more than ``BATCH`` units


class Resamples(NamedTuple):
    """Resamples of any sizes, end to end: number r is ``units[starts[r]:starts[r + 1]]``.

    A *unit* here is a position in the fit's own order of the sample, which has the controls first.
    The sample's row for it is ``fit.order[unit]``. For example, the two resamples (0, 0, 3) and
    (1, 2) have ``units = [0, 0, 3, 1, 2]`` and ``starts = [0, 3, 5]``.
    """

    units: Indices  # shape (sum of the sizes,)
    starts: Ints  # shape (number of resamples + 1,)

    @property
    def n_resamples(self) -> int:
        return len(self.starts) - 1

    def where(self, is_chosen: Bools) -> "Resamples":
        """Return the resamples for which ``is_chosen``, shape (resamples,), is true."""
        sizes = np.diff(self.starts)
        units = self.units[np.repeat(is_chosen, sizes)]
        starts = np.r_[0, np.cumsum(sizes[is_chosen])]
        return Resamples(units, starts)


def equal_sized(units: Indices) -> Resamples:
    """Return the resamples that are the rows of a matrix."""
    return Resamples(units.reshape(-1), np.arange(0, units.size + 1, units.shape[1]))


@kernel
def largest_size(resamples: Resamples) -> int:
    """Return the number of units in the largest resample.

    Resamples may differ in size. A kernel sizes its working arrays for the largest, and reuses them
    for the whole batch.
    """
    starts = resamples.starts
    largest = 0
    for resample in range(len(starts) - 1):
        largest = max(largest, starts[resample + 1] - starts[resample])
    return largest


def positions(order: Ints) -> Indices:
    """Return the position in ``order`` of each of the sample's rows: the inverse permutation."""
    inverse = np.empty(len(order), dtype=np.uint32)
    inverse[order] = np.arange(len(order))
    return inverse


class Scheme(ABC):
    """Describes resamples, and draws them. A fast path that knows a scheme may draw them itself.

    A subclass must give ``size`` and ``draw``. ``clusters.ByCluster`` is a short example.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of units drawn for a resample, or its average if it varies.

        Controls that are kept and not drawn (see ``keeps_controls``) do not count.
        """

    @property
    def n_drawn_controls(self) -> int | None:
        """The number of controls drawn for each resample, or None if that is not fixed.

        A scheme that gives a number must put the controls first in every resample.
        """
        return None

    @property
    def keeps_controls(self) -> bool:
        """Whether only the treated are drawn, and each resample keeps all the sample's controls.

        ``draw`` then lists only the treated, and whoever repeats the estimator adds the controls.
        """
        return False

    @property
    def batch(self) -> int:
        """How many resamples to hand out at once.

        Some kernels rematch ``LANES`` = 32 resamples at once. So this is the largest multiple of 32
        that stays within ``BATCH`` units, and at least 32. If a single resample has more than
        ``BATCH`` units, it is only a few, to save memory.
        """
        if self.size > BATCH:
            return _HUGE_RESAMPLES_PER_BATCH
        n_groups = max(BATCH // (LANES * self.size), 1)
        return LANES * n_groups

    @abstractmethod
    def draw(
        self, sample: Sample, order: Ints, count: int, rng: np.random.Generator
    ) -> Iterator[Resamples]:
        """Yield ``count`` resamples in batches. Drawing a batch may overwrite the one before.

        ``order`` is the fit's order of the sample's rows, and the resamples hold positions in it.
        """
