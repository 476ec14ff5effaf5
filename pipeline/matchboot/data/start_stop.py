"""Detecting rows whose follow-up does not start at time 0.

Survival data often cut a unit's follow-up into intervals, one to a row, each with a start and a
stop. Units may also enter late. matchboot takes every row for a unit that is followed from 0, so
either layout would give wrong risks.

A row's stop is its value in the column of times, and its status is 1 for an event and 0 for
censoring. ``data/names.py`` has the patterns for the names of columns of starts and ids.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import counted, listing
from matchboot.data.dates import SECONDS, SECONDS_A_DAY
from matchboot.data.names import CLEAR_START, ID, START, STOP, SURE_START, name_matches
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable
from matchboot.data.values import codes_of, values_of

_REMEDY = "Give one row for each unit, with its covariates at time 0, its last time and its status"
# A start equals a stop if they agree to this relative tolerance. One is needed because
# ``data/times.py`` has made nearly tied stops equal, but has not changed the starts.
_ROUNDING = 1e-6
# A start is after its stop, beyond any rounding, if it exceeds the stop by this share.
_CLEARLY_LATER = 1e-4
# In a true column of starts, up to this share of the rows may start after they stop, by error.
_MOST_REVERSED_SHARE = 0.02
# Starts come near their stops if over this share of the rows start beyond half of their stop.
_FEWEST_LATE_SHARE = 0.05
_FIRST_YEAR = 1900  # a column that lies between these two may hold calendar years
_LAST_YEAR = 2100
_SCREENED_ROWS = 20_000
# ``_are_chained`` needs 5 rows that start where the row above them stops or, if the rows are in
# another order, 10 different starts above 0.
_FEWEST_LINKS = 5
_FEWEST_STARTS = 10
# Beyond these odds, it is no accident that every event is in the last row of its id.
_ODDS_AGAINST_CHANCE = 10_000


class Intervals:
    """Looks for start-stop rows, by a column of starts, or by a shared id or covariates."""

    def __init__(self, table: RawTable, roles: Roles, times: Floats, statuses: Floats) -> None:
        self._table = table
        self._time_name = str(roles.time)
        self._times = times
        self._statuses = statuses
        excluded = (roles.time, roles.outcome, roles.treatment)
        self._in_use = [name for name in table.columns if name not in excluded]
        columns = {name: cells for name, cells in table.all_columns.items() if name not in excluded}
        self._starts = {name: self._as_times(name) for name in columns if name_matches(START, name)}
        self._ids = {
            name: codes_of(column)
            for name, column in columns.items()
            if name in (roles.id, roles.cluster_by) or name_matches(ID, name)
        }

    def failures(self, rows: Bools) -> Iterator[Diagnostic]:
        """Yield a failure if some of these rows do not start at time 0."""
        for name, starts in self._starts.items():
            if starts is not None and self._are_starts(name, starts, rows):
                yield self._late_starts(name, n_late=int((starts[rows] > 0).sum()))
                return
        for name, ids in self._ids.items():
            has_id = rows & (ids >= 0)
            if _are_consecutive(ids[has_id], self._times[has_id], self._statuses[has_id]):
                yield self._shared_values([name])
                return
        names = self._identifying_columns(np.flatnonzero(rows))
        if names:
            yield self._shared_values(names)

    def _late_starts(self, name: str, *, n_late: int) -> Diagnostic:
        text = (
            f"{self._table.where(name)} is above 0 in {counted(n_late, 'row')}, as in start-stop "
            "rows or with late entry. But each row counts as a unit that is followed from 0 to "
            f"{self._time_name}, so the risks are wrong. {_REMEDY}, and remove {name} from the "
            "data. Units that entered late cannot be allowed for."
        )
        return failure("start-stop-rows", text, subject=name)

    def _shared_values(self, names: list[str]) -> Diagnostic:
        opening = f"{self._table.where(names[0])}: the rows that share a value"
        if len(names) > 1:
            opening = f"{self._table.source}: the rows that share their {listing(names)}"
        text = (
            f"{opening} look like intervals of one unit's follow-up, since only the last of them "
            "ever has the event. But each row counts as a unit, so the risks are wrong. "
            f"{_REMEDY}."
        )
        return failure("start-stop-rows", text, subject=names[0])

    def _identifying_columns(self, rows: Ints) -> list[str]:
        """Return the columns in use whose values act as a unit's id across its intervals, if any.

        Each column is tried alone, and then all are tried together. A large file is screened on a
        fixed subset of its rows, which rules out almost any column.
        """
        screened = rows
        if len(rows) > _SCREENED_ROWS:
            screened = np.random.default_rng(0).choice(rows, _SCREENED_ROWS, replace=False)
        choices = [[name] for name in self._in_use]
        if len(choices) > 1:
            choices.append(self._in_use)
        for names in choices:
            ids = self._joint_codes(names, screened)
            if not _may_be_consecutive(ids, self._times[screened], self._statuses[screened]):
                continue
            ids = self._joint_codes(names, rows)
            if _are_consecutive(ids, self._times[rows], self._statuses[rows]):
                return names
        return []

    def _joint_codes(self, names: list[str], rows: Ints) -> Ints:
        """Number the combinations of some columns' cells in some rows. A blank is a value."""
        codes = np.zeros(len(rows), dtype=np.int64)
        for name in names:
            column_codes = codes_of(self._table.columns[name].iloc[rows]) + 1
            codes, _ = pd.factorize(codes * (len(rows) + 1) + column_codes)
        return codes

    def _as_times(self, name: str) -> Floats | None:
        """Return a column in the unit of the times, unless it holds dates or words."""
        values = values_of(self._table, name)
        numbers = values.numbers_if_any(name)
        if numbers is not None and values.holds_durations(name):
            unit = self._table.time_units.get(self._time_name, "days")
            return numbers * SECONDS_A_DAY / SECONDS[unit]
        if values.holds_dates(name):
            return None
        return numbers

    def _are_starts(self, name: str, starts: Floats, rows: Bools) -> bool:
        """Whether a column holds the starts of follow-up, rather than a year or an age at entry.

        The vaguer the column's name is, the more evidence its values must give.
        """
        rows = rows & ~np.isnan(starts)
        starts = starts[rows]
        stops = self._times[rows]
        statuses = self._statuses[rows]
        if not (starts > 0).any():
            return False
        if not name_matches(CLEAR_START, name):
            return _are_chained(starts, stops, statuses)
        is_surely_named = re.fullmatch(SURE_START, name.strip(), re.IGNORECASE) is not None
        if is_surely_named and any(_repeats(ids[rows]) for ids in self._ids.values()):
            return True  # even if the times are the lengths of the intervals
        is_after_stop = starts > stops * (1 + _CLEARLY_LATER)
        if is_surely_named or name_matches(STOP, self._time_name):
            return bool(is_after_stop.mean() <= _MOST_REVERSED_SHARE)
        is_year = starts.min() >= _FIRST_YEAR and starts.max() <= _LAST_YEAR
        if is_after_stop.any() or is_year:
            return False
        if _are_chained(starts, stops, statuses):
            return True
        # A flag or a score may lie below every time too, but it does not come near them.
        comes_near = bool((starts > stops / 2).mean() > _FEWEST_LATE_SHARE)
        return comes_near and len(np.unique(starts)) > 2


