"""Limits of follow-up that depend on a covariate, such as the time from entry to a study's end.

For example, if a study ends in 2020, no unit that entered in 2018 is followed beyond two years.
This module draws such limits through the data, and says how unlikely each is to arise by chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.follow_up import COMPETING, EVENT, KNOWN, TIME
from matchboot.core.sample import Sample
from matchboot.models.censoring.terms import REACHING

_LEAST_CHANCE = 1e-12


class Limit(NamedTuple):
    """Some units, and for each a time before the horizon that no unit like it outlasted."""

    rows: Ints
    times: Floats
    description: str  # as in "with the highest values of year"
    choices: int  # the number of candidate groups from which this group was picked
    is_at_an_end: bool  # of the covariate's range


def limits_along(name: str, values: Floats, ordered: Ints, sample: Sample) -> Iterator[Limit]:
    """Yield up to three limits: one at each end of a covariate's range, and one inside it.

    ``ordered`` lists the rows to look at, by rising value. Call a unit *complete* if it has the
    longest time among them, which is usually the horizon. The group at an end holds the units
    beyond the outermost complete unit, and its limit is the least concave curve above their times.
    The group inside lies between two successive complete units, and its limit is its longest
    time. Of all such groups, it is the one whose chances of staying to the horizon sum to the most.
    """
    time = sample.extras[TIME]
    longest = time[ordered].max()
    complete_values = values[ordered[time[ordered] == longest]]
    for sign, word, edge in (
        (1, "highest", complete_values[-1]),
        (-1, "lowest", complete_values[0]),
    ):
        is_beyond = sign * values[ordered] > sign * edge
        rows = ordered[is_beyond][::sign]  # from the edge outward
        if len(rows):
            times = _concave_limit(sign * (values[rows] - edge), time[rows], longest)
            yield Limit(rows, times, f"with the {word} values of {name}", 1, is_at_an_end=True)

    levels = np.unique(complete_values)
    starts = values[ordered].searchsorted(levels[:-1], side="right")
    stops = values[ordered].searchsorted(levels[1:], side="left")
    if not (stops > starts).any():
        return
    expected = np.r_[0, sample.extras[REACHING][ordered].cumsum()]
    gap = np.argmax(np.where(stops > starts, expected[stops] - expected[starts], -1))
    rows = ordered[starts[gap] : stops[gap]]
    lowest = values[rows[0]]
    highest = values[rows[-1]]
    description = f"with {name} from {lowest:g} to {highest:g}"
    if lowest == highest:
        description = f"with {name} = {lowest:g}"
    yield Limit(
        rows, np.full(len(rows), time[rows].max()), description, len(starts), is_at_an_end=False
    )


def _concave_limit(distances: Floats, times: Floats, longest: float) -> Floats:
    """Return the least concave curve above (0, longest) and the points, at each point.

    The points are (distance, time), and ``distances`` must be in ascending order.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    levels, starts, places = np.unique(distances, return_index=True, return_inverse=True)
    heights = np.r_[longest, np.maximum.reduceat(times, starts)]
    levels = np.r_[0, levels]
    widths = np.diff(levels)
    corners = isotonic_regression(
        np.diff(heights) / widths, weights=widths, increasing=False
    ).blocks
    curve = np.interp(levels[1:], levels[corners], heights[corners])
    return np.asarray(np.maximum(curve, heights[1:])[places])


class Outlasting:
    """Says how unlikely it is that nobody outlasts a limit, under the model of censoring."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._relative_hazard = -np.log(sample.extras[REACHING].clip(_LEAST_CHANCE, 1))
        censored = ~sample.extras[KNOWN]
        self._baselines = []
        for arm in (~sample.treatment, sample.treatment):
            times, steps = _hazard(
                sample.extras[TIME][arm], censored[arm], self._relative_hazard[arm]
            )
            self._baselines.append((times, np.r_[0, steps.cumsum()]))

    def surprise(self, limit: Limit) -> float:
        """Return minus the logarithm of the chance that none of the units outlasts its limit u.

        That is -sum log(1 - G(u) S(u)). Here G = exp(-H(u) r) is a unit's chance of staying
        uncensored, where H is Breslow's cumulative hazard in its arm. Its relative hazard r is
        minus the logarithm of its fitted chance of staying to the horizon. S is the group's
        Kaplan-Meier survival.
        """
        sample = self._sample
        rows = limit.rows
        hazard = np.zeros(len(rows))
        for arm, (times, cumulative) in enumerate(self._baselines):
            is_of_arm = sample.treatment[rows] == arm
            hazard[is_of_arm] = cumulative[times.searchsorted(limit.times[is_of_arm], side="right")]
        has_ended = (sample.extras[EVENT] | sample.extras[COMPETING])[rows]
        times, steps = _hazard(sample.extras[TIME][rows], has_ended, np.ones(len(rows)))
        survival = np.r_[1, (1 - steps).cumprod()][times.searchsorted(limit.times, side="right")]
        chances = np.exp(-hazard * self._relative_hazard[rows]) * survival
        return float(-np.log1p(-chances.clip(max=1 - _LEAST_CHANCE)).sum())


def _hazard(time: Floats, happened: Bools, risk: Floats) -> tuple[Floats, Floats]:
    """Return the distinct times, and Breslow's step in the cumulative hazard at each.

    A step is the count of ``happened`` at that time, over the sum of ``risk`` among those at risk.
    """
    times, places = np.unique(time, return_inverse=True)
    at_risk = np.bincount(places, risk)[::-1].cumsum()[::-1]
    return times, np.bincount(places, happened) / np.maximum(at_risk, _LEAST_CHANCE)
