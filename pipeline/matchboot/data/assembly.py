"""Assembling a sample from some rows of the interpreted columns.

The interpreted columns are a ``Columns``, which has every row of the table. ``keep`` marks the rows
of the table that become the sample's units.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import Diagnostic, note
from matchboot.core.errors import InputError, Unworkable
from matchboot.core.follow_up import followed
from matchboot.core.sample import Sample
from matchboot.data.columns import Columns
from matchboot.data.dataset import Dataset
from matchboot.data.model_terms import SampleTerms
from matchboot.data.sample_checks import SampleChecks
from matchboot.data.statuses import COMPETING_STATUS
from matchboot.data.survey import clusters_and_strata
from matchboot.data.values import Values

_SEVERITIES = ["failure", "warning", "note"]


def assemble(columns: Columns, checks: SampleChecks, keep: Bools, *, is_part: bool) -> Dataset:
    """Return the data set of the rows that ``keep`` marks.

    ``is_part`` says that they are a subgroup, an imputation, or what trimming has left.
    """
    table = columns.table
    roles = columns.roles
    values = columns.values
    numbers = columns.numbers_in(keep)
    outcome, follow_up = outcome_of(columns, numbers, n_units=int(keep.sum()))
    if is_part and roles.treatment is not None:
        _check_both_arms(columns.treatment[keep] == 1)
    if roles.outcome:
        _check_outcome_varies(columns, outcome, has_horizon=bool(follow_up))

    terms = SampleTerms(columns, keep, is_part=is_part)
    notes = [*table.notes, *columns.notes, *values.diagnostics, *terms.notes]
    raw_score = None
    if roles.score is not None and columns.score_is_index:
        raw_score = numbers[roles.score]
        text = f"{roles.score} is not a probability, so the distance is taken as it is."
        notes.append(note("score-as-index", text, subject=roles.score))
    sample = _sample(columns, keep, numbers, terms, outcome, follow_up)
    numeric = _numeric_columns(columns, numbers, terms)
    doubts = checks.diagnostics(sample, keep, numeric, raw_score, is_part=is_part)
    return Dataset(
        sample=sample,
        places=table.places[keep] if roles.id is None else _ids(values, roles.id, keep),
        rows=np.flatnonzero(keep) + 1,
        source=table.source,
        unit=roles.id or table.unit,
        arms=columns.arms,
        n_rows=len(table.places),
        left_out=columns.left_out,
        diagnostics=_most_severe_first([*notes, *doubts]),
        mended=_mended(values, terms),
        is_plain=_is_plain(columns, terms, numeric),
        is_recoded=roles.outcome in values.recoded or bool(follow_up),
        checksum=columns.checksum,
        covariates=terms.as_written,
        raw_score=raw_score,
    )


def _sample(
    columns: Columns,
    keep: Bools,
    numbers: Mapping[str, Floats],
    terms: SampleTerms,
    outcome: Floats,
    follow_up: dict[str, Any],
) -> Sample:
    roles = columns.roles
    covariates, names, models = terms.model_columns(outcome)
    exact_groups = {name: columns.groups[name].codes[keep] for name in roles.exact}
    clusters, survey_strata = clusters_and_strata(columns, keep)
    score = numbers.get(roles.score or "")
    if score is not None and columns.score_is_index:
        score = _as_probability(score)
    return Sample(
        outcome,
        (columns.treatment == 1)[keep],
        covariates,
        names=names,
        groups=terms.category_codes | exact_groups,
        clusters=clusters,
        weights=numbers.get(roles.weights or ""),
        score=score,
        extras=_extras(columns, terms, names, keep) | follow_up | survey_strata,
        models=models,
    )


def outcome_of(
    columns: Columns, numbers: Mapping[str, Floats], *, n_units: int
) -> tuple[Floats, dict[str, Any]]:
    """Return the outcome of some units, and for a time to an event the record of their follow-up.

    ``numbers`` holds those units' rows of ``columns.numbers``. The record holds the extras that
    ``core/follow_up.py`` describes, and is empty if there is no time. If no outcome is named, as in
    ``balance``, the outcome is 0 for every unit.
    """
    roles = columns.roles
    if roles.time is None:
        return numbers.get(roles.outcome, np.zeros(n_units)), {}
    time = numbers[roles.time]
    horizon = max(roles.horizons, default=time.max())
    if time.max() < horizon:
        _blame_dropped_times(columns.values)
        raise InputError(
            f"{columns.table.where(roles.time)}: the longest follow-up is {time.max():g}, and "
            f"the horizon of {horizon:g} lies beyond it. Give an earlier --horizon."
        )
    statuses = numbers[roles.outcome]
    return followed(time, statuses == 1, horizon, roles.summary, statuses == COMPETING_STATUS)


def _check_both_arms(treatment: Bools) -> None:
    if not np.ptp(treatment.astype(int)):
        absent_arm = "control" if treatment[0] else "treated"
        raise Unworkable("small-arm", f"It has no {absent_arm} units.")


def _check_outcome_varies(columns: Columns, outcome: Floats, *, has_horizon: bool) -> None:
    if np.ptp(outcome):
        return
    _blame_dropped_times(columns.values)
    problem = f"the outcome is {outcome[0]:g} in every row"
    question = "Is it the right column"
    if has_horizon:
        problem += " at the horizon"
        question += ", and the right --horizon"
    where = columns.table.where(columns.roles.outcome)
    raise InputError(f"{where}: {problem}, so there is nothing to estimate. {question}?")


def _blame_dropped_times(values: Values) -> None:
    """Raise the failure about dropped times, if there is one, as the reason for a refusal.

    If the rows with no time were dropped, the rest may all have the event, or all end early.
    """
    for diagnostic in values.diagnostics:
        if diagnostic.code == "times-missing-by-status":
            raise InputError(diagnostic.text)


def _as_probability(score: Floats) -> Floats:
    """Map a score such as a logit linearly onto the range from 0.25 to 0.75.

    That changes no match, since matching measures gaps in the score's own standard deviations.
    """
    rescaled: Floats = 0.25 + (score - score.min()) / (2 * np.ptp(score) or 1)
    return rescaled


def _extras(
    columns: Columns, terms: SampleTerms, covariate_names: tuple[str, ...], keep: Bools
) -> dict[str, Any]:
    """Return the columns that an estimator may name, beyond the sample's covariates."""
    extras: dict[str, Any] = {
        name: column for name, column in terms.numeric.items() if name not in covariate_names
    }
    for name in set(columns.roles.exact) - set(covariate_names):
        numbers = columns.values.numbers_if_any(name)
        if numbers is None:
            codes, levels = columns.groups[name]
            extras[name] = np.array(levels, object)[codes[keep]]
        else:
            extras[name] = numbers[keep]
    return extras


