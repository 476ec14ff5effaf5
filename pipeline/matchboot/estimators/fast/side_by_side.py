"""``nearest`` on resamples so large that a unit's match is among its nearest few candidates.

``kernels.lanes`` explains how 32 such resamples are rematched at once. This module decides when
that pays and how long the lists must be. A resample is left *open* if the lanes cannot finish it,
as when a list runs out, and a general path then rematches it. The docstring of the package
``kernels`` defines the terms.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.core.arrays import LANES, Bools, Copies, Floats
from matchboot.core.steps import CountedLoop
from matchboot.estimators.fast.unresolved import rematch_unresolved
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.kernels.lane_matching import DIFFERENCES, LOST, MATCHED, N_SUMS, STRIDE
from matchboot.kernels.lists import MOST_LISTED
from matchboot.resampling.base import Resamples, Scheme, positions
from matchboot.resampling.copies import (
    NO_STRATUM,
    ListResamples,
    can_draw_copies,
    count_copies,
    draw_copies,
)
from matchboot.resampling.given import GivenBatch, GivenResamples
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest
from matchboot.resampling.strata import Stratified, Stratum

_RUN_OUT_CHANCE = 1e-4  # the share of resamples in which some list may be too short
_MOST_UNITS_PER_DRAW = 8  # a resample of under an eighth of the sample needs too long lists
# Matching with ties takes about a kilobyte for each unit. So a larger sample than this is accepted
# only with one covariate, one neighbour and no ties.
_MOST_UNITS = 1 << 18
_HALF_A_COPY = 0.5  # a smaller loss is only the rounding of shared matches
_RATE_DECIMALS = 3  # rounding lets similar samples share one computed length

# If lists must be longer than 64 + 4 * neighbors, rematching one resample at a time is faster.
_LONGEST_LIST = 64
_LONGER_PER_NEIGHBOR = 4


class SideBySide(ResampleBackend):
    """Rematches 32 resamples at once, with the kernels of ``kernels.lanes``."""

    rank = 10
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if request.se or request.scheme.keeps_controls:
            return False
        if not isinstance(fit, NearestFit) or not fit.suits_kernels:
            return False
        if _MOST_UNITS_PER_DRAW * request.scheme.size < fit.sample.n:
            return False
        if request.refit and fit.logit is not None and fit.logit.is_fitted:
            return False  # a new score would change the lists
        length = _list_length(fit, request.scheme)
        return length > 0 and _fits_in_memory(fit, length)

    def __init__(self, fit: NearestFit, request: ResampleRequest, rng: np.random.Generator) -> None:
        super().__init__(fit, request, rng)
        self._matchers = fit.arm_matchers(_list_length(fit, request.scheme))

    def repeat_on(self, resamples: Resamples) -> Repeats:
        all_units = np.arange(self.fit.sample.n)
        copies, is_counted = count_copies(resamples.units, resamples.starts, all_units)
        return Repeats(self._estimates(copies, len(is_counted), resamples.where, is_counted))

    def run(self, count: int) -> Repeats:
        """Go straight to the copies where the scheme allows it, without listing the units."""
        scheme = self.request.scheme
        if isinstance(scheme, GivenResamples):
            batches: Iterator[Floats] = map(self._estimates_on_given, scheme.batches())
        elif isinstance(scheme, Stratified) and can_draw_copies(scheme, self.fit.sample):
            batches = self._draw_and_estimate(scheme.strata(self.fit.sample), count)
        else:
            return super().run(count)
        estimates = np.empty(count)
        with CountedLoop("resampling", count) as progress:
            for batch_estimates in batches:
                estimates[progress.done : progress.done + len(batch_estimates)] = batch_estimates
                progress.advance(len(batch_estimates))
        return Repeats(estimates)

    def _draw_and_estimate(self, strata: list[Stratum], count: int) -> Iterator[Floats]:
        """Yield the estimates on each batch of drawn resamples."""
        marked = NO_STRATUM
        is_by_arm = len(strata) == 2
        if is_by_arm and len(self._matchers) == 1 and self._matchers[0].needs_only_presence:
            marked = self._matchers[0].pool
        for batch in draw_copies(strata, count, self.rng, marked=marked):
            yield self._estimates(batch.copies, batch.n_resamples, batch.list_resamples)

    def _estimates_on_given(self, batch: GivenBatch) -> Floats:
        order = self.fit.order
        copies, is_counted = count_copies(batch.rows, batch.starts, order)

        def list_resamples(is_chosen: Bools) -> Resamples:
            return batch.as_resamples(positions(order)).where(is_chosen)

        return self._estimates(copies, len(is_counted), list_resamples, is_counted)

    def _estimates(
        self,
        copies: Copies,
        n_resamples: int,
        list_resamples: ListResamples,
        is_counted: Bools | None = None,
    ) -> Floats:
        """Return the estimates on one batch.

        A resample is rematched another way if it lost copies (see ``kernels.lanes``), or if
        ``is_counted`` says that its copies are incomplete. None says that all are complete.
        """
        sums = np.zeros((len(copies), N_SUMS, LANES))
        for matcher in self._matchers:
            matcher.add(copies, sums)
        estimates = np.empty(n_resamples)
        n_open = _estimates_from_sums(sums, estimates)
        if n_open == 0 and (is_counted is None or is_counted.all()):
            return estimates

        is_open = np.isinf(estimates)
        if is_counted is not None:
            is_open |= ~is_counted
        estimates[is_open] = rematch_unresolved(self, list_resamples(is_open))
        return estimates


@in_place
def _estimates_from_sums(sums: Floats, estimates: Floats) -> int:
    """Fill in the estimates, with infinity where a resample lost copies. Return how many did."""
    n_open = 0
    for resample in range(len(estimates)):
        group = resample // LANES
        lane = resample % LANES
        n_matched = sums[group, MATCHED, lane]
        estimates[resample] = sums[group, DIFFERENCES, lane] / n_matched if n_matched else np.nan
        if not sums[group, LOST, lane] < _HALF_A_COPY:  # written so that NaN counts as a loss
            estimates[resample] = np.inf
            n_open += 1
    return n_open


def _fits_in_memory(fit: NearestFit, length: int) -> bool:
    """Whether there is room for lists of this length, and for what the lanes keep beside them."""
    n_units = fit.sample.n
    if n_units > _MOST_UNITS:
        is_line_of_distinct_units = fit.line is not None and len(fit.space.row) == n_units
        return is_line_of_distinct_units and fit.arm_matchers(length)[0].needs_only_presence
    values_per_unit = length
    for arm_fit in fit.corrections.values():
        if arm_fit.basis is not None:
            values_per_unit += arm_fit.basis.shape[1] ** 2 // 2  # the products of its terms
    return n_units * values_per_unit <= MOST_LISTED


def _list_length(fit: NearestFit, scheme: Scheme) -> int:
    """Return how many candidates to list, or 0 if that would be too many."""
    sample = fit.sample
    n_drawn_controls = scheme.n_drawn_controls
    if n_drawn_controls is None:
        rate = scheme.size / sample.n
    else:
        n_drawn_treated = scheme.size - n_drawn_controls
        rate_of_arm = [n_drawn_controls / sample.n_control, n_drawn_treated / sample.n_treated]
        rate = min(rate_of_arm[pool] for pool in fit.estimator.pools)
    return _sufficient_length(round(rate, _RATE_DECIMALS), fit.neighbors, scheme.size.bit_length())


@lru_cache(maxsize=1024)
def _sufficient_length(rate: float, neighbors: int, size_bits: int) -> int:
    """Return the shortest length, in whole strides, at which lists seldom run out; or else 0.

    ``rate`` is the expected number of copies of one candidate. The copies on a list of length L
    are then about Poisson with the mean rate * L, and the list runs out if they are fewer than
    ``neighbors``. A resample whose size has ``size_bits`` binary digits uses about
    ``2 ** (size_bits - 2)`` lists, one for each distinct focal unit. That is a quarter to a half of
    its size. A *stride* is the ``STRIDE`` entries of a list that the kernel takes in one go.
    """
    if rate == 0:
        return 0
    n_lists = 2 ** (size_bits - 2)
    longest = _LONGEST_LIST + _LONGER_PER_NEIGHBOR * neighbors
    for length in range(STRIDE, longest + 1, STRIDE):
        mean = rate * length
        chance = sum(_poisson_probability(n_copies, mean) for n_copies in range(neighbors))
        if chance * n_lists <= _RUN_OUT_CHANCE:
            return length
    return 0


def _poisson_probability(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
