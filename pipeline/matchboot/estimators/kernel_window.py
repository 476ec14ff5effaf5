"""Kernel-weighted sums over propensity scores, without visiting each pair of units.

The uniform kernel is K(u) = 1 and the Epanechnikov kernel is K(u) = 1 - u^2, both for |u| <= 1.
As these are polynomials, every kernel sum follows from running sums over the sorted scores.
"""

from typing import Literal

import numpy as np

from matchboot.core.arrays import Floats

Shape = Literal["epanechnikov", "uniform"]

# How far each kernel reaches, in bandwidths. Whatever the rounding, a score on the very edge is
# inside a uniform kernel, and outside an Epanechnikov kernel, which would give it no weight.
_REACH = {"uniform": 1 + 1e-9, "epanechnikov": 1 - 1e-6}


class KernelWindow:
    """Sums values that lie at ``scores``, with a kernel around each of the ``centers``.

    ``counts`` holds the number of scores within reach of each centre.

    Running sums of the squares of scores / bandwidth would lose their digits by cancellation. So
    the line is cut into bins one bandwidth wide, and each score is measured from the start of its
    bin. A kernel covers parts of three bins: its centre's bin and the one on either side.
    """

    def __init__(self, scores: Floats, centers: Floats, bandwidth: float, shape: Shape) -> None:
        self._shape = shape
        self._order = scores.argsort()
        positions = scores[self._order] / bandwidth
        centers = centers / bandwidth
        start = positions.searchsorted(centers - _REACH[shape])
        stop = positions.searchsorted(centers + _REACH[shape], side="right")
        self.counts = stop - start

        center_bins = np.floor(centers)
        middle_start = positions.searchsorted(center_bins).clip(start, stop)
        middle_stop = positions.searchsorted(center_bins + 1).clip(start, stop)
        self._position_in_bin = positions % 1
        # These have a column for each centre: the four ends of its three parts among the sorted
        # scores, and the signed distances from the centre to the starts of its three bins.
        self._part_ends = np.array([start, middle_start, middle_stop, stop])
        self._bin_offsets = center_bins + np.array([[-1], [0], [1]]) - centers

    def sums(self, values: Floats) -> Floats:
        """Return the sum of K(u) times the value, for each centre. There is a value for each score.

        In bandwidths, let d be the distance from the centre to the start of a bin, and f that from
        the bin's start to a score. Then u = d + f, so the Epanechnikov kernel is
        (1 - d^2) - 2 d f - f^2.
        """
        sorted_values = values[self._order]
        sums = self._moments(sorted_values, power=0)
        if self._shape == "epanechnikov":
            first_moments = self._moments(sorted_values, power=1)
            second_moments = self._moments(sorted_values, power=2)
            offsets = self._bin_offsets
            sums = (1 - offsets**2) * sums - 2 * offsets * first_moments - second_moments
        return np.asarray(sums.sum(axis=0))

    def _moments(self, sorted_values: Floats, *, power: int) -> Floats:
        """Return the sum of f^power times the value, by part (3 rows) and by centre (columns)."""
        running_sums = np.append(0, (sorted_values * self._position_in_bin**power).cumsum())
        return np.asarray(np.diff(running_sums[self._part_ends], axis=0))
