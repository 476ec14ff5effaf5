"""The times of follow-up: their unit, their ties, and the rows that lack a time."""

from collections.abc import Sequence

import numpy as np

from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import failure, note, warning
from matchboot.core.errors import InputError, counted
from matchboot.data.dates import SECONDS, SECONDS_A_DAY
from matchboot.data.roles import Roles
from matchboot.data.values import Values

# Times tie if they differ by less than this share of a typical time. The first is the tolerance of
# R's survival package. The second allows for a time that is the difference of two ages, each stored
# in single precision.
_DOUBLE_ROUNDING = 1.5e-8
_SINGLE_ROUNDING = 2e-5
# This many tiny gaps between times can show that the times were once in single precision.
_FEWEST_TINY_GAPS = 3

# Missing times depend on the status if they are at least 5 times as common under one status as
# under the other. Unless every time of that status is missing, Fisher's exact test must also give a
# one-sided p-value below 0.001.
_MISSING_RATIO = 5
_SIGNIFICANCE_LEVEL = 0.001


def read_times(values: Values, name: str, horizons: Sequence[float]) -> Floats:
    """Return the times in the column's own unit, with those that differ by rounding made equal."""
    if values.holds_durations(name):
        return tied(_durations(values, name), *horizons)
    times = values.numbers(name)
    rounded = tied(times, *horizons)
    n_changed = int(np.count_nonzero(np.abs(rounded - times) > 0))
    if n_changed:
        text = (
            f"In {counted(n_changed, 'row')}, {name} differs from another time or from the horizon "
            "only by rounding, and counts as equal to it."
        )
        values.report(note("rounded-times", text, subject=name))
    return rounded


def _durations(values: Values, name: str) -> Floats:
    """Return durations in the unit that the file states, or else in days."""
    days: Floats = np.asarray(values.numbers_if_any(name))
    unit = values.table.time_units.get(name)
    if unit is None:
        text = (
            f"{name} is a duration with no unit of its own, so it counts in days, and so does "
            "the horizon. For another unit, convert it to plain numbers."
        )
        values.report(warning("time-in-days", text, subject=name))
        return days
    values.report(note("time-unit", f"{name} and the horizon are in {unit}.", subject=name))
    return days * SECONDS_A_DAY / SECONDS[unit]


def tied(times: Floats, *horizons: float) -> Floats:
    """Give one value to times that differ only by rounding: a horizon, 0, or else their least."""
    is_known = ~np.isnan(times)
    known = times[is_known]
    if not (known % 1).any():
        return times
    tolerance = _tolerance(known, max(horizons, default=known.max()))
    for anchor in (0, *horizons):
        known = np.where(np.abs(known - anchor) <= tolerance, anchor, known)
    distinct, positions = np.unique(known, return_inverse=True)
    # A run is a sequence of times in which each is within the tolerance of the time before it.
    starts_run = np.diff(distinct, prepend=-np.inf) > tolerance
    ends_run = np.append(starts_run[1:], True)
    run = np.cumsum(starts_run) - 1
    least = distinct[starts_run][run]
    greatest = distinct[ends_run][run]
    # In a large sample, close times may form a long run whose ends truly differ.
    is_tie = greatest - least <= 2 * tolerance
    rounded = times.copy()
    rounded[is_known] = np.where(is_tie, least, distinct)[positions]
    return rounded


def _tolerance(times: Floats, horizon: float) -> float:
    """Return the largest difference that is taken for rounding.

    The tolerance is wider if the times were stored in single precision. That is assumed if single
    precision holds each time exactly. Writing them as text hides that sign, so it is also assumed
    if the gaps between the times look like its rounding errors.
    """
    typical = min(max(horizon, float(np.median(times))), float(np.abs(times).max()))
    single_tolerance = _SINGLE_ROUNDING * typical
    with np.errstate(over="ignore"):
        is_single = (times.astype(np.float32) == times).all()
    gaps = np.diff(np.unique(np.append(times, horizon)))
    if is_single or _are_rounding_errors(gaps, single_tolerance):
        return single_tolerance
    return _DOUBLE_ROUNDING * typical


def _are_rounding_errors(gaps: Floats, tolerance: float) -> bool:
    """Whether several gaps lie well within a tolerance, and no gap lies a little beyond it."""
    tiny = gaps[gaps <= tolerance]
    is_a_little_larger = (gaps > tolerance) & (gaps <= 5 * tolerance)
    if len(tiny) < _FEWEST_TINY_GAPS or is_a_little_larger.any():
        return False
    return bool(np.median(tiny) < tolerance / 4)


def check_missing_times(
    values: Values, roles: Roles, times: Floats, statuses: Floats, rows: Bools
) -> None:
    """Refuse times that are missing because of the status, or report a failure if they are dropped.

    A column such as days_to_death is blank for the living. If those rows are dropped, everyone who
    is left has died.
    """
    name = str(roles.time)
    lacks_time = np.isnan(times)
    with_event = rows & (statuses > 0)
    without_event = rows & (statuses == 0)
    if _is_concentrated(lacks_time, without_event, with_event):
        remedy = "Give each unit with no event its time of censoring, such as its last visit."
    elif _is_concentrated(lacks_time, with_event, without_event):
        remedy = "Give each unit with an event the time of that event, in the same column."
    else:
        return
    text = (
        f"{values.table.where(name)}: the time is missing in {lacks_time[without_event].sum():,} "
        f"of the {without_event.sum():,} rows with no event, and in "
        f"{lacks_time[with_event].sum():,} of the {with_event.sum():,} with one. Dropping those "
        f"rows selects units by their outcome, and biases every risk. {remedy}"
    )
    if not roles.drop_missing:
        raise InputError(text)
    values.report(failure("times-missing-by-status", text, subject=name))


def _is_concentrated(is_marked: Bools, group: Bools, others: Bools) -> bool:
    """Whether marked rows are far more common in a group than among the others, beyond chance."""
    if not is_marked[group].any() or not others.any():
        return False
    if is_marked[group].mean() < _MISSING_RATIO * is_marked[others].mean():
        return False
    if is_marked[group].all():
        return True
    from scipy.stats import fisher_exact  # slow to import

    counts = [np.bincount(is_marked[rows], minlength=2) for rows in (group, others)]
    return bool(fisher_exact(np.array(counts), alternative="less").pvalue < _SIGNIFICANCE_LEVEL)
