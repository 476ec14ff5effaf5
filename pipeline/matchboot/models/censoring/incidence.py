"""One arm's cumulative incidence, by the weighted estimate of Aalen and Johansen (1978).

At each time s, let R be the weight at risk, and dA and dL the shares of it that have the event and
any event. With S(s) the product of 1 - dL up to s, the incidence F rises by dF = S(s-) dA. With no
competing events, 1 - F is the estimate of Kaplan and Meier.

A risk or a restricted mean is a sum of a(s) dF(s), for some function a. A unit's *influence* is
that sum's derivative in its weight, times the arm's total weight T:

    T sum over s of [a(s) S(s-) dM_A(s) - (the sum of a dF after s) dM_L(s) / (1 - dL(s))] / R(s).

Here dM_A and dM_L are the unit's own events at s, less dA or dL if it is at risk, times its factor.
The sum plus the influence is a *working outcome*: its weighted mean is the sum itself, its mean
given the covariates is the true outcome's, and with no censoring it is the outcome.
"""

from collections.abc import Iterator

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.models.censoring.risk_sets import RiskSets

_ROUNDING = 1e-12


class Incidence:
    """The estimate. Each array has an entry for each time of the risk sets."""

    def __init__(self, risk_sets: RiskSets) -> None:
        self.risk_sets = risk_sets
        inverse_at_risk = _inverse_or_zero(risk_sets.at_risk / risk_sets.total_weight)
        self._of_event = risk_sets.events / risk_sets.total_weight * inverse_at_risk
        self._of_any = (
            self._of_event + risk_sets.competing / risk_sets.total_weight * inverse_at_risk
        )
        escaping = np.maximum(1 - self._of_any, 0)
        survival_before = np.concatenate([[1], escaping.cumprod()])[:-1]
        self._rises = survival_before * self._of_event
        # These multiply dM_A and dM_L in the influence.
        self._on_event = survival_before * inverse_at_risk
        self._on_any = inverse_at_risk * _inverse_or_zero(escaping)

    def at(self, times: Floats) -> Floats:
        """Return F at some times."""
        values = np.concatenate([[0], self._rises.cumsum()])
        return np.asarray(values[self.risk_sets.times.searchsorted(times, side="right")])

    def working_risk(self, horizon: float) -> Floats:
        """Return each unit's working outcome for the risk by the horizon."""
        return self._working_outcome(np.where(self.risk_sets.times <= horizon, 1.0, 0))

    def working_time(self, horizon: float) -> Floats:
        """Return each unit's working outcome for the time without the event, up to the horizon."""
        return horizon - self._working_outcome(np.maximum(horizon - self.risk_sets.times, 0))

    def _working_outcome(self, a: Floats) -> Floats:
        terms = a * self._rises
        at_any = -(terms[::-1].cumsum()[::-1] - terms) * self._on_any
        of_event = a * self._on_event
        drift = of_event * self._of_event + at_any * self._of_any
        return float(terms.sum()) + self.risk_sets.martingale_sums(of_event + at_any, at_any, drift)

    def along(self, grid: Floats, n_units: int) -> Iterator[Floats]:
        """Yield the units' influence on F(t), in time order, at each time t of a rising grid.

        That influence is U(t) - F(t) V(t), for two sums that each grow by one range of times.
        """
        incidence = self._rises.cumsum()
        u_at_any = incidence * self._on_any
        u_at_event = self._on_event + u_at_any
        u_drift = self._on_event * self._of_event + u_at_any * self._of_any
        v_drift = self._on_any * self._of_any
        u = np.zeros(n_units)
        v = np.zeros(n_units)
        start = 0
        for stop in self.risk_sets.times.searchsorted(grid, side="right").tolist():
            self.risk_sets.add_martingale_terms(u, u_at_event, u_at_any, u_drift, start, stop)
            self.risk_sets.add_martingale_terms(v, self._on_any, self._on_any, v_drift, start, stop)
            risk = float(incidence[stop - 1]) if stop else 0.0
            yield u - risk * v
            start = stop


def _inverse_or_zero(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > _ROUNDING)
