"""``nearest`` in one analysis of a small sample, where compiling would take far the longest."""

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

_MOST_RESAMPLES = 2_000


class SmallSample(ResampleBackend):
    """Rematches with the tables of ``kernels.tables``."""

    rank = 1
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if not avoids_compiling() or request.se or not AnyNeighbors.applies(fit, request):
            return False
        assert isinstance(fit, NearestFit)
        return not (request.refit and fit.logit is not None and fit.logit.is_fitted)

    def run(self, count: int) -> Repeats:
        if count <= _MOST_RESAMPLES:
            return super().run(count)
        with jit_mode("compile"):
            return repeat(self.fit, self.request, count, self.rng)

    def on(self, resamples: Resamples) -> Repeats:
        (units, starts), step, found = resamples, BATCH // self.fit.sample.n, []
        for first in range(0, len(starts) - 1, step):
            own = starts[first : first + step + 1]
            part = Resamples(units[own[0] : own[-1]], own - own[0])
            found.append(self.fit.rematching.tables.repeat(part, np.empty(0))[0])
        return Repeats(np.concatenate(found))
