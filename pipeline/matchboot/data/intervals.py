"""Rows that are intervals of a unit's follow-up, or that enter late, and so do not start at 0."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.core.diagnostics import Diagnostic, failure
from matchboot.core.errors import counted
from matchboot.data.dates import SECONDS, SECONDS_A_DAY
from matchboot.data.names import ID, START, STOP, SURE_START, matches
from matchboot.data.roles import Roles
from matchboot.data.table import Table
from matchboot.data.values import codes_of, values_of

_REMEDY = "Give one row for each unit, with its covariates at time 0, its last time and its status"


class Intervals:
    """Looks for start-stop rows, by a column of starts or by the rows that share an id."""

    def __init__(self, table: Table, roles: Roles, times: Floats, statuses: Floats) -> None:
        self._table = table
        self._time = str(roles.time)
        self._times = times
        self._statuses = statuses
        taken = (roles.time, roles.outcome, roles.treatment)
        names = [name for name in table.columns | table.others if name not in taken]
        self._starts = {name: self._as_times(name) for name in names if matches(START, name)}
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
                text = (
                    f"{self._table.where(name)}: the rows that share a value look like intervals "
                    "of one unit's follow-up, since only the last of them ever has the event. "
                    f"But each row counts as a unit, so the risks are wrong. {_REMEDY}."
                )
                yield failure("start-stop-rows", text, subject=name)
                return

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
        is_named_so = re.fullmatch(SURE_START, name.strip(), re.IGNORECASE) is not None
        if is_named_so and any(_repeats(ids[rows]) for ids in self._ids.values()):
            return True  # even if the times are the lengths of the intervals
        is_after_stop = starts > stops * (1 + 1e-4)
        if is_named_so or matches(STOP, self._time):
            return bool(is_after_stop.mean() <= 0.02)
        is_year = starts.min() >= 1900 and starts.max() <= 2100
        if is_after_stop.any() or is_year:
            return False
        # A flag or a score may lie below every time too, but it does not come near them.
        return len(np.unique(starts)) > 2 and bool((starts > stops / 2).mean() > 0.05)


def _repeats(ids: Ints) -> bool:
    return bool(pd.Index(ids[ids >= 0]).has_duplicates)


def _are_consecutive(ids: Ints, times: Floats, statuses: Floats) -> bool:
    """Whether an id's rows have different times, and only the last of them ever has the event.

    Among the k units of a true cluster, an event is the last with a chance of about 1/k or less.
    """
    if not _repeats(ids):
        return False
    order = np.lexsort((times, ids))
    ids = ids[order]
    has_event = statuses[order] == 1
    has_later_row = np.append(ids[1:] == ids[:-1], False)
    is_tied = np.append(np.diff(times[order]) == 0, False)
    if (has_later_row & (has_event | is_tied)).any():
        return False
    sizes = np.bincount(ids)[ids[has_event]]
    return bool(np.log(sizes).sum() > np.log(10_000))
