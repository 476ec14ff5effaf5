"""E-values (VanderWeele and Ding 2017)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_PER_SD = 0.91  # the logarithm of the risk ratio that one SD of a numeric outcome stands for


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
    """Return the E-values of a line. ``risks`` are the treated's and the controls', if any."""
    transform = math.log if scale in ("rr", "or") else float
    effect = transform(estimate)
    if scale == "rr":
        log_ratio, basis = effect, "the risk ratio"
    elif risks is not None:
        if min(risks) <= 0:
            return None
        log_ratio = math.log(risks[0] / risks[1])
        basis = "the ratio of the two risks, with an interval as far from no effect as this one"
    elif sd:
        log_ratio = _PER_SD * effect / sd
        basis = (
            f"the approximate risk ratio exp({_PER_SD} d), d being the effect in SDs of {sd:.4g}"
        )
    else:
        return None
    if lower is None or upper is None:
        return EValue(_of(log_ratio), None, basis)
    ends = [transform(max(end, 1e-300) if transform is math.log else end) for end in (lower, upper)]
    nearer = 0.0 if ends[0] <= 0 <= ends[1] else min(ends, key=abs)
    return EValue(_of(log_ratio), _of(log_ratio * nearer / (effect or 1)), basis)


def _of(log_ratio: float) -> float:
    ratio = math.exp(min(abs(log_ratio), 300))
    return ratio + math.sqrt(ratio * (ratio - 1))
