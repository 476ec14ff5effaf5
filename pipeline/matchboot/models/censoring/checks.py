"""Whether the units in use were followed long enough for their working outcomes to hold.

``working_outcome.py`` defines the working outcome. A unit's *mass* is the absolute value of its
weight in the estimate, and the unit is *in use* if its mass is positive. A *scope* marks the units
among which groups are sought: all units, or one arm.

If no unit of a group reached the horizon, the group's *lost* share is the share of an arm's mass
whose outcome the data cannot show. It is the group's Kaplan-Meier survival at its last time, times
the larger of its shares of the two arms' mass.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from matchboot.core.arms import ARMS
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure, warning
from matchboot.core.errors import counted, listing
from matchboot.core.follow_up import COMPETING, EVENT, KNOWN, STAYING, TIME, Summary, holds_risks
from matchboot.core.sample import Sample
from matchboot.models.censoring import limits, terms
from matchboot.models.censoring.working_outcome import FollowUp

_LEAST_STAYING = 0.01  # a lower chance of staying uncensored is too small to weight by
_FALSE_ALARMS = 0.001  # the level of the tests for groups that never reached the horizon
_HIGHEST_CHANCE = 0.5  # a cap on the chance of staying to the horizon that those tests assume
_MUCH_LOST = 0.1  # for a group with a smaller lost share, that chance is lowered in proportion
_LEAST_LOST = 0.02  # a group with a smaller lost share is not reported
# A unit is *hopeless* if its fitted chance of staying to the horizon is under _LEAST_STAYING.
_MOST_HOPELESS = 0.1  # the largest share of an arm's mass that may be hopeless
_FEWEST_HOPELESS = 20  # fewer censored hopeless units pass, as a small arm has some by accident
_BY_THE_MODEL = "whose covariates together foretell the shortest follow-up"
# A model with many terms sets some censored units apart by chance, but gives them higher chances.
_LOW_BY_THE_MODEL = 0.05
_MOST_PROGNOSIS_BEYOND = 0.05  # in log hazard, on average over an arm
_SURPRISE = 6.0  # see ``_group_under_limit``. Chosen by simulation
_LEFT_IN_SMALL_STRATA = 3.0  # see ``_check_small_strata``. Chosen by simulation
_CLEAR_SHIFT = 3.0  # in SEs of the shift
_HARMFUL_BIAS = 0.5  # in SEs of the estimate


class _Group(NamedTuple):
    """Some units that had no real chance of being followed to the horizon."""

    rows: Bools
    column: str  # the column that defines the group, or "" if no single column does
    description: str  # as in "with the highest values of year"
    is_at_an_end: bool = False  # of a numeric column's range, as late entrants are


def entry_column(sample: Sample, known: Sequence[str]) -> str | None:
    """Return a further column at one end of whose range no unit could reach the horizon, if any."""
    if STAYING not in sample.extras or terms.censoring_terms(sample).strata is not None:
        return None
    group = _worst_group(sample, np.ones(sample.n), known)
    return group.column if group is not None and group.is_at_an_end else None


def check_follow_up(
    sample: Sample, weights: Floats | None, entry_columns: Sequence[str] = ()
) -> Iterator[Diagnostic]:
    """Yield a failure for each way in which the follow-up is too short to support the estimate.

    ``weights`` are the units' weights in the estimate, or None if every unit is in use. A sample
    with no working outcome has no such failure. ``FollowUp`` says what the ``entry_columns`` are.
    """
    if STAYING not in sample.extras:
        return
    mass = np.ones(sample.n) if weights is None else np.abs(weights)
    known_in_use = sample.extras[KNOWN] & (mass > 0)

    for arm, name in enumerate(ARMS):
        if not known_in_use[sample.treatment == arm].any():
            yield failure(
                "all-censored",
                f"Every {name} unit in use was censored before the horizon, so none of their "
                "outcomes is known. Give an earlier --horizon, or use more units of that arm.",
                subject=name,
            )
        elif not _ends_with_known_outcome(sample, (sample.treatment == arm) & (mass > 0)):
            yield failure(
                "not-followed-to-horizon",
                f"No {name} unit in use was followed up to the horizon, so that arm's curve stops "
                "short of it. Give an earlier --horizon.",
                subject=name,
            )

    least = sample.extras[STAYING][known_in_use].min(initial=1)
    if least < _LEAST_STAYING:
        yield failure(
            "heavy-censoring-weight",
            f"One unit had a chance of only {least:.2g} of staying uncensored, and stands for "
            f"{1 / least:,.0f}. Few like it were followed so long. Give an earlier --horizon.",
        )

    yield from _check_late_entrants(sample, mass, entry_columns)
    group = _worst_group(sample, mass, entry_columns)
    if group is not None:
        yield failure(
            "not-followed-to-horizon",
            "Some units had no real chance of being followed to the horizon, as when they entered "
            f"too late: {group.description}. Their risk up to the horizon cannot be learned by "
            "weighting. Give an earlier --horizon, or leave those units out.",
            subject=group.column,
        )
    yield from _check_small_strata(sample, mass)


def _ends_with_known_outcome(sample: Sample, rows: Bools) -> bool:
    time = sample.extras[TIME][rows]
    return bool(sample.extras[KNOWN][rows][time == time.max()].all())


def state_assumption_on_entry(entry_columns: Sequence[str]) -> Iterator[Diagnostic]:
    """Warn of what is assumed of late entrants, if there are any."""
    if not entry_columns:
        return
    names = listing(entry_columns)
    yield warning(
        "late-entrants",
        f"Some units could not be followed for the whole time, and {names} shows which, as when a "
        "study ends on a fixed date. Their later hazard is taken from units that were followed "
        f"longer and have the same prognosis. That assumes that {names} multiplies the hazard by "
        "the same factor at all times, as far as it matters at all.",
        subject=names,
    )


def _check_late_entrants(
    sample: Sample, mass: Floats, entry_columns: Sequence[str]
) -> Iterator[Diagnostic]:
    """Fail if no earlier entrant has the prognosis of the late ones."""
    if not entry_columns:
        return
    names = listing(entry_columns)
    time = sample.extras[TIME]
    for arm, name in enumerate(ARMS):
        rows = (sample.treatment == arm) & (mass > 0)
        prognosis = sample.extras[terms.PROGNOSIS][rows]
        of_followed = prognosis[time[rows] == time[rows].max()]
        beyond = prognosis - prognosis.clip(of_followed.min(), of_followed.max())
        is_censored = ~sample.extras[KNOWN][rows]
        if abs(np.average(beyond * is_censored, weights=mass[rows])) > _MOST_PROGNOSIS_BEYOND:
            yield failure(
                "not-followed-to-horizon",
                f"Many {name} units that were censored early have a prognosis that no unit "
                f"followed to the horizon has, since {names} matters much to it. Give an earlier "
                "--horizon, or leave the late entrants out.",
                subject=names,
            )


def _check_small_strata(sample: Sample, mass: Floats) -> Iterator[Diagnostic]:
    """Fail if the strata clearly matter to censoring, and are too small to be allowed for in full.

    Allowing for them moves each arm's mean by some shift. The bias that is left is about that
    shift times 3 mean(1 / n^2), where n counts the units of that arm in a unit's stratum.
    """
    strata = terms.censoring_terms(sample).strata
    if strata is None:
        return
    extras = {key: sample.extras[key] for key in (TIME, EVENT, COMPETING, KNOWN)}
    summary: Summary = "risk" if holds_risks(sample) else "time"
    horizon = float(sample.extras[TIME].max())
    without_strata = FollowUp(replace(sample, extras=extras)).under(mass)
    pooled = without_strata.working_sample(summary, horizon)
    bias_terms = np.zeros(sample.n)
    estimate_terms = np.zeros(sample.n)
    for sign, arm in ((-1, ~sample.treatment), (1, sample.treatment)):
        shares = mass[arm] / (mass[arm].sum() or 1)
        sizes = np.bincount(strata[arm])[strata[arm]]
        left = min(_LEFT_IN_SMALL_STRATA * float(shares @ sizes**-2.0), 1.0)
        outcome = sample.outcome[arm]
        bias_terms[arm] = sign * left * shares * (outcome - pooled.outcome[arm])
        estimate_terms[arm] = shares * (outcome - shares @ outcome)
    noise = np.linalg.norm(np.bincount(strata, bias_terms))
    harmful = _HARMFUL_BIAS * np.linalg.norm(estimate_terms)
    if abs(bias_terms.sum()) > max(_CLEAR_SHIFT * noise, harmful):
        yield failure(
            "censoring-in-small-strata",
            "Censoring and the outcome both differ between the strata that are matched on, and "
            "those have too few units to show each one's chance of censoring. That leaves a bias "
            "which the interval ignores. Give an earlier --horizon, or use coarser strata.",
        )


def _worst_group(sample: Sample, mass: Floats, entry_columns: Sequence[str]) -> _Group | None:
    """Return the worst group whose short follow-up is no accident, or None if there is none.

    Let S be a group's Kaplan-Meier survival at its last time. Of its n units, about n S were still
    free of the event, and all of those were censored. If each had the usual chance G of staying,
    that has the probability (1 - G)^(n S). Bonferroni's rule allows for the number of groups.
    Ordinary censoring also gives a few units a low chance, so a small group needs more evidence.

    Among the groups that fail this test, the worst has the largest n S. Unless a column
    defines that group, look for a ``_group_under_limit``, and last for many hopeless units.

    A group that the ``entry_columns`` define is allowed for already, and is passed over.
    """
    time = sample.extras[TIME]
    event = sample.extras[EVENT] | sample.extras[COMPETING]
    arms = [~sample.treatment, sample.treatment]
    scopes = {"unit": np.ones(sample.n, dtype=np.bool_)}
    for name, arm in zip(ARMS, arms, strict=True):
        scopes[f"{name} unit"] = arm

    candidates = []
    for noun, scope in scopes.items():
        reached = scope & (time == time[scope].max())
        chance = min(float(sample.extras[terms.REACHING][scope].mean()), _HIGHEST_CHANCE)
        for group in _unreached_groups(sample, scope, reached, entry_columns):
            candidates.append((group, noun, chance))

    ranked = []
    for group, noun, chance in candidates:
        count = int(group.rows.sum())
        if not count:
            continue
        survival = _last_survival(time[group.rows], event[group.rows])
        lost = survival * _largest_share(group.rows, mass, arms)
        tested_chance = chance * min(lost / _MUCH_LOST, 1)
        by_accident = (1 - tested_chance) ** (count * survival)
        if by_accident < _FALSE_ALARMS / len(candidates) and lost > _LEAST_LOST:
            description = (
                f"none of the {counted(count, noun)} {group.description} was followed beyond "
                f"{time[group.rows].max():.4g}"
            )
            # A group that is defined by a column is easier to act on, so it ranks first.
            names_a_column = group.description != _BY_THE_MODEL
            rank = (names_a_column, count * survival)
            ranked.append((rank, group._replace(description=description)))
    worst = max(ranked, key=lambda entry: entry[0])[1] if ranked else None
    if worst is not None and _BY_THE_MODEL not in worst.description:
        return worst
    worst = _group_under_limit(sample, mass, scopes, entry_columns) or worst

    hopeless = sample.extras[terms.REACHING] < _LEAST_STAYING
    censored = np.count_nonzero(hopeless & ~sample.extras[KNOWN])
    are_many = (
        censored >= _FEWEST_HOPELESS and _largest_share(hopeless, mass, arms) > _MOST_HOPELESS
    )
    if worst is None and are_many and not entry_columns:
        description = (
            f"the model of censoring gives {counted(int(hopeless.sum()), 'unit')} a chance of "
            f"under {_LEAST_STAYING:g}"
        )
        return _Group(hopeless, "", description)
    return worst


def _group_under_limit(
    sample: Sample, mass: Floats, scopes: dict[str, Bools], entry_columns: Sequence[str]
) -> _Group | None:
    """Return the group whose follow-up stops most abruptly, if the model cannot explain that.

    Where few units reach the horizon anyway, a group in which none did is weak evidence. But late
    entrants also fail to outlast earlier times, which many of them should under proportional
    hazards. ``limits.py`` finds such times. Since it chooses them from the data, their ``surprise``
    must pass 6 plus the logarithm of the number of groups that were looked at.
    """
    time = sample.extras[TIME]
    event = sample.extras[EVENT] | sample.extras[COMPETING]
    arms = [~sample.treatment, sample.treatment]
    numbers, _ = _variables(sample, entry_columns)
    outlasting = limits.Outlasting(sample)
    worst = None
    largest_excess = 0.0
    for name, values in numbers.items():
        order = values.argsort()
        for noun, scope in scopes.items():
            for limit in limits.limits_along(name, values, order[scope[order]], sample):
                groups = 3 * len(numbers) * len(scopes) * limit.choices  # two ends and the middle
                excess = outlasting.surprise(limit) - _SURPRISE - np.log(groups)
                if excess <= largest_excess:
                    continue
                rows = np.zeros(sample.n, dtype=np.bool_)
                rows[limit.rows] = True
                lost = _last_survival(time[rows], event[rows]) * _largest_share(rows, mass, arms)
                if lost > _LEAST_LOST:
                    description = (
                        f"none of the {counted(len(limit.rows), noun)} {limit.description} was "
                        f"followed beyond {time[rows].max():.4g}"
                    )
                    worst = _Group(rows, name, description, limit.is_at_an_end)
                    largest_excess = excess
    return worst


def _largest_share(rows: Bools, mass: Floats, arms: list[Bools]) -> float:
    """Return the larger of the shares of an arm's weight that some rows have."""
    return max(float(mass[rows & arm].sum() / (mass[arm].sum() or 1)) for arm in arms)


