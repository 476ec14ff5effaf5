"""Any ``nearest``: ties, several neighbours, corrections and scores."""

from matchboot.matching.base import Fit
from matchboot.matching.nearest_fit import NearestFit
from matchboot.matching.repeat import Path, Repeats, Request
from matchboot.resampling.base import Resamples


class AnyNeighbors(Path):
    """Searches again in each resample, with the kernels of ``matching.rematch``."""

    rank = 50
    fit: NearestFit

    @staticmethod
    def applies(fit: Fit, request: Request) -> bool:
        return isinstance(fit, NearestFit) and not request.scheme.keeps_controls

    def on(self, resamples: Resamples) -> Repeats:
        scheme, refit, se = self.request
        return Repeats(*self.fit.rematching.estimates(resamples, scheme.size, refit=refit, se=se))
