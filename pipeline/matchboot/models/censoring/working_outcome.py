"""A working outcome for a censored time, to which every estimator and method applies.

Let D be 1 if a unit's outcome Y is known, and 0 if the unit was censored before the horizon. Let G
be its chance of staying uncensored until Y is known, and m a regression of Y. The working outcome,
which takes the place of Y, is

    m(X) + (D / G) (Y - m(X)).

G and m are fitted in each arm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.errors import Unworkable, listing
from matchboot.core.follow_up import KNOWN, OBSERVED, STAYING, TIME
from matchboot.core.sample import Sample
from matchboot.models.censoring import cox
from matchboot.models.censoring.terms import (
    MATCHED_CATEGORY,
    MATCHED_NUMBER,
    REACHING,
    STRATUM,
    censoring_terms,
    has_varying_score,
    matched_extras,
    named_extras,
    stratum_summaries,
)
from matchboot.models.least_squares import ridge

_LEAST_MEAN_REACHING = (
    0.05  # an arm is refused if its mean chance of staying to the horizon is lower
)
# These are the candidates for p in ``_levels``. Each acts as p more units with a residual of 0.
_LEVEL_PENALTIES = 2.0 ** np.arange(-1, 9)


def with_working_outcome(
    sample: Sample, *, exact: Sequence[str] = (), matched_on: Sequence[str] = ()
) -> Sample:
    """Return the sample with the working outcome, or itself if no outcome is unknown.

    The covariates of G and m are the terms of all the sample's models, the logarithm of any survey
    weight, and the logit of any given score. They also include the strata of the ``exact`` columns,
    and the further columns ``matched_on``, such as those with a caliper.
    """
    time = sample.extras[TIME]
    known = sample.extras[KNOWN]
    if known.all():
        return sample
    sample = replace(sample, extras={**sample.extras, **matched_extras(sample, exact, matched_on)})
    columns, strata = censoring_terms(sample)

    outcome = sample.outcome.copy()
    staying = np.ones(sample.n)
    reaching = np.ones(sample.n)
    for arm, name in enumerate(ARMS):
        rows = sample.treatment == arm
        censored = ~known[rows]
        if not censored.any():
            continue
        _check_last_time(name, time[rows], censored)
        if strata is None:
            z = _standardized(columns[rows])
            chances = cox.chances_of_staying(z, time[rows], censored)
        else:
            summaries = stratum_summaries(sample, columns, strata, rows)
            z = _standardized(np.hstack([columns, summaries])[rows])
            chances = cox.chances_with_frailty(z, time[rows], censored, strata[rows])
        _check_mean_chance(name, float(chances.until_the_end.mean()))
        staying[rows] = chances.until_own_time
        reaching[rows] = chances.until_the_end

        seen = sample.outcome[rows]
        weights = known[rows] / staying[rows]
        fitted = _regression(z, seen, weights)
        if strata is not None:
            fitted += _levels(seen - fitted, weights, strata[rows])
        outcome[rows] = fitted + weights * (seen - fitted)
    extras = {**sample.extras, OBSERVED: sample.outcome, STAYING: staying, REACHING: reaching}
    return replace(sample, outcome=outcome, extras=extras)


def describe_censoring(sample: Sample, terms: str) -> Iterator[str]:
    """Yield the clauses of a methods paragraph, or none if the sample has no working outcome.

    ``terms`` lists the terms of all the sample's models.
    """
    if STAYING not in sample.extras:
        return
    further = [*named_extras(sample, MATCHED_NUMBER), *named_extras(sample, MATCHED_CATEGORY)]
    if STRATUM in sample.extras:
        further.append("the exact strata")
    if has_varying_score(sample):
        further.append("the logit of the given score")
    if sample.is_weighted:
        further.append("the logarithm of the survey weight")
    taken = terms or "no covariate"
    if further:
        taken = listing(further, most=None)
    if further and terms:
        taken = f"{terms}, as well as {taken}"
    yield (
        "outcomes were weighted by the inverse of the chance of staying uncensored, from a Cox "
        f"model in each arm on {taken}, and augmented by a linear regression on the same terms"
    )
    if censoring_terms(sample).strata is not None:
        yield (
            "the strata entered the Cox model as a gamma frailty and the regression as shrunken "
            "levels, and both models also took each stratum's mean of the terms and its rates of "
            "censoring and of events in the other arm"
        )
    yield "this assumes that censoring is independent of the event, given the arm and those terms"
    yield "standard errors take both models as known"


def _check_last_time(arm: str, time: Floats, censored: Bools) -> None:
    """Refuse an arm whose survival curve stops before the horizon without having reached 0."""
    if censored[time == time.max()].any():
        raise Unworkable(
            "follow-up",
            f"None of the {arm} arm is followed up to the horizon: its longest follow-up is "
            f"censored at {time.max():g}. Give a --horizon no later than that.",
        )


def _check_mean_chance(arm: str, chance: float) -> None:
    if chance < _LEAST_MEAN_REACHING:
        raise Unworkable(
            "follow-up",
            f"Almost none of the {arm} arm is followed up to the horizon: the chance of "
            f"staying uncensored so long is {chance:.2g}. Give an earlier --horizon.",
        )


def _standardized(columns: Floats) -> Floats:
    """Return the columns that vary, with mean 0 and SD 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0))


def _regression(z: Floats, outcome: Floats, weights: Floats) -> Floats:
    """Return the fitted values of a weighted regression, with a ridge of 1 on its slopes."""
    basis = np.column_stack([np.ones(len(z)), z])
    weighted = basis * weights[:, None]
    penalty = np.r_[0.0, np.ones(z.shape[1])]
    return np.asarray(basis @ ridge(basis, weighted, outcome @ weighted, penalty))


def _levels(residuals: Floats, weights: Floats, strata: Ints) -> Floats:
    """Return, for each unit, a shrunken mean of the residuals of the other units in its stratum.

    That is sum w r / (sum w + p), with the penalty p that predicts the known residuals best.
    """
    other_sums = np.bincount(strata, weights * residuals)[strata] - weights * residuals
    other_weights = np.maximum(np.bincount(strata, weights)[strata] - weights, 0)

    def error(penalty: float) -> float:
        return float(weights @ (residuals - other_sums / (other_weights + penalty)) ** 2)

    return np.asarray(other_sums / (other_weights + min(_LEVEL_PENALTIES, key=error)))
