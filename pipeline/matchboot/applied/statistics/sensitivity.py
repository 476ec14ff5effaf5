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

_LARGEST_GAMMA = 1e6  # up to which the critical Gamma is sought

_PValueAt = Callable[[float], float]
"""A test's one-sided p-value, if each pair favours the alternative with a given chance."""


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
    """Say why a fit cannot have Rosenbaum's bounds, or return None if it can."""
    links = fit.matches() if "pairs" in fit.estimator.__capabilities__.provides else None
    if links is None or len(links.unit) > fit.n_matched:
        return f"Rosenbaum's bounds are for one-to-one pairs, not {fit.estimator.label}. Use pairs."
    if fit.sample.clusters is not None or fit.sample.weights is not None:
        return "Rosenbaum's bounds cannot allow for clusters or survey weights. Leave one out."
    return None


def sensitivity(fit: Fit, gammas: Sequence[float], alpha: float) -> Sensitivity:
    """Bound McNemar's test of a 0/1 outcome, or else Wilcoxon's signed-rank test.

    Under a hidden bias Gamma, the chance that a pair favours the alternative lies between
    1 / (1 + Gamma) and Gamma / (1 + Gamma). The p-values at these two chances are the bounds.
    ``alpha`` is the significance level, at which the critical Gamma is found.
    """
    from scipy.optimize import brentq  # slow to import
    from scipy.stats import rankdata

    differences = _nonzero_differences(fit)
    ranks = rankdata(np.abs(differences))
    if ranks @ np.sign(differences) < 0:
        alternative = "less"
        is_in_favour = differences < 0
    else:
        alternative = "greater"
        is_in_favour = differences > 0

    if is_binary(fit.sample.outcome):
        test = "McNemar's test"
        p_value_at = _mcnemar(is_in_favour)
    else:
        test = "Wilcoxon's signed-rank test"
        p_value_at = _signed_rank(is_in_favour, ranks)

    def upper_bound(gamma: float) -> float:
        return p_value_at(gamma / (1 + gamma))

    critical_gamma = None
    if upper_bound(1) < alpha < upper_bound(_LARGEST_GAMMA):
        critical_gamma = float(brentq(lambda gamma: upper_bound(gamma) - alpha, 1, _LARGEST_GAMMA))
    bounds = [Bound(gamma, upper_bound(1 / gamma), upper_bound(gamma)) for gamma in gammas]
    return Sensitivity(test, alternative, alpha, bounds, critical_gamma)


def _nonzero_differences(fit: Fit) -> Floats:
    """Return the pairs' differences that are not 0, rescaled. Use only their signs and ranks.

    They are counted in whole steps of ``resolution``, so that 0.3 - 0.1 ties with 0.4 - 0.2.
    """
    links = fit.matches()
    assert links is not None
    outcome = fit.sample.outcome
    resolution = 1e-12 * np.abs(outcome).max()
    differences = np.round((outcome[links.unit] - outcome[links.match]) / resolution)
    differences = differences[differences != 0]
    if not len(differences):
        raise InputError("No pair differs in its outcome, so there is no test to bound.")
    return np.asarray(differences)


def _mcnemar(is_in_favour: Bools) -> _PValueAt:
    """Return P(B >= b) as a function of p, where B is binomial and b pairs are in favour."""
    from scipy.special import bdtrc

    n_in_favour = is_in_favour.sum()
    return lambda p: float(bdtrc(n_in_favour - 1, len(is_in_favour), p))


def _signed_rank(is_in_favour: Bools, ranks: Floats) -> _PValueAt:
    """Return P(T >= t) as a function of p, where t is the sum of the ranks r that are in favour.

    T is taken as normal, with the mean p sum(r) and the variance p (1 - p) sum(r^2).
    """
    from scipy.special import ndtr

    statistic = ranks[is_in_favour].sum()
    rank_sum = ranks.sum()
    sum_of_squares = ranks @ ranks
    return lambda p: float(ndtr((p * rank_sum - statistic) / np.sqrt(p * (1 - p) * sum_of_squares)))
