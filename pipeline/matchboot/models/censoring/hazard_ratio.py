"""The marginal hazard ratio: Cox's model of the weighted arms, with the treatment alone.

Ties are handled as by Efron (1977). A time with d events is taken as d steps, and at step j the
share j / d of those events' weight has left the risk set. With m for their mean weight, and p for
the treated's share of the hazard at a step, the logarithm b of the ratio solves

    (the weight of the treated's events) - sum over the steps of m p = 0.

A competing event ends a unit's time at risk, so that the ratio is then cause-specific.
"""

from collections.abc import Sequence

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Floats
from matchboot.core.errors import Unworkable
from matchboot.models.censoring.risk_sets import RiskSets

_LARGEST_LOG_RATIO = 20.0


class HazardRatio:
    """The fit to the risk sets of the controls and of the treated, which share their times."""

    def __init__(self, arms: Sequence[RiskSets], horizon: float) -> None:
        from scipy.optimize import brentq  # slow to import

        self._arms = arms
        control, treated = arms
        self._counts_by_horizon = np.where(control.times <= horizon, 1.0, 0)
        # A time with no event in use still gets a step, for the residuals of the other units.
        self._n_steps = np.maximum(control.n_events + treated.n_events, 1).astype(np.int64)
        self._time_of_step = np.arange(len(control.times)).repeat(self._n_steps)
        first_steps = (self._n_steps.cumsum() - self._n_steps)[self._time_of_step]
        n_steps = self._n_steps[self._time_of_step]
        self._left = (np.arange(len(n_steps)) - first_steps) / n_steps
        self._event_weights = (control.events + treated.events) * self._counts_by_horizon
        self._mean_weights = self._event_weights[self._time_of_step] / n_steps
        self._at_risk = [
            arm.at_risk[self._time_of_step] - self._left * arm.events[self._time_of_step]
            for arm in arms
        ]

        bounds = (-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        for name, bound in zip(ARMS[::-1], bounds, strict=True):
            if self._score(bound) * bound >= 0:
                raise Unworkable(
                    "no-ratio",
                    f"No {name} unit in use has the event while the other arm is at risk, so the "
                    "hazard ratio is 0 or infinite. Report the risk difference at a --horizon.",
                )
        self.log_ratio = float(brentq(self._score, *bounds, xtol=1e-13))

    def _hazards_and_shares(self, log_ratio: float) -> tuple[Floats, Floats]:
        """Return the controls' hazard at each step, and the treated's share p."""
        of_controls, of_treated = self._at_risk
        of_treated = np.exp(log_ratio) * of_treated
        totals = np.maximum(of_controls + of_treated, 1e-300)
        return self._mean_weights / totals, of_treated / totals

    def _score(self, log_ratio: float) -> float:
        _, shares = self._hazards_and_shares(log_ratio)
        return float(self._arms[1].events @ self._counts_by_horizon - self._mean_weights @ shares)

    def _by_time(self, of_steps: Floats) -> Floats:
        return np.asarray(np.bincount(self._time_of_step, of_steps), dtype=np.float64)

    def _information_by_time(self) -> Floats:
        _, shares = self._hazards_and_shares(self.log_ratio)
        return self._by_time(self._mean_weights * shares * (1 - shares))

    def _score_residuals(self, arm: int, by_time: Floats) -> Floats:
        """Return each unit's term in the score, with each time's part multiplied by ``by_time``."""
        hazards, shares = self._hazards_and_shares(self.log_ratio)
        expected = np.exp(arm * self.log_ratio) * hazards * (arm - shares)
        at_event = self._by_time(arm - shares) / self._n_steps + self._by_time(
            self._left * expected
        )
        factors = by_time * self._counts_by_horizon
        return self._arms[arm].martingale_sums(
            at_event * factors, np.zeros(len(factors)), self._by_time(expected) * factors
        )

    def influence(self, arm: int) -> Floats:
        """Return the derivative of b in the weight of each unit of an arm (Lin and Wei 1989)."""
        information = self._information_by_time()
        return self._score_residuals(arm, np.ones(len(information))) / float(information.sum())

    def working_outcome(self, arm: int) -> Floats:
        """Return values for an arm's units, such that the arms' weighted means differ by b."""
        sign = 2 * arm - 1
        return arm * self.log_ratio + sign * self._arms[arm].total_weight * self.influence(arm)

    def trend_residuals(self, arm: int) -> Floats:
        """Return each unit's term in a score for a ratio that changes with the rank of the time.

        The rank is centred so that fitting b does not affect this score (Grambsch and Therneau
        1994). A positive weighted sum means that the ratio rises.
        """
        ranks = self._event_weights.cumsum() - self._event_weights / 2
        centred = ranks - np.average(ranks, weights=self._information_by_time())
        return self._score_residuals(arm, centred / self._event_weights.sum())