def _last_survival(time: Floats, event: Bools) -> float:
    """Return Kaplan and Meier's survival at the last time."""
    places = np.unique(time, return_inverse=True)[1]
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    return float(np.prod(1 - np.bincount(places, event) / at_risk))


def _unreached_groups(
    sample: Sample, scope: Bools, reached: Bools, entry_columns: Sequence[str]
) -> Iterator[_Group]:
    """Yield groups of the scope that hold none of the units that ``reached`` its longest time.

    A group, which may be empty, is an end of a numeric column's range, or some levels of a
    category, or the units with the lowest fitted chances of staying to the horizon.
    """
    numbers, categories = _variables(sample, entry_columns)
    for name, values in numbers.items():
        above = scope & (values > values[reached].max())
        below = scope & (values < values[reached].min())
        yield _Group(above, name, f"with the highest values of {name}", is_at_an_end=True)
        yield _Group(below, name, f"with the lowest values of {name}", is_at_an_end=True)
    for name, (codes, labels) in categories.items():
        yield from _unreached_levels(name, codes, labels, scope, reached)
    chances = sample.extras[terms.REACHING]
    lowest = scope & (chances < chances[reached].min())
    if not entry_columns and lowest.any() and np.median(chances[lowest]) < _LOW_BY_THE_MODEL:
        yield _Group(lowest, "", _BY_THE_MODEL)