def _repeats(ids: Ints) -> bool:
    return bool(pd.Index(ids[ids >= 0]).has_duplicates)


def _are_chained(starts: Floats, stops: Floats, statuses: Floats) -> bool:
    """Whether each start is 0, or else the stop of another row that has no event.

    A 0/1 column could pass that test by accident if the times are whole years. So that other row
    must always be the row above, or else the starts must take many values.
    """
    is_late = starts > 0
    if is_late.all() or (starts < 0).any() or (starts > stops * (1 + _ROUNDING)).any():
        return False
    has_no_event = statuses != 1
    starts_at_stop_above = np.isclose(starts[1:], stops[:-1], rtol=_ROUNDING, atol=0)
    follows_row_above = np.append(False, starts_at_stop_above & has_no_event[:-1])
    if follows_row_above[is_late].all() and is_late.sum() >= _FEWEST_LINKS:
        return True
    # Each value must be the stop of at least as many rows without an event as it is the start of.
    late_starts, n_starting = np.unique(starts[is_late], return_counts=True)
    open_stops = np.sort(stops[has_no_event & (starts < stops * (1 - _ROUNDING))])
    n_below = open_stops.searchsorted(late_starts * (1 - _ROUNDING))
    n_stopping = open_stops.searchsorted(late_starts * (1 + _ROUNDING)) - n_below
    return len(late_starts) >= _FEWEST_STARTS and bool((n_starting <= n_stopping).all())


def _may_be_consecutive(ids: Ints, times: Floats, statuses: Floats) -> bool:
    """Whether ids repeat, each at different times, and only an id's last row has an event."""
    if not _repeats(ids):
        return False
    order = np.lexsort((times, ids))
    has_later_row = np.append(np.diff(ids[order]) == 0, False)
    is_tied = np.append(np.diff(times[order]) == 0, False)
    return not (has_later_row & ((statuses[order] == 1) | is_tied)).any()


def _are_consecutive(ids: Ints, times: Floats, statuses: Floats) -> bool:
    """Whether the rows may be consecutive intervals, and that is no accident.

    Among the k units of a true cluster, an event comes last with a chance of about 1/k or less.
    So the odds against all events coming last are the product of their clusters' sizes.
    """
    if not _may_be_consecutive(ids, times, statuses):
        return False
    sizes = np.bincount(ids)[ids[statuses == 1]]
    return bool(np.log(sizes).sum() > np.log(_ODDS_AGAINST_CHANCE))
