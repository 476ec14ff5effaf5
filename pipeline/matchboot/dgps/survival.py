"""A design with times to an event, some of which are censored."""

from dataclasses import replace
from functools import cache
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from matchboot.core.arrays import Bools, Floats
from matchboot.core.follow_up import Summary, followed
from matchboot.core.sample import Sample
from matchboot.dgps.base import AtlasDgp
from matchboot.dgps.selection import assign
from matchboot.models.logit import probabilities

_HORIZON = 5  # years
_QUADRATURE_NODES = 40  # for each of the three covariates


class Survival(AtlasDgp):
    """Five years of follow-up, in which the sick are treated more, die sooner and leave sooner.

    There are three N(0, 1) covariates. The times to the event and to censoring are exponential::

        logit P(W = 1) = -0.6 + 0.7 x1 + 0.3 x2
        hazard of the event = 0.1 exp(0.8 x1 + 0.4 x3 + bend + effect W)
        mean time to censoring = 8 exp(-0.7 x1) if treated, and 15 exp(0.4 x3) if not

    The bend is 0, or sin(2 x1) + 0.4 x2^2 - 0.4 if ``hazard`` is curved. Random ``censoring`` has
    a mean time of 10 years for everyone. If ``times`` are years, both times are rounded up. The
    ``summary`` is the risk by five years, or the restricted mean survival time up to then. The
    sample holds a working outcome: a value for each unit, censored or not, whose mean estimates
    that summary (``models/censoring/working_outcome.py``).
    """

    name: ClassVar[str] = "survival"
    revision: ClassVar[int] = 2

    effect: Annotated[float, Field(ge=-3, le=3)] = 0  # the logarithm of the hazard ratio
    censoring: Literal["covariates", "random", "none"] = "covariates"
    hazard: Literal["linear", "curved"] = "linear"
    times: Literal["exact", "years"] = "exact"
    summary: Literal["risk", "rmst"] = "risk"

    def draw(self, rng: np.random.Generator) -> Sample:
        # This module is slow to import.
        from matchboot.models.censoring.working_outcome import with_working_outcome

        units, time, has_event = self.cohort(rng)
        summary: Summary = "time" if self.summary == "rmst" else "risk"
        outcome, extras = followed(time, has_event, _HORIZON, summary)
        return with_working_outcome(replace(units, outcome=outcome, extras=extras), summary)

    def cohort(self, rng: np.random.Generator) -> tuple[Sample, Floats, Bools]:
        """Return the units, the time for which each was followed, and whether it had the event.

        The outcome of the returned sample is a placeholder of zeros.
        """
        x = rng.standard_normal((self.n, 3))
        treatment = assign(_treatment_log_odds(x), rng)
        rate = _untreated_rate(x, self.hazard)
        event_time = rng.exponential(1 / (rate * np.exp(self.effect * treatment)))
        censoring_time = rng.standard_exponential(self.n) * self._mean_censoring_time(x, treatment)
        if self.times == "years":
            event_time = np.ceil(event_time)
            censoring_time = np.ceil(censoring_time)

        truth = _truth(self.hazard, self.effect, self.times, self.summary)
        means = _outcome_means(rate, self.effect, self.times, self.summary)
        units = Sample(np.zeros(self.n), treatment, x, truth=truth, means=means)
        return units, np.minimum(event_time, censoring_time), event_time <= censoring_time

    def _mean_censoring_time(self, x: Floats, treatment: Bools) -> Floats | float:
        if self.censoring == "none":
            return np.inf
        if self.censoring == "random":
            return 10.0
        x1, _, x3 = x.T
        return np.asarray(np.where(treatment, 8 * np.exp(-0.7 * x1), 15 * np.exp(0.4 * x3)))


def _treatment_log_odds(x: Floats) -> Floats:
    x1, x2, _ = x.T
    return np.asarray(-0.6 + 0.7 * x1 + 0.3 * x2)


def _untreated_rate(x: Floats, hazard: str) -> Floats:
    """Return each unit's hazard of the event without treatment, per year."""
    x1, x2, x3 = x.T
    log_relative_rate = 0.8 * x1 + 0.4 * x3
    if hazard == "curved":
        log_relative_rate += np.sin(2 * x1) + 0.4 * x2**2 - 0.4
    return np.asarray(0.1 * np.exp(log_relative_rate))


def _outcome_means(untreated_rate: Floats, effect: float, times: str, summary: str) -> Floats:
    """Return each unit's expected summary without and with treatment, as two columns.

    At the rate r, the risk by the horizon h is 1 - exp(-h r). The restricted mean time is that risk
    over r, or over 1 - exp(-r) if times are rounded up to whole years.
    """
    rates = untreated_rate[:, None] * np.exp([0, effect])
    risks: Floats = -np.expm1(-_HORIZON * rates)
    if summary == "risk":
        return risks
    if times == "years":
        return np.asarray(risks / -np.expm1(-rates))
    return np.asarray(risks / rates)


@cache
def _truth(hazard: str, effect: float, times: str, summary: str) -> dict[str, float]:
    """Return each estimand and its untreated mean, by Gauss-Hermite quadrature over x."""
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    grid = np.indices([_QUADRATURE_NODES] * 3).reshape(3, -1).T
    x = nodes[grid]
    grid_weights = node_weights[grid].prod(axis=1)

    means = _outcome_means(_untreated_rate(x, hazard), effect, times, summary)
    score = probabilities(_treatment_log_odds(x))
    tilts = {"att": score, "atc": 1 - score, "ate": 1, "ato": score * (1 - score)}
    truth = {}
    for estimand, tilt in tilts.items():
        untreated, treated = np.average(means, axis=0, weights=grid_weights * tilt).tolist()
        truth[estimand] = treated - untreated
        truth[f"{estimand}_baseline"] = untreated
    return truth
