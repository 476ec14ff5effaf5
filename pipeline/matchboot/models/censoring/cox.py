"""Cox's model with weights and a ridge, for the time of censoring or of an event.

In every function ``z`` holds the terms, with a row for each unit, and the other arrays have an
entry for each unit. ``happened`` marks the units whose time ended in what is modelled. A unit's
``risk`` is its relative hazard exp(z'b).

The survival libraries lack either the weights with a ridge, or the speed for several such fits in
every analysis. Grouping the times into periods makes a step of Newton's method one matrix product.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import Unworkable

# To fit the coefficients, the times are grouped into at most this many periods. The baseline hazard
# then uses the exact times.
_MOST_PERIODS = 30
_MOST_NEWTON_STEPS = 100
_BASELINE_STEPS = 40
_LARGEST_LOG_RISK = 200.0  # A covariate that fixes the time of censoring gives some of over 30.


class CoxFit(NamedTuple):
    """A fitted model, on the units that it was fitted to."""

    coefficients: Floats
    residuals: Floats  # the martingale residuals: what happened, less what was expected
    information: Floats

    def gain_over_chance(self, z: Floats) -> float:
        """Return an unweighted fit's gain in likelihood, over what noise alone would give.

        Twice the gain in log likelihood is about b'Ib. Fitting each unit's own residual r gives
        sum h r^2 of that, for the leverage h, and says nothing of other units.
        """
        centred = z - z.mean(axis=0)
        leverage = np.einsum("ij,ij->i", centred @ np.linalg.inv(self.information), centred)
        gain = self.coefficients @ self.information @ self.coefficients
        return float(gain / (leverage @ self.residuals**2 or 1))


def relative_hazards(z: Floats, coefficients: Floats) -> Floats:
    """Return exp(z'b), within bounds that keep every later step finite."""
    return np.asarray(np.exp((z @ coefficients).clip(-_LARGEST_LOG_RISK, _LARGEST_LOG_RISK)))


def fit_cox(z: Floats, time: Floats, happened: Bools, weights: Floats, penalty: float) -> CoxFit:
    """Maximise the weighted partial likelihood, less ``penalty`` |b|^2 / 2.

    A unit is at risk for half of the period in which its time ``happened``. That is close to
    Efron's way with ties.
    """
    periods = periods_at_risk(time, happened)
    n_periods = int(periods.max())
    rows = np.arange(len(time))
    ending: Any = sparse.csr_array(
        (np.ones(len(time)), (periods, rows)), (n_periods + 1, len(time))
    )
    counts = (ending @ (weights * happened))[1:]

    def sums_at_risk(values: Floats) -> Floats:
        from_last = (ending @ values)[::-1].cumsum(axis=0)[::-1]
        return np.asarray((from_last - ending @ (values * happened[:, None]) / 2)[1:])

    with_constant = np.column_stack([np.ones(len(z)), z])
    coefficients = np.zeros(z.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        risk = relative_hazards(z, coefficients)
        sums = sums_at_risk(with_constant * (weights * risk)[:, None])
        totals = np.maximum(sums[:, 0], 1e-300)
        means = sums[:, 1:] / totals[:, None]
        hazards = np.concatenate([[0], counts / totals])
        expected = risk * (hazards.cumsum()[periods] - happened * hazards[periods] / 2)
        information = (z.T * (weights * expected)) @ z - (means.T * counts) @ means
        information += penalty * np.eye(len(coefficients))
        residuals = happened - expected
        step = np.linalg.solve(information, (weights * residuals) @ z - penalty * coefficients)
        largest_change = np.abs(z @ step).max()
        if largest_change < 1e-7:
            return CoxFit(coefficients, residuals, information)
        coefficients = coefficients + step / max(largest_change / 3, 1)
    raise Unworkable(
        "separation", "The model of censoring does not converge. Use fewer covariates."
    )


def periods_at_risk(time: Floats, happened: Bools) -> Ints:
    """Return the number of grouped times at which each unit was at risk."""
    times = np.unique(time[happened])
    if len(times) > _MOST_PERIODS:
        shares = (np.arange(_MOST_PERIODS) + 0.5) / _MOST_PERIODS
        times = np.unique(np.quantile(time[happened], shares, method="lower"))
    periods = times.searchsorted(time)
    midpoints = (times[1:] + times[:-1]) / 2
    periods[happened] = midpoints.searchsorted(time[happened]) + 1
    return periods


def weak_penalty(z: Floats) -> float:
    """Return a weak ridge for standardised terms, which keeps a rare level's coefficient finite."""
    return float(1 + z.shape[1] / 4)


class Baseline(NamedTuple):
    """A cumulative hazard of censoring, which steps up at each of the ``times``."""

    times: Floats
    cumulative: Floats  # 0, and then its value after each step

    def before(self, times: Floats) -> Floats:
        """Return its values just before some times."""
        return self.cumulative[self.times.searchsorted(times)]

    def after(self, times: Floats) -> Floats:
        """Return its values at some times, with any step there."""
        return self.cumulative[self.times.searchsorted(times, side="right")]


def fit_baseline(risk: Floats, time: Floats, censored: Bools, weights: Floats) -> Baseline:
    """Return the baseline of Kalbfleisch and Prentice (1973). The weights must be positive.

    Its step h at a time solves sum w r / (1 - exp(-h r)) = R. The sum is over the units censored
    then, and R is the sum of w r over the units at risk. This baseline allows for any ties, and
    with no covariates it is Kaplan and Meier's. An event precedes censoring at the same time.
    """
    times, places = np.unique(time[censored], return_inverse=True)
    leaving = np.bincount(times.searchsorted(time) + censored, weights * risk, len(times) + 1)
    at_risk = leaving[::-1].cumsum()[::-1][1:]
    censored_risk = risk[censored]
    censored_weights = weights[censored]
    steps = np.bincount(places, censored_weights) / at_risk
    for _ in range(_BASELINE_STEPS):
        chance_of_leaving = -np.expm1(-steps[places] * censored_risk)
        steps *= np.bincount(places, censored_weights * censored_risk / chance_of_leaving) / at_risk
    return Baseline(times, np.concatenate([[0], steps.cumsum()]))
