"""A sample's follow-up, and the working outcome that it gives under an estimator's weights.

The working outcome takes the place of the outcome, so that every estimator and method applies. It
depends on the weights, and some weights depend on the outcome. So an estimator first gets the
working outcome under the survey weights alone, and then keeps its weights for the final one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Bools, Floats
from matchboot.core.errors import Unworkable
from matchboot.core.follow_up import (
    COMPETING,
    EVENT,
    KNOWN,
    OBSERVED,
    STAYING,
    TIME,
    Summary,
    cut_at,
)
from matchboot.core.sample import Sample
from matchboot.models.censoring import terms
from matchboot.models.censoring.frailty import staying_with_frailty
from matchboot.models.censoring.hazard_ratio import HazardRatio
from matchboot.models.censoring.incidence import Incidence
from matchboot.models.censoring.risk_sets import RiskSets
from matchboot.models.censoring.staying import (
    Staying,
    bending_terms,
    fit_staying,
    hazard_score,
    second_terms,
)

_LEAST_MEAN_REACHING = 0.05  # An arm is refused if its mean chance of staying is lower.
# A prognosis is kept on any evidence. A score for censoring must meet Akaike's criterion, since one
# that is mostly noise gives some units needlessly large weights.
_LEAST_GAIN_OF_PROGNOSIS = 1.0
_LEAST_GAIN_OF_CENSORING = 2.0


class _ArmModel(NamedTuple):
    """What one arm's model of censoring can fit before any weights are known."""

    rows: Bools
    second_terms: Floats | None = None
    prognosis: Floats | None = None
    with_frailty: Staying | None = None  # It takes the place of both steps, if strata are many.


class FollowUp:
    """The times of a sample, with the first step of the model of censoring (``staying.py``).

    That model takes the terms of all the sample's models, the logarithm of any survey weight, and
    the logit of any given score. It also takes the strata of the ``exact`` columns, and the further
    columns ``matched_on``, such as those with a caliper.

    The ``entry_columns`` fix how long a unit can be followed at all, as the year of entry does when
    a study ends on one date. No weight can make up for a chance of 0. So they enter only through
    the prognosis, and a late entrant is represented by earlier ones whose prognosis is the same.
    """

    def __init__(
        self,
        sample: Sample,
        *,
        exact: Sequence[str] = (),
        matched_on: Sequence[str] = (),
        entry_columns: Sequence[str] = (),
    ) -> None:
        extras = {**sample.extras, **terms.matched_extras(sample, exact, matched_on)}
        self.sample = replace(sample, extras=extras)
        self.entry_columns = tuple(entry_columns)
        self.arms = [self._arm_model(sample.treatment == arm) for arm in (0, 1)]

    def _arm_model(self, rows: Bools) -> _ArmModel:
        extras = self.sample.extras
        time = extras[TIME][rows]
        censored = ~extras[KNOWN][rows]
        if not censored.any():
            return _ArmModel(rows)
        columns, strata = terms.censoring_terms(self.sample)
        if strata is not None:
            summaries = terms.stratum_summaries(self.sample, columns, strata, rows)
            z = bending_terms(np.hstack([columns, summaries])[rows], time, censored)
            return _ArmModel(
                rows, with_frailty=staying_with_frailty(z, time, censored, strata[rows])
            )

        causes = [key for key in (EVENT, COMPETING) if key == EVENT or extras[key][rows].any()]
        prognoses = [
            hazard_score(columns[rows], time, extras[key][rows], _LEAST_GAIN_OF_PROGNOSIS)
            for key in causes
        ]
        without_entry, _ = terms.censoring_terms(self.sample, without=self.entry_columns)
        score = hazard_score(without_entry[rows], time, censored, _LEAST_GAIN_OF_CENSORING)
        return _ArmModel(rows, second_terms(score, prognoses), prognoses[0])

    def under(self, weights: Floats | None = None) -> "WeightedFollowUp":
        """Weight the arms. With no weights, the units count by their survey weights alone."""
        if weights is None:
            weights = np.ones(self.sample.n) if self.sample.weights is None else self.sample.weights
        return WeightedFollowUp(self, weights)