def _unreached_levels(
    name: str, codes: Ints, labels: list[str], scope: Bools, reached: Bools
) -> Iterator[_Group]:
    """Yield the largest unreached level, and all unreached levels together if they are too many.

    A level is unreached if none of its units ``reached`` the scope's longest time, which can happen
    to a small level by accident. So the number of unreached levels is tested against a Poisson
    count, whose mean takes a unit's chance of reaching that time as half of the observed share.
    """
    from scipy.special import pdtrc  # slow to import

    sizes = np.bincount(codes[scope], minlength=codes.max() + 1)
    is_unreached = (sizes > 0) & (np.bincount(codes[reached], minlength=len(sizes)) == 0)
    if not is_unreached.any():
        return
    by_accident = (1 - reached.sum() / scope.sum() / 2) ** sizes[sizes > 0]
    choices = [np.array([np.argmax(sizes * is_unreached)])]
    if pdtrc(is_unreached.sum() - 1, by_accident.sum()) < _FALSE_ALARMS:
        choices.append(np.flatnonzero(is_unreached))
    for levels in choices:
        if labels:
            description = f"with {listing([labels[level] for level in levels], most=4)}"
        elif name:
            description = f"in {counted(len(levels), 'level')} of {name}"
        else:
            description = f"in {len(levels):,} of the exact strata"
        yield _Group(scope & np.isin(codes, levels), name, description)


