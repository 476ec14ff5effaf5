"""Rows that are intervals of a unit's follow-up, or that enter late, and so do not start at 0."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import counted, listing
from matchboot.data.dates import SECONDS, SECONDS_A_DAY
from matchboot.data.names import CLEAR_START, ID, START, STOP, SURE_START, matches
from matchboot.data.roles import Roles
from matchboot.data.table import RawTable
from matchboot.data.values import codes_of, values_of

_REMEDY = "Give one row for each unit, with its covariates at time 0, its last time and its status"
_ROUNDING = 1e-6  # relative. Times that nearly tie have been made equal, and starts have not
_SCREENED_ROWS = 20_000
_FEWEST_LINKS = 5  # rows that start where the row above them stops
_FEWEST_STARTS = 10  # different ones, if the rows are in no order


class Intervals:
    """Looks for start-stop rows, by a column of starts, or by a shared id or covariates."""

    def __init__(self, table: RawTable, roles: Roles, times: Floats, statuses: Floats) -> None:
        self._table = table
        self._time = str(roles.time)
        self._times = times
        self._statuses = statuses
        taken = (roles.time, roles.outcome, roles.treatment)
        names = [name for name in table.columns | table.others if name not in taken]
        self._starts = {name: self._as_times(name) for name in names if matches(START, name)}
        self._in_use = [name for name in table.columns if name not in taken]
        named_ids = (roles.id, roles.cluster_by)
        self._ids = {
            name: codes_of(table, name) for name in names if name in named_ids or matches(ID, name)
        }

    def failures(self, rows: Bools) -> Iterator[Diagnostic]:
        """Yield a failure if some of these rows do not start at time 0."""
        for name, starts in self._starts.items():
            if starts is not None and self._are_starts(name, starts, rows):
                late = counted(int((starts[rows] > 0).sum()), "row")
                text = (
                    f"{self._table.where(name)} is above 0 in {late}, as in start-stop rows or "
                    f"with late entry. But each row counts as a unit that is followed from 0 to "
                    f"{self._time}, so the risks are wrong. {_REMEDY}, and remove {name} from the "
                    "data. Units that entered late cannot be allowed for."
                )
                yield failure("start-stop-rows", text, subject=name)
                return
        for name, ids in self._ids.items():
            known = rows & (ids >= 0)
            if _are_consecutive(ids[known], self._times[known], self._statuses[known]):
                yield self._shared_values([name])
                return
        names = self._identifying_columns(np.flatnonzero(rows))
        if names:
            yield self._shared_values(names)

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
        """Return a column in use, or else all of them, if their values act as an id of intervals.

        A large file is screened on a fixed subset of its rows, which rules out almost any column.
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
            part = replace(self._table, columns={name: self._table.columns[name].iloc[rows]})
            codes = pd.factorize(codes * (len(rows) + 1) + codes_of(part, name) + 1)[0]
        return codes

    def _as_times(self, name: str) -> Floats | None:
        """Return a column in the unit of the times, unless it holds dates or words."""
        values = values_of(self._table, name)
        numbers = values.numbers_if_any(name)
        if numbers is not None and values.holds_durations(name):
            return numbers * SECONDS_A_DAY / SECONDS[self._table.time_units.get(self._time, "days")]
        if values.holds_dates(name):
            return None
        return numbers

    def _are_starts(self, name: str, starts: Floats, rows: Bools) -> bool:
        """Whether a column is on the times' own clock, as a year or an age at entry is not."""
        rows = rows & ~np.isnan(starts)
        starts = starts[rows]
        stops = self._times[rows]
        if not (starts > 0).any():
            return False
        if not matches(CLEAR_START, name):
            return _are_chained(starts, stops, self._statuses[rows])
        is_named_so = re.fullmatch(SURE_START, name.strip(), re.IGNORECASE) is not None
        if is_named_so and any(_repeats(ids[rows]) for ids in self._ids.values()):
            return True  # even if the times are the lengths of the intervals
        is_after_stop = starts > stops * (1 + 1e-4)
        if is_named_so or matches(STOP, self._time):
            return bool(is_after_stop.mean() <= 0.02)
        is_year = starts.min() >= 1900 and starts.max() <= 2100
        if is_after_stop.any() or is_year:
            return False
        if _are_chained(starts, stops, self._statuses[rows]):
            return True
        # A flag or a score may lie below every time too, but it does not come near them.
        return len(np.unique(starts)) > 2 and bool((starts > stops / 2).mean() > 0.05)


def _repeats(ids: Ints) -> bool:
    return bool(pd.Index(ids[ids >= 0]).has_duplicates)


def _are_chained(starts: Floats, stops: Floats, statuses: Floats) -> bool:
    """Whether each start is 0, or else the stop of another row that has no event.

    A flag can pass for that among times in whole years. So either that other row is always the
    row above, or the starts take many values.
    """
    is_late = starts > 0
    if is_late.all() or (starts < 0).any() or (starts > stops * (1 + _ROUNDING)).any():
        return False
    follows = np.isclose(starts[1:], stops[:-1], rtol=_ROUNDING, atol=0) & (statuses[:-1] != 1)
    if not is_late[0] and follows[is_late[1:]].all() and is_late.sum() >= _FEWEST_LINKS:
        return True
    values, counts = np.unique(starts[is_late], return_counts=True)
    ends = np.sort(stops[(statuses != 1) & (starts < stops * (1 - _ROUNDING))])
    below = ends.searchsorted(values * (1 - _ROUNDING))
    available = ends.searchsorted(values * (1 + _ROUNDING)) - below
    return len(values) >= _FEWEST_STARTS and bool((counts <= available).all())


def _may_be_consecutive(ids: Ints, times: Floats, statuses: Floats) -> bool:
    """Whether some ids repeat, each with different times, and only its last row has the event."""
    if not _repeats(ids):
        return False
    order = np.lexsort((times, ids))
    has_later_row = np.append(np.diff(ids[order]) == 0, False)
    is_tied = np.append(np.diff(times[order]) == 0, False)
    return not (has_later_row & ((statuses[order] == 1) | is_tied)).any()


def _are_consecutive(ids: Ints, times: Floats, statuses: Floats) -> bool:
    """Whether the rows may be consecutive intervals, and that is no accident.

    Among the k units of a true cluster, an event is the last with a chance of about 1/k or less.
    """
    if not _may_be_consecutive(ids, times, statuses):
        return False
    sizes = np.bincount(ids)[ids[statuses == 1]]
    return bool(np.log(sizes).sum() > np.log(10_000))
