"""Each unit's chance G(t) of staying uncensored, in one arm. It is fitted in two steps.

The first step gives each unit two scores, from Cox models that may bend: one of censoring, and one
of the event, which is the *prognosis*. The second step fits censoring on those scores alone, under
the estimator's weights. Censoring biases a risk only through the prognosis, so the result is right
if either of the first models is (Hsu et al. 2006). And with so few terms, the second
step can afford other coefficients in each of a few *epochs* of the follow-up.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.models.censoring import cox
from matchboot.models.learned import terms
from matchboot.models.learned.factors import evaluate
from matchboot.models.learned.features import scaled, symmetrized
from matchboot.models.learned.units import spread_out

_MOST_SEARCHED = 10_000  # rows
_MOST_EPOCHS = 3
_CENSORED_PER_EPOCH = 40  # as an effective size
_PROGNOSIS_KNOTS = (1 / 3, 2 / 3)  # as quantiles
# The scores are logarithms of relative hazards, and are not standardised. So this ridge keeps a
# score that is mostly noise from being stretched.
_SECOND_PENALTY = 1.0


class Epoch(NamedTuple):
    """One part of the follow-up: its baseline hazard, and each unit's relative hazard."""

    baseline: cox.Baseline
    risk: Floats


class Staying(NamedTuple):
    """The fitted chances. With L for a unit's cumulative hazard, G is exp(-L).

    Where each stratum has a gamma frailty, G is instead (1 + L / rate)^-shape, for the shape and
    the rate of that unit's frailty.
    """

    epochs: Sequence[Epoch]
    frailty: tuple[Floats, Floats] | None = None

    @property
    def times(self) -> Floats:
        """The times at which the chances fall."""
        return np.concatenate([epoch.baseline.times for epoch in self.epochs])

    def take(self, rows: Ints | slice) -> "Staying":
        """Return the chances of some units."""
        epochs = [epoch._replace(risk=epoch.risk[rows]) for epoch in self.epochs]
        if self.frailty is None:
            return Staying(epochs)
        shape, rate = self.frailty
        return Staying(epochs, (shape[rows], rate[rows]))

    def log_inverse_before(self, times: Floats) -> Floats:
        """Return -log G just before a time, which may differ from unit to unit."""
        return self._log_inverse([epoch.baseline.before(times) for epoch in self.epochs])

    def log_inverse_between(self, start: Floats, end: Floats) -> Floats:
        """Return -log G in the middle of the open interval between two times."""
        baselines = (epoch.baseline for epoch in self.epochs)
        return self._log_inverse([(each.after(start) + each.before(end)) / 2 for each in baselines])

    def _log_inverse(self, baseline_hazards: Sequence[Floats]) -> Floats:
        hazard = np.zeros(len(self.epochs[0].risk))
        for baseline_hazard, epoch in zip(baseline_hazards, self.epochs, strict=True):
            hazard += baseline_hazard * epoch.risk
        if self.frailty is None:
            return hazard
        shape, rate = self.frailty
        return np.asarray(shape * np.log1p(hazard / rate))


def bending_terms(columns: Floats, time: Floats, happened: Bools) -> Floats:
    """Return the standardised columns, with any steps, bends and products that a search finds.

    The search looks at the martingale residuals of a Cox model that is linear in the columns.
    """
    z, is_graded = scaled(columns)
    linear: Floats = z / z.std(axis=0)
    rows = spread_out(np.arange(len(z)), _MOST_SEARCHED)
    if not z.shape[1] or not happened[rows].any():
        return linear
    weights = np.ones(len(rows))
    fit = cox.fit_cox(linear[rows], time[rows], happened[rows], weights, cox.weak_penalty(linear))
    symmetric, _ = symmetrized(z, is_graded)
    given = np.column_stack([weights, linear[rows]])
    searched_terms = terms.search(symmetric[rows], fit.residuals, given)
    bends = evaluate(searched_terms, symmetric)
    return np.hstack([linear, (bends - bends.mean(axis=0)) / bends.std(axis=0)])


def hazard_score(columns: Floats, time: Floats, happened: Bools, least_gain: float) -> Floats:
    """Return each unit's log relative hazard, or zeros if the fit gains too little over chance."""
    z = bending_terms(columns, time, happened)
    if not z.shape[1] or not happened.any():
        return np.zeros(len(time))
    fit = cox.fit_cox(z, time, happened, np.ones(len(time)), cox.weak_penalty(z))
    if fit.gain_over_chance(z) <= least_gain:
        return np.zeros(len(time))
    return np.asarray((z - z.mean(axis=0)) @ fit.coefficients)


def second_terms(censoring_score: Floats, prognoses: Sequence[Floats]) -> Floats:
    """Return the terms of the second step: the scores, and two bends in the first prognosis."""
    first = prognoses[0]
    bends = np.maximum(first[:, None] - np.quantile(first, _PROGNOSIS_KNOTS), 0)
    return np.column_stack([censoring_score, *prognoses, bends])


def fit_staying(z: Floats, time: Floats, censored: Bools, weights: Floats) -> Staying:
    """Fit the second step. Some censored unit must have a positive weight."""
    weights = weights * weights.sum() / (weights @ weights)  # They add up to the effective size.
    in_use = weights > 0
    censoring_times = time[censored & in_use]
    n_epochs = int(np.clip(weights @ censored // _CENSORED_PER_EPOCH, 1, _MOST_EPOCHS))
    ends = np.quantile(censoring_times, np.arange(1, n_epochs + 1) / n_epochs, method="lower")

    epochs = []
    for start, end in pairwise([-np.inf, *np.unique(ends)]):
        rows = in_use & (time > start)
        is_censored = (censored & (time <= end))[rows]
        fit = cox.fit_cox(z[rows], time[rows], is_censored, weights[rows], _SECOND_PENALTY)
        risk = cox.relative_hazards(z, fit.coefficients)
        baseline = cox.fit_baseline(risk[rows], time[rows], is_censored, weights[rows])
        epochs.append(Epoch(baseline, risk))
    return Staying(epochs)
