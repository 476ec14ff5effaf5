"""E-values (VanderWeele and Ding 2017)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from matchboot.core.text import significant

_LOG_RATIO_PER_SD = 0.91  # the log risk ratio that one SD of a numeric outcome stands for
_SMALLEST_RATIO = 1e-300  # so that an interval which reaches 0 has a logarithm
_LARGEST_LOG_RATIO = 300  # so that the E-value does not overflow


@dataclass(frozen=True)
class EValue:
    """The least risk ratio that a confounder needs, with both treatment and outcome.

    Attributes
    ----------
    estimate : float
        To explain the estimate away.
    interval : float or None
        To bring no effect into the interval; 1 if it is there already.
    basis : str
        How the effect was turned into a risk ratio.

    Examples
    --------
    >>> result.e_value.estimate > result.e_value.interval >= 1
    True
    """

    estimate: float
    interval: float | None
    basis: str


def e_value(
    estimate: float,
    lower: float | None,
    upper: float | None,
    scale: str,
    risks: Sequence[float] | None,
    sd: float,
) -> EValue | None:
    """Return the E-values of an estimate and its interval, or None if it has no risk ratio.

    ``risks`` are the treated's and the controls', for a 0/1 outcome. ``sd`` is the outcome's.
    """
    effect = _on_additive_scale(estimate, scale)
    if scale == "rr":
        log_ratio = effect
        basis = "the risk ratio"
    elif scale == "hr":
        log_ratio = _log_risk_ratio_of_hazards(effect)
        basis = "the risk ratio that this hazard ratio stands for if the event is common"
    elif risks is not None:
        treated_risk, control_risk = risks
        if min(risks) <= 0:
            return None
        log_ratio = math.log(treated_risk / control_risk)
        basis = "the ratio of the two risks"
    elif sd:
        log_ratio = _LOG_RATIO_PER_SD * effect / sd
        basis = (
            f"the approximate risk ratio exp({_LOG_RATIO_PER_SD} d), d being the effect in SDs of "
            f"{significant(sd)}"
        )
    else:
        return None
    if lower is None or upper is None:
        return EValue(_e_value_of(log_ratio), None, basis)

    # The interval's E-value is that of its end nearer to no effect. That end is taken to be the
    # same share of the log risk ratio as it is of the estimate.
    lower = _on_additive_scale(lower, scale)
    upper = _on_additive_scale(upper, scale)
    nearer_end = 0.0 if lower <= 0 <= upper else min(lower, upper, key=abs)
    log_ratio_at_end = log_ratio * nearer_end / (effect or 1)
    if scale == "hr":
        log_ratio_at_end = _log_risk_ratio_of_hazards(nearer_end)
    return EValue(_e_value_of(log_ratio), _e_value_of(log_ratio_at_end), basis)


def _log_risk_ratio_of_hazards(log_hazard_ratio: float) -> float:
    """Return the logarithm of (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR))."""
    root = math.exp(log_hazard_ratio / 2)
    return math.log((1 - 0.5**root) / (1 - 0.5 ** (1 / root)))


def _on_additive_scale(value: float, scale: str) -> float:
    """Return a difference as it is, and a ratio as its logarithm."""
    if scale in ("rr", "or", "hr"):
        return math.log(max(value, _SMALLEST_RATIO))
    return float(value)


def _e_value_of(log_ratio: float) -> float:
    """Return RR + sqrt(RR (RR - 1)). A risk ratio below 1 is inverted first."""
    ratio = math.exp(min(abs(log_ratio), _LARGEST_LOG_RATIO))
    return ratio + math.sqrt(ratio * (ratio - 1))
