"""``nearest`` in one analysis of a small sample, where compiling would take longer than the work.

``compiled.jit_modes`` decides which analyses are small.
"""

import numpy as np

from matchboot.compiled.jit_modes import avoids_compiling, jit_mode
from matchboot.estimators.fast.neighbors import AnyNeighbors
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.resampling.base import BATCH, Resamples
from matchboot.resampling.repeat import (
    Repeatable,
    Repeats,
    ResampleBackend,
    ResampleRequest,
    repeat,
)

_MOST_RESAMPLES = 2_000  # more resamples than this repay compiling the kernels


class SmallSample(ResampleBackend):
    """Rematches with NumPy alone, by the tables of ``kernels.tables``."""

    rank = 1
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if not avoids_compiling() or request.se or not AnyNeighbors.applies(fit, request):
            return False
        assert isinstance(fit, NearestFit)
        refits_score = request.refit and fit.logit is not None and fit.logit.is_fitted
        return not refits_score

    def run(self, count: int) -> Repeats:
        if count <= _MOST_RESAMPLES:
            return super().run(count)
        with jit_mode("compile"):  # in which this path does not apply, so another is chosen
            return repeat(self.fit, self.request, count, self.rng)

    def repeat_on(self, resamples: Resamples) -> Repeats:
        # The tables' arrays have the shape (resamples, units of the sample), however small the
        # resamples are. So a batch is cut into parts, which bounds the memory.
        part_size = BATCH // self.fit.sample.n
        estimates = []
        for first in range(0, resamples.n_resamples, part_size):
            starts = resamples.starts[first : first + part_size + 1]
            part = Resamples(resamples.units[starts[0] : starts[-1]], starts - starts[0])
            estimates.append(self.fit.rematching.tables.estimates(part))
        return Repeats(np.concatenate(estimates))