def _variables(
    sample: Sample, without: Sequence[str]
) -> tuple[dict[str, Floats], dict[str, tuple[Ints, list[str]]]]:
    """Return the censoring model's numeric columns, and its categories' codes and labels, by name.

    The exact strata have the name "". A category that is not among the terms has no labels.
    """
    values, names, sources, _ = sample.terms("balance")
    numbers = {}
    categories: dict[str, tuple[Ints, list[str]]] = {}
    for place, (name, source) in enumerate(zip(names, sources, strict=True)):
        column = values[:, place]
        if not source or not np.isin(column, (0, 1)).all():
            numbers[name] = column
            continue
        if source not in categories:
            categories[source] = (np.zeros(sample.n, dtype=np.int64), [f"another {source}"])
        codes, labels = categories[source]
        codes[column == 1] = len(labels)
        labels.append(name)
    numbers |= terms.named_extras(sample, terms.MATCHED_NUMBER)
    if terms.has_varying_score(sample):
        numbers["score"] = np.asarray(sample.score)
    for name, codes in terms.named_extras(sample, terms.MATCHED_CATEGORY).items():
        categories[name] = (codes, [])
    if terms.STRATUM in sample.extras:
        categories[""] = (sample.extras[terms.STRATUM], [])
    numbers = {
        name: values for name, values in numbers.items() if not terms.is_made_of(name, without)
    }
    return numbers, categories
