"""One arm's weighted risk sets, from which its curve and the hazard ratio both follow.

At the time t, a unit that is still followed has the weight w f(t). Here w is its weight in the
estimator, and the *factor* f is one over its chance of staying uncensored until t. The factors are
scaled to the mean 1 among the units at risk. So if censoring does not depend on the covariates,
they are all 1, and the usual weighted analyses result.

The factors are held constant within each of some *periods*, so the cost is linear in the units.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from matchboot.core.arrays import Bools, Floats
from matchboot.models.censoring.staying import Staying

_MOST_PERIODS = 30
_LARGEST_RATIO = 100.0  # of two factors at one time, so that no unit can crowd out all the others


class RiskSets:
    """The risk sets at some ``times``, which must include every time of an event in the arm.

    Attributes
    ----------
    at_risk, events, competing : array with an entry for each time
        The total weight of the units that are at risk, that have the event, and that have a
        competing one.
    n_events : array with an entry for each time
        The number of events among the units in use.
    """

    def __init__(
        self,
        times: Floats,
        time: Floats,
        has_event: Bools,
        has_competing: Bools,
        weights: Floats,
        staying: Staying | None,
    ) -> None:
        self.times = times
        self.total_weight = float(weights.sum())
        # All arrays over units are sorted by time, so that those at risk are the last ones.
        self._order = time.argsort(kind="stable")
        self._weights = weights[self._order]
        self._staying = None if staying is None else staying.take(self._order)
        self._has_event = has_event[self._order]
        self._has_competing = has_competing[self._order]
        self._n_passed = times.searchsorted(time[self._order], side="right")
        self._first_at_risk = time[self._order].searchsorted(times)
        self._cuts = np.concatenate([[-np.inf], _period_cuts(staying), [np.inf]])
        self._bounds = times.searchsorted(self._cuts, side="right")
        self._latest_factors = (-1, np.empty(0))

        self.at_risk = np.zeros(len(times))
        self._last_factors = np.ones(len(time))  # of each unit, when it was last at risk
        for start, stop, first, factors in self._periods(0, len(times)):
            from_last = (self._weights[first:] * factors)[::-1].cumsum()[::-1]
            self.at_risk[start:stop] = np.append(from_last, 0)[
                self._first_at_risk[start:stop] - first
            ]
            self._last_factors[first:] = factors
        last_weights = self._weights * self._last_factors
        self.events = self._totals_by_time(last_weights * self._has_event)
        self.competing = self._totals_by_time(last_weights * self._has_competing)
        self.n_events = self._totals_by_time(
            np.where(self._has_event & (self._weights > 0), 1.0, 0)
        )

    def _totals_by_time(self, values: Floats) -> Floats:
        totals = np.bincount(self._n_passed, values, len(self.times) + 1)
        return np.asarray(totals[1:], dtype=np.float64)

    def _periods(self, start: int, stop: int) -> Iterator[tuple[int, int, int, Floats]]:
        """Cut a range of the times into periods.

        Yield each part's start and stop, the first unit at risk in its period, and the factors of
        the units from that one on.
        """
        for period, (lower, upper) in enumerate(pairwise(self._bounds.tolist())):
            if max(lower, start) < min(upper, stop):
                first = int(self._first_at_risk[lower])
                yield max(lower, start), min(upper, stop), first, self._factors(period, first)

    def _factors(self, period: int, first: int) -> Floats:
        if self._latest_factors[0] == period:
            return self._latest_factors[1]
        weights = self._weights[first:]
        factors = np.ones(len(weights))
        if self._staying is not None and weights.any():
            staying = self._staying.take(slice(first, None))
            exponents = staying.log_inverse_between(*self._cuts[period : period + 2])
            exponents -= exponents[weights > 0].min()
            factors = np.exp(np.minimum(exponents, np.log(_LARGEST_RATIO)))
            factors /= np.average(factors, weights=weights)
        self._latest_factors = (period, factors)
        return factors

    def in_time_order(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sort an array over the arm's units as ``add_martingale_terms`` needs it."""
        return values[self._order]

    def martingale_sums(self, at_event: Floats, at_competing: Floats, drift: Floats) -> Floats:
        """Return, for each unit, a sum over the times at which it was at risk.

        Each argument has an entry for each time. The unit gets f ``at_event`` or f ``at_competing``
        at the time of its own event, and loses f ``drift`` at every time.
        """
        sums = np.zeros(len(self._order))
        self.add_martingale_terms(sums, at_event, at_competing, drift, 0, len(self.times))
        by_unit = np.empty(len(sums))
        by_unit[self._order] = sums
        return by_unit

    def add_martingale_terms(
        self,
        sums: Floats,
        at_event: Floats,
        at_competing: Floats,
        drift: Floats,
        start: int,
        stop: int,
    ) -> None:
        """Add the terms of a range of the times to ``sums``, whose units are in time order."""
        for lower, upper, first, factors in self._periods(start, stop):
            leaving_from, staying_from = self._n_passed.searchsorted([lower, upper], side="right")
            drifted = drift[lower:upper].cumsum()
            sums[staying_from:] -= drifted[-1] * factors[staying_from - first :]

            leaving = slice(leaving_from, staying_from)
            last = self._n_passed[leaving] - 1
            terms = self._has_event[leaving] * at_event[last] - drifted[last - lower]
            terms += self._has_competing[leaving] * at_competing[last]
            sums[leaving] += factors[leaving_from - first : staying_from - first] * terms


def _period_cuts(staying: Staying | None) -> Floats:
    """Return the times of censoring, or if they are many, some that divide them evenly."""
    if staying is None:
        return np.empty(0)
    times = staying.times
    if len(times) <= _MOST_PERIODS:
        return times
    return np.quantile(times, np.arange(1, _MOST_PERIODS + 1) / _MOST_PERIODS, method="lower")
