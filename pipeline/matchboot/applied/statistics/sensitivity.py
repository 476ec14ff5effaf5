"""How much hidden bias it would take to explain a paired result away (Rosenbaum 2002, ch. 4).

Gamma is the most by which the odds of treatment may differ between the two units of a pair.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import InputError
from matchboot.core.events import is_binary
from matchboot.estimators.base import Fit

_LARGEST = 1e6


@dataclass(frozen=True)
class Bound:
    """The range of the one-sided p-value under one Gamma."""

    gamma: float
    p_lower: float
    p_upper: float


@dataclass(frozen=True)
class Sensitivity:
    """Rosenbaum's bounds.

    Attributes
    ----------
    test : str
    alternative : "greater" or "less"
        The side to which the test's statistic leans.
    bounds : list
        Each has a ``gamma``, and the range of the one-sided p-value: ``p_lower`` to ``p_upper``.
    critical_gamma, alpha : float
        The Gamma at which the upper bound reaches ``alpha``; None if it starts above it.

    Examples
    --------
    >>> pairs = matchboot.estimate(**nsw, outcome="re78", estimator="pairs", sensitivity=[1, 2])
    >>> [bound.p_upper < 0.05 for bound in pairs.sensitivity.bounds]
    [True, False]
    """

    test: str
    alternative: str
    alpha: float
    bounds: list[Bound]
    critical_gamma: float | None


def why_no_bounds(fit: Fit) -> str | None:
    """Say why a fit has no bounds, if so."""
    links = fit.matches() if "pairs" in fit.estimator.__capabilities__.provides else None
    if links is None or len(links.unit) > fit.n_matched:
        return f"Rosenbaum's bounds are for one-to-one pairs, not {fit.estimator.label}. Use pairs."
    if fit.sample.clusters is not None or fit.sample.weights is not None:
        return "Rosenbaum's bounds cannot allow for clusters or survey weights. Leave one out."
    return None


def sensitivity(fit: Fit, gammas: Sequence[float], alpha: float) -> Sensitivity:
    """Bound McNemar's test of a 0/1 outcome, or else Wilcoxon's signed-rank test."""
    from scipy.optimize import brentq  # slow to import
    from scipy.stats import rankdata

    links, outcome = fit.matches(), fit.sample.outcome
    assert links is not None
    differences = outcome[links.unit] - outcome[links.match]
    rounding = 1e-12 * np.abs(outcome).max()  # so that 0.3 - 0.1 ties with 0.4 - 0.2
    differences = np.round(differences / rounding)
    if not len(differences := differences[differences != 0]):
        raise InputError("No pair differs in its outcome, so there is no test to bound.")
    is_mcnemar = is_binary(outcome)
    ranks = rankdata(np.abs(differences))
    sign = -1 if ranks @ np.sign(differences) < 0 else 1
    is_ahead = sign * differences > 0
    tail = _mcnemar(is_ahead) if is_mcnemar else _signed_rank(is_ahead, ranks)

    def upper(gamma: float) -> float:
        return tail(gamma / (1 + gamma))

    critical = None
    if upper(1) < alpha < upper(_LARGEST):
        critical = float(brentq(lambda gamma: upper(gamma) - alpha, 1, _LARGEST))
    return Sensitivity(
        "McNemar's test" if is_mcnemar else "Wilcoxon's signed-rank test",
        "greater" if sign > 0 else "less",
        alpha,
        [Bound(gamma, upper(1 / gamma), upper(gamma)) for gamma in gammas],
        critical,
    )


def _mcnemar(is_ahead: Bools) -> Callable[[float], float]:
    from scipy.special import bdtrc

    return lambda chance: float(bdtrc(is_ahead.sum() - 1, len(is_ahead), chance))


def _signed_rank(is_ahead: Bools, ranks: Floats) -> Callable[[float], float]:
    """Use the normal approximation, with mean ranks for ties."""
    from scipy.special import ndtr

    statistic, total, squares = ranks[is_ahead].sum(), ranks.sum(), ranks @ ranks
    return lambda p: float(ndtr((p * total - statistic) / np.sqrt(p * (1 - p) * squares)))
