"""The covariates of the Cox models behind the chance of staying uncensored.

They include everything that decides who is compared with whom.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.follow_up import EVENT, KNOWN, TIME
from matchboot.core.sample import Sample
from matchboot.core.strata import strata
from matchboot.models.fixed_effects import FixedEffects, missing_indicators

# Beside a working outcome, a sample's extras hold each unit's chance of staying to the horizon,
# its prognosis, its exact stratum if it has one, and each further column that was matched on, under
# a prefix.
REACHING = "_reaching"
PROGNOSIS = "_prognosis"
STRATUM = "_stratum"
MATCHED_NUMBER = "_matched_number:"
MATCHED_CATEGORY = "_matched_category:"

# A category gets indicators only if it has few levels, and the sample has enough units for each.
_FEW_LEVELS = 10
_UNITS_PER_INDICATOR = 20
_EXTREME_SCORE = 1e-6  # a given score is held this far from 0 and 1, so that its logit is finite


class CensoringTerms(NamedTuple):
    """The columns of the models, and the strata that are too many for a column each.

    ``strata`` crosses all categories that have too many levels, and is None if no category does.
    """

    columns: Floats
    strata: Ints | None


def matched_extras(
    sample: Sample, exact: Sequence[str], matched_on: Sequence[str]
) -> dict[str, NDArray[Any]]:
    """Return new ``extras``: the exact strata, and the columns ``matched_on`` that are no terms."""
    extras: dict[str, NDArray[Any]] = {}
    if exact:
        codes = strata(sample, exact)
        if codes.any():
            extras[STRATUM] = codes
    terms = sample.terms("learner")
    taken = {*terms.names, *terms.categories, *exact}
    columns = sample.columns
    for name in matched_on:
        if name in taken or name not in columns:
            continue
        values = columns[name]
        if values.dtype.kind not in "biuf" or (name in sample.groups and name not in sample.extras):
            extras[MATCHED_CATEGORY + name] = np.unique(values.astype(str), return_inverse=True)[1]
        elif np.isfinite(values).any() and not _is_follow_up(sample, values):
            is_finite = np.isfinite(values)
            extras[MATCHED_NUMBER + name] = np.where(is_finite, values, values[is_finite].mean())
    return extras


def _is_follow_up(sample: Sample, values: Floats) -> bool:
    """Whether a column that a user's estimator declares is the time or the event itself."""
    time = sample.extras[TIME]
    is_early = time < time.max()
    is_event = np.array_equal(values[is_early], sample.extras[EVENT][is_early])
    return is_event or np.allclose(np.minimum(values, time.max()), time)


def named_extras(sample: Sample, prefix: str) -> dict[str, NDArray[Any]]:
    """Return the matched numbers or categories, by the names of their columns."""
    return {
        key.removeprefix(prefix): values
        for key, values in sample.extras.items()
        if key.startswith(prefix)
    }


def has_varying_score(sample: Sample) -> bool:
    """Whether a score was given, and tells some units apart."""
    return sample.score is not None and bool(np.ptp(sample.score))


def is_made_of(term: str, columns: Sequence[str]) -> bool:
    """Whether a term, such as ``ns(year,3)[1]``, is one of some columns or a function of one."""
    return any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", term) for column in columns)


def censoring_terms(sample: Sample, without: Sequence[str] = ()) -> CensoringTerms:
    """Return the terms of a sample whose extras include its ``matched_extras``.

    The terms that are made of the columns ``without`` are left out.
    """
    learner = sample.terms("learner")
    columns = learner.values[:, [not is_made_of(name, without) for name in learner.names]]
    matched = named_extras(sample, MATCHED_NUMBER)
    numbers = [values for name, values in matched.items() if name not in without]
    if sample.is_weighted:  # the chance of being sampled may predict censoring
        numbers.append(np.log(np.asarray(sample.weights).clip(1e-300)))
    if has_varying_score(sample):
        score = np.asarray(sample.score).clip(_EXTREME_SCORE, 1 - _EXTREME_SCORE)
        numbers.append(np.log(score / (1 - score)))
    if numbers:
        columns = np.column_stack([columns, *numbers])

    categories = list(named_extras(sample, MATCHED_CATEGORY).values())
    if STRATUM in sample.extras:
        categories.append(sample.extras[STRATUM])
    many = None
    for codes in categories:
        count = int(codes.max()) + 1
        if count <= min(_FEW_LEVELS, sample.n / _UNITS_PER_INDICATOR):
            columns = np.hstack([columns, missing_indicators(columns, codes)])
        elif many is None:
            many = codes
        else:
            many = np.unique(many * count + codes, return_inverse=True)[1]
    return CensoringTerms(columns, many)


def stratum_summaries(sample: Sample, columns: Floats, codes: Ints, arm: Bools) -> Floats:
    """Return what is known of each unit's stratum without the follow-up of the unit's own arm.

    That is the stratum's mean of each column, and its rates of censoring and of the event in the
    other arm, each as log((observed + 1) / (expected + 1)). These help to predict the frailty of a
    stratum that has few units in the unit's own arm. ``arm`` marks the rows of that arm.
    """
    effects = FixedEffects(codes)
    means = effects.means(columns)[effects.codes]
    differs = np.abs(means - columns).max(axis=0) > 1e-9 * np.ptp(columns, axis=0)
    varies = np.ptp(means, axis=0) > 1e-9 * np.ptp(columns, axis=0)
    summaries = [means[:, differs & varies]]
    time = sample.extras[TIME]
    for happened in (~sample.extras[KNOWN], sample.extras[EVENT]):
        exposure = _nelson_aalen(time[~arm], happened[~arm])
        observed = np.bincount(codes[~arm], happened[~arm], codes.max() + 1)
        expected = np.bincount(codes[~arm], exposure, codes.max() + 1)
        summaries.append(np.log((observed + 1) / (expected + 1))[codes])
    return np.column_stack(summaries)


def _nelson_aalen(time: Floats, happened: Bools) -> Floats:
    """Return the cumulative hazard at each unit's time."""
    places = np.unique(time, return_inverse=True)[1]
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    return np.asarray((np.bincount(places, happened) / at_risk).cumsum()[places])
