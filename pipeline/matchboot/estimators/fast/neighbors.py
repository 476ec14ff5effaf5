"""Any ``nearest``: ties, several neighbours, corrections and scores."""

from matchboot.core.arrays import Floats
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.resampling.base import Resamples
from matchboot.resampling.repeat import (
    PlainLoop,
    Repeatable,
    Repeats,
    ResampleBackend,
    ResampleRequest,
)

_FEW = 4


class AnyNeighbors(ResampleBackend):
    """Searches again in each resample, with the kernels of ``kernels.rematch``."""

    rank = 50
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if (
            not isinstance(fit, NearestFit)
            or request.scheme.keeps_controls
            or not fit.suits_kernels
        ):
            return False
        return not (request.refit and fit.logit is not None and fit.logit.has_levels)

    def on(self, resamples: Resamples) -> Repeats:
        scheme, refit, se, _ = self.request
        return Repeats(*self.fit.rematching.estimates(resamples, scheme.size, refit=refit, se=se))


def rematch_unresolved(path: ResampleBackend, resamples: Resamples) -> Floats:
    """Return the estimates that a quicker path left open. For a few, compile nothing new."""
    general = PlainLoop if len(resamples.starts) - 1 <= _FEW else AnyNeighbors
    return general(path.fit, path.request, path.rng).on(resamples).estimates
