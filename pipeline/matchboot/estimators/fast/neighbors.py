"""The general fast path of ``nearest``: ties, several neighbours, corrections and scores.

To add a fast path, copy this file within its folder. Any subclass of ``ResampleBackend`` there is
found without being registered. It needs a ``rank``, ``applies`` and ``repeat_on``, and must give
the estimates that ``PlainLoop`` gives. tests/study/test_conformance.py checks that with no edit.
"""

from matchboot.estimators.nearest_fit import NearestFit
from matchboot.resampling.base import Resamples
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest


class AnyNeighbors(ResampleBackend):
    """Searches again in each resample, with the kernels of ``kernels.rematch``."""

    # Of the fast paths that apply, the one with the lowest rank runs. This path is the most general
    # and the slowest, so the more special ones have lower ranks.
    rank = 50

    fit: NearestFit  # ``applies`` admits no other kind of fit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        """Whether this path can answer the request. It is asked about every estimator's fits."""
        if not isinstance(fit, NearestFit):
            return False
        if request.scheme.keeps_controls:  # the kernels expect both arms in each resample
            return False
        if not fit.suits_kernels:
            return False
        # A resample may lack a level of a categorical term, and the kernels cannot then refit the
        # propensity score.
        refits_levels = request.refit and fit.logit is not None and fit.logit.has_levels
        return not refits_levels

    def repeat_on(self, resamples: Resamples) -> Repeats:
        """Return the estimate on each resample of a batch, and its SE if the request asks for it.

        A resample that gives no estimate gets NaN.
        """
        request = self.request
        estimates, ses = self.fit.rematching.estimates(
            resamples, request.scheme.size, refit=request.refit, se=request.se
        )
        return Repeats(estimates, ses)