def _numeric_columns(
    columns: Columns, numbers: Mapping[str, Floats], terms: SampleTerms
) -> dict[str, Floats]:
    """Return the outcome, the time and the numeric covariates, less any added indicators."""
    roles = columns.roles
    numeric = {name: numbers[name] for name in (roles.outcome, roles.time) if name}
    numeric |= terms.numeric
    return {name: column for name, column in numeric.items() if name in columns.table.columns}


def _mended(values: Values, terms: SampleTerms) -> frozenset[str]:
    """Decide ``Dataset.mended``, which makes the stored rows of earlier releases stale."""
    mended = set(values.mended)
    if terms.has_centred_powers:
        mended.add("powers")  # an earlier release could lose such a power as collinear
    return frozenset(mended)


def _is_plain(columns: Columns, terms: SampleTerms, numeric: Mapping[str, Floats]) -> bool:
    """Decide ``Dataset.is_plain``, on which stored fingerprints depend."""
    if terms.category_codes or terms.has_centred_powers or columns.table.warnings:
        return False
    if columns.roles.score_model or columns.roles.adjust:
        return False
    return not any(columns.values.holds_dates(name) for name in numeric)


def _most_severe_first(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return sorted(diagnostics, key=lambda diagnostic: _SEVERITIES.index(diagnostic.severity))


def _ids(values: Values, name: str, keep: Bools) -> "pd.Index[Any]":
    """Return the units' ids, and refuse an id that is blank or repeated."""
    ids = values.identifiers(name)[keep]
    wrong_rows = ids.index[ids.isna() | ids.duplicated()]
    if len(wrong_rows):
        row = wrong_rows[0]
        problem = "it is blank" if pd.isna(ids[row]) else f"{values.spelling(name, row)!r} repeats"
        raise InputError(
            f"{values.table.where(name, row)}: {problem}, so this column does not name each unit. "
            "Give another --id, or none."
        )
    return pd.Index(ids.to_numpy(), name=name)
