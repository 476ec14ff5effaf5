"""``nearest`` on resamples so large that a unit's match is among its nearest few."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.core.arrays import LANES, Bools, Copies, Floats
from matchboot.core.steps import CountedLoop
from matchboot.estimators.fast.neighbors import rematch_unresolved
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.kernels.lanes import STRIDE, SUMS
from matchboot.kernels.lists import MOST_LISTED
from matchboot.resampling.base import Resamples, Scheme, positions
from matchboot.resampling.copies import Listing, can_draw_copies, count_copies, draw_copies
from matchboot.resampling.given import Given, Rows
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest
from matchboot.resampling.strata import Stratified, Stratum

_RUNS_OUT = 1e-4  # the share of resamples in which some list may be too short
_LONGEST = 64  # beyond this, plus four for each neighbour, one resample at a time is faster
_MOST_UNITS = 1 << 18  # with ties, each takes a kilobyte


class SideBySide(ResampleBackend):
    """Rematches 32 resamples at once, with the kernels of ``kernels.lanes``."""

    rank = 10
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if request.se or request.scheme.keeps_controls or not isinstance(fit, NearestFit):
            return False
        if not fit.suits_kernels:
            return False
        if 8 * request.scheme.size < fit.sample.n:  # the lists would be too long
            return False
        if request.refit and fit.logit is not None and fit.logit.is_fitted:
            return False
        length, n = _list_length(fit, request.scheme), fit.sample.n
        bases = [one.basis for one in fit.corrections.values() if one.basis is not None]
        kept = length + sum(basis.shape[1] ** 2 // 2 for basis in bases)  # for each unit
        if n <= _MOST_UNITS:
            return length > 0 and n * kept <= MOST_LISTED
        is_line = length > 0 and fit.line is not None and len(fit.space.row) == n
        return is_line and fit.sides(length)[0].needs_only_presence

    def __init__(self, fit: NearestFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        self._sides = fit.sides(_list_length(fit, request.scheme))

    def on(self, resamples: Resamples) -> Repeats:
        copies, is_counted = count_copies(*resamples, np.arange(self.fit.sample.n))
        return Repeats(self._estimates(copies, len(is_counted), resamples.where, is_counted))

    def run(self, count: int) -> Repeats:
        scheme = self.request.scheme
        if isinstance(scheme, Given):
            batches: Iterator[Floats] = map(self._on_rows, scheme.batches())
        elif isinstance(scheme, Stratified) and can_draw_copies(scheme, self.fit.sample):
            batches = self._drawn(scheme.strata(self.fit.sample), count)
        else:
            return super().run(count)
        estimates = np.empty(count)
        with CountedLoop("resampling", count) as step:
            for found in batches:
                estimates[step.done : step.done + len(found)] = found
                step.advance(len(found))
        return Repeats(estimates)

    def _drawn(self, strata: list[Stratum], count: int) -> Iterator[Floats]:
        side, *others = self._sides
        marked = side.arm if len(strata) == 2 and not others and side.needs_only_presence else -1
        for batch in draw_copies(strata, count, self.rng, marked=marked):
            yield self._estimates(*batch)

    def _on_rows(self, given: Rows) -> Floats:
        order = self.fit.order
        copies, is_counted = count_copies(given.rows, given.starts, order)

        def listing(which: Bools) -> Resamples:
            return given.as_resamples(positions(order)).where(which)

        return self._estimates(copies, len(is_counted), listing, is_counted)

    def _estimates(
        self,
        copies: Copies,
        count: int,
        listing: Listing,
        is_counted: Bools | None = None,
    ) -> Floats:
        """Sum over the sides, and pass any resamples that they leave open to a general path."""
        sums, estimates = np.zeros((len(copies), SUMS, LANES)), np.empty(count)
        for side in self._sides:
            side.add(copies, sums)
        if _divide(sums, estimates) or (is_counted is not None and not is_counted.all()):
            is_open = (
                np.isinf(estimates) if is_counted is None else np.isinf(estimates) | ~is_counted
            )
            estimates[is_open] = rematch_unresolved(self, listing(is_open))
        return estimates


@in_place
def _divide(sums: Floats, out: Floats) -> int:
    """Fill in the estimates, with infinity where copies were lost. Count those."""
    left_open = 0
    for at in range(len(out)):
        group, lane = at // LANES, at % LANES
        out[at] = sums[group, 0, lane] / sums[group, 1, lane] if sums[group, 1, lane] else np.nan
        if not sums[group, 2, lane] < 0.5:  # or NaN
            out[at], left_open = np.inf, left_open + 1
    return left_open


def _list_length(fit: NearestFit, scheme: Scheme) -> int:
    """Return how many candidates to list, or 0 if that would be too many."""
    sample, estimator = fit.sample, fit.estimator
    rates = [scheme.size / sample.n] * 2
    if (controls := scheme.controls) is not None:
        rates = [controls / sample.n_control, (scheme.size - controls) / sample.n_treated]
    rate = min(rates[pool] for pool in estimator.pools)
    return _enough(round(rate, 3), fit.neighbors, scheme.size.bit_length())


@lru_cache(maxsize=1024)
def _enough(rate: float, neighbors: int, size_bits: int) -> int:
    """A list runs out if a Poisson count of its copies is under ``neighbors``.

    A resample uses about ``2 ** (size_bits - 2)`` lists: one for each distinct focal unit.
    """
    for length in range(STRIDE, _LONGEST + 4 * neighbors + 1, STRIDE) if rate else ():
        mean = rate * length
        chances = (
            math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) for k in range(neighbors)
        )
        if sum(chances) * 2 ** (size_bits - 2) <= _RUNS_OUT:
            return length
    return 0