class WeightedFollowUp:
    """Both arms' risk sets under one set of weights, none of which may be negative."""

    def __init__(self, follow_up: FollowUp, weights: Floats) -> None:
        self.follow_up = follow_up
        self.weights = weights
        extras = follow_up.sample.extras
        times = np.unique(extras[TIME][extras[EVENT] | extras[COMPETING]])
        self._stayings = [self._staying(arm) for arm in follow_up.arms]
        self.risk_sets = [
            RiskSets(
                times,
                extras[TIME][arm.rows],
                extras[EVENT][arm.rows],
                extras[COMPETING][arm.rows],
                weights[arm.rows],
                staying,
            )
            for arm, staying in zip(follow_up.arms, self._stayings, strict=True)
        ]

    def _staying(self, arm: _ArmModel) -> Staying | None:
        """Fit the second step. If no unit in use is censored, there is nothing to allow for."""
        extras = self.follow_up.sample.extras
        censored = ~extras[KNOWN][arm.rows]
        weights = self.weights[arm.rows]
        if not weights[censored].any():
            return None
        if arm.second_terms is None:
            return arm.with_frailty
        return fit_staying(arm.second_terms, extras[TIME][arm.rows], censored, weights)

    def working_sample(self, summary: Summary, horizon: float) -> Sample:
        """Return the sample with the working outcome for a summary of the times up to a horizon.

        If no unit is censored before the horizon, a risk or a time needs no working outcome.
        """
        sample = cut_at(self.follow_up.sample, horizon, summary)
        if summary != "hazard" and sample.extras[KNOWN].all():
            return sample
        outcome = np.empty(sample.n)
        hazard_ratio = HazardRatio(self.risk_sets, horizon) if summary == "hazard" else None
        for arm, risk_sets in enumerate(self.risk_sets):
            rows = sample.treatment == arm
            if hazard_ratio is not None:
                outcome[rows] = hazard_ratio.working_outcome(arm)
            elif summary == "risk":
                outcome[rows] = Incidence(risk_sets).working_risk(horizon)
            else:
                outcome[rows] = Incidence(risk_sets).working_time(horizon)
        extras = {**sample.extras, OBSERVED: sample.outcome}
        if not sample.extras[KNOWN].all():
            extras |= self._facts_for_checks(sample.extras[TIME], horizon)
        return replace(sample, outcome=outcome, extras=extras)

    def _facts_for_checks(self, time: Floats, horizon: float) -> dict[str, Floats]:
        staying = np.ones(len(time))
        reaching = np.ones(len(time))
        prognosis = np.zeros(len(time))
        for arm, chances in zip(self.follow_up.arms, self._stayings, strict=True):
            if chances is not None:
                staying[arm.rows] = np.exp(-chances.log_inverse_before(time[arm.rows]))
                reaching[arm.rows] = np.exp(-chances.log_inverse_before(np.array(horizon)))
            if arm.prognosis is not None:
                prognosis[arm.rows] = arm.prognosis
        return {STAYING: staying, terms.REACHING: reaching, terms.PROGNOSIS: prognosis}


def with_working_outcome(
    sample: Sample,
    summary: Summary = "risk",
    *,
    exact: Sequence[str] = (),
    matched_on: Sequence[str] = (),
) -> Sample:
    """Return the sample with the working outcome under its survey weights, at its own horizon."""
    follow_up = FollowUp(sample, exact=exact, matched_on=matched_on)
    working = follow_up.under().working_sample(summary, float(sample.extras[TIME].max()))
    refuse_short_follow_up(working)
    return working


def refuse_short_follow_up(sample: Sample) -> None:
    """Refuse a horizon that no unit of an arm reaches, or hardly any could.

    If an arm's last units all have an event, its curve ends there, and nobody needs to go further.
    """
    if STAYING not in sample.extras:
        return
    for arm, name in enumerate(ARMS):
        rows = sample.treatment == arm
        time = sample.extras[TIME][rows]
        if not sample.extras[KNOWN][rows][time == time.max()].all():
            raise Unworkable(
                "follow-up",
                f"None of the {name} arm is followed up to the horizon: its longest follow-up is "
                f"censored at {time.max():g}. Give a --horizon no later than that.",
            )
        chance = sample.extras[terms.REACHING][rows].mean()
        if chance < _LEAST_MEAN_REACHING:
            raise Unworkable(
                "follow-up",
                f"Almost none of the {name} arm is followed up to the horizon: the chance of "
                f"staying uncensored so long is {chance:.2g}. Give an earlier --horizon.",
            )
