"""Rematching the resamples that a special fast path of ``nearest`` could not settle.

Such a resample is called *open*. For example, it has a tie that the path cannot handle.
"""

from matchboot.core.arrays import Floats
from matchboot.estimators.fast.neighbors import AnyNeighbors
from matchboot.resampling.base import Resamples
from matchboot.resampling.repeat import PlainLoop, ResampleBackend

_MOST_FOR_PLAIN_LOOP = 4  # up to this many resamples do not repay compiling the general kernels


def rematch_unresolved(path: ResampleBackend, resamples: Resamples) -> Floats:
    """Return the estimates on resamples that ``path`` left open, by a general backend."""
    backend = PlainLoop if resamples.n_resamples <= _MOST_FOR_PLAIN_LOOP else AnyNeighbors
    return backend(path.fit, path.request, path.rng).repeat_on(resamples).estimates
