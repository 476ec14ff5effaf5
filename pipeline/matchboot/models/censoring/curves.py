"""Each arm's survival curve, under an estimator's weights."""

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.follow_up import EVENT, KNOWN, STAYING, TIME
from matchboot.core.sample import Sample

_MOST_POINTS = 200
_LOG_POWER_LIMIT = 20


def survival_curves(
    sample: Sample, weights: Floats, horizon: float
) -> tuple[Floats, Floats] | None:
    """Return a grid of times, and each arm's weighted share with no event by each time.

    The shares have a row for the controls, and then a row for the treated.

    A unit whose outcome is known counts by its weight over its chance of staying uncensored.
    Return None if such units have no positive total weight in some arm.
    """
    time = sample.extras[TIME]
    event = sample.extras[EVENT]
    mass = weights * sample.extras[KNOWN] / sample.extras.get(STAYING, 1)

    times = np.unique(time[event])
    if len(times) > _MOST_POINTS:
        times = np.linspace(0, horizon, _MOST_POINTS + 1)
    times = np.union1d(times, [0, horizon])
    places = times.searchsorted(time[event])

    risks = []
    for arm in (0, 1):
        arm_mass = (sample.treatment == arm) * mass
        if arm_mass.sum() <= 0:
            return None
        risks.append(np.bincount(places, arm_mass[event], len(times)).cumsum() / arm_mass.sum())
    return times, 1 - np.array(risks)


def rescale_curve(curve: Floats, times: Floats, mean: float, *, is_risk: bool) -> Floats:
    """Multiply a survival curve's hazard by a constant, so that the curve agrees with ``mean``.

    If ``is_risk``, then ``mean`` is the risk at the last time. Otherwise it is the restricted mean
    time, which is the area under the curve.
    """
    from scipy.optimize import brentq  # slow to import

    def powered(log_power: float) -> Floats:
        return np.asarray(curve.clip(0, 1) ** np.exp(log_power))

    def gap(log_power: float) -> float:
        survival = powered(log_power)
        if is_risk:
            return float(1 - survival[-1]) - mean
        return float(survival[:-1] @ np.diff(times)) - mean

    if gap(-_LOG_POWER_LIMIT) * gap(_LOG_POWER_LIMIT) >= 0:
        return curve  # the estimate is at a bound or beyond, or the curve is flat
    return powered(brentq(gap, -_LOG_POWER_LIMIT, _LOG_POWER_LIMIT))
