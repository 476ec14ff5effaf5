"""Which values of an outcome with a time are the event, and which mean censoring.

A row's status is 1 if its time ended in the event, 0 if it was censored, and 2 if it ended in a
competing event. A value is a competing event if --event and --censored are both given, and neither
names it.

A flag for censoring is a column such as CNSR, which is coded the other way: 0 is the event.
"""

import re
from collections.abc import Iterable

import numpy as np

from matchboot.core import limits
from matchboot.core.arrays import Bools, Floats
from matchboot.core.diagnostics import failure, note, warning
from matchboot.core.errors import InputError, listing
from matchboot.core.variables import Categories
from matchboot.data.missing_codes import means_no_answer
from matchboot.data.outcome import read_outcome
from matchboot.data.roles import Roles
from matchboot.data.values import Values

COMPETING_STATUS = 2.0

# These patterns are for the words of a name or a label, as ``_words`` gives them.
_QUALIFIER = r"(is|was|right|flag|fl|ind|indicator|yn|os|[pder]fs|tt[pe]|\d+)"
_CENSORING_FLAG = rf".*cnsr.*|({_QUALIFIER} ?)*(censored|zensiert)( ?{_QUALIFIER})*"
_NO_EVENT = (
    r"(?<!li)[cz]ens(?!us)|cnsr|alive|\b(living|surviv(e[ds]?|or|ing)|lost|ltfu|no ?event)\b|"
    r"(event|disease|progression|relapse|recurrence) ?free$|^surv(ival)?$"
)
_NEGATED = r"\b(un|non?|not) ?([cz]ens|cnsr|alive|surviv|lost)"
_EVENT = r"\b(event|dead|death|died|deceased|fail|relaps|recur|progress)"


def read_statuses(values: Values, roles: Roles) -> Floats:
    """Return each row's status, or NaN for a missing value.

    ``check_statuses`` refuses a value of unknown meaning, once it is known which rows are in use.
    """
    column = _StatusColumn(values, roles.outcome)
    if roles.censored:
        return column.with_censoring(roles.censored, roles.event)
    if roles.event is not None:
        return column.with_event(roles.event)
    return column.by_convention()


def check_statuses(values: Values, roles: Roles, statuses: Floats, keep: Bools) -> None:
    """Refuse the outcome if the rows in use have a value whose meaning is not known."""
    is_unexplained = keep & (statuses != 0) & (statuses != 1)
    if roles.event is None and not is_unexplained.any():
        return
    column = _StatusColumn(values, roles.outcome)
    if roles.event is None:
        raise column.unclear_values_error()
    if not roles.censored and not column.is_flag_with_event(roles.event):
        is_other = keep & (statuses == 0)
        if len(column.levels_in(is_other)) > 1:
            raise column.unnamed_censoring_error(is_other)


class _StatusColumn:
    """The outcome's column as levels, with the ways to read them and to refuse them."""

    def __init__(self, values: Values, name: str) -> None:
        self._values = values
        self._name = name
        self._where = values.table.where(name)
        self._categories: Categories = values.categories(name, loosely=True)
        self._levels = range(len(self._categories.levels))
        if not self._levels:
            raise InputError(f"{self._where}: it has no value. Is it the right column?")
        if len(self._levels) > limits.CATEGORIES:
            raise InputError(
                f"{self._where}: it has {len(self._levels):,} different values. With --time, give "
                "as the outcome the column that says whether each time ended in the event."
            )
        self._spellings = values.spellings(name, self._categories)
        # What a user would type for each level: its code if it has a label, and else its name.
        self._option_values = values.namings(name, self._categories)[0]

    def with_censoring(self, censored: tuple[str, ...], event: object) -> Floats:
        """Read the statuses where the user has named the values that mean censoring."""
        as_one_label = ", ".join(censored)  # as in "Alive, no relapse"
        if self._level_of(as_one_label) is not None:
            censored = (as_one_label,)
        censoring = {self._required_level(value, "--censored") for value in censored}
        if event is None:
            events = set(self._levels) - censoring
            self._doubt_missing_codes(events, "an event")
        else:
            events = {self._required_level(event, "--event")}
        competing = set(self._levels) - events - censoring
        if competing:
            self._doubt_missing_codes(competing, "a competing event", fewest=1)
            text = (
                f"{self._name} = {self._listed(competing)} counts as a competing event, after "
                "which the event cannot happen. So a risk is the cumulative incidence. If the "
                "event could still happen, add that value to --censored."
            )
            self._values.report(note("competing-events", text, subject=self._name))
        if events & censoring:
            raise InputError(
                f"{self._where}: {event!r} is given both as --event and as --censored. Give it "
                "to one of them."
            )
        if not events:
            raise InputError(
                f"{self._where}: --censored names all of its values, so there is no event. Leave "
                "the event's value out of it."
            )
        if len(events) > 1:
            text = f"Each of {self._listed(events)} counts as the event in {self._name}, and "
            text += f"censoring is {self._listed(censoring)}."
            self._values.report(note("several-events", text, subject=self._name))
        else:
            self._values.report(
                note("event", self._describe(events, censoring), subject=self._name)
            )
        return self._statuses(events, censoring)

    def with_event(self, event: object) -> Floats:
        """Read the statuses where the user has named only the event."""
        events = {self._required_level(event, "--event")}
        censoring = set(self._levels) - events
        self._values.report(note("event", self._describe(events, censoring), subject=self._name))
        self._doubt_missing_codes(censoring, "censoring")
        return self._statuses(events, censoring)

    def by_convention(self) -> Floats:
        """Read the statuses where the user has named no value, by the column's name and codes."""
        level = self._event_of_flag()
        if level is not None:
            censoring = set(self._levels) - {level}
            text = (
                f"{self._name} is named like a flag for censoring, and was read so. "
                f"{self._describe({level}, censoring)} To confirm that, add --event "
                f"{self._option_values[level]}. If it is wrong, give the event's value instead."
            )
            self._values.report(warning("censoring-flag", text, subject=self._name))
            self._doubt_missing_codes(censoring, "censoring")
            return self._statuses({level}, censoring)
        if len(self._levels) > 2 and self._values.numbers_if_any(self._name) is None:
            raise self.unclear_values_error()
        statuses = read_outcome(self._values, self._name, event=None)
        self._doubt_direction(statuses)
        return statuses

    def is_flag_with_event(self, event: object) -> bool:
        """Whether the column is a flag like CNSR, and the event is its value for "not censored"."""
        return self._event_of_flag() == self._level_of(event)

    def levels_in(self, rows: Bools) -> list[int]:
        """Return the levels that some rows have."""
        return [int(code) for code in np.unique(self._categories.codes[rows]) if code >= 0]

    def unclear_values_error(self) -> InputError:
        """Return the refusal of values that are not plainly an event and censoring."""
        remedy = "Say which is the event, with --event VALUE."
        if len(self._levels) > 2:
            remedy = (
                "Name those that mean censoring, with --censored VALUES. All the others then "
                "count as the event. If you also give --event, the remaining values are competing "
                "events."
            )
        return InputError(
            f"{self._where}: its values are {self._listed(self._levels)}, and it is not known "
            f"which of them mean censoring. {remedy}"
        )

    def unnamed_censoring_error(self, rows: Bools) -> InputError:
        """Return the refusal of several values beside the event, which may be competing events."""
        others = self.levels_in(rows)
        return InputError(
            f"{self._where}: beside the event it has {self._listed(others)}. If all of these mean "
            "censoring, list them after --censored. Any that you leave out of that list are "
            "competing events, after which the event cannot happen."
        )

    def _event_of_flag(self) -> int | None:
        """Return the level that is 0 or "no", if the name says that the others are censored."""
        words = _words(self._name)
        if not re.fullmatch(_CENSORING_FLAG, words) or re.search(_NEGATED, words):
            return None
        labels = self._categories.levels
        for level, label in enumerate(labels):
            if label in ("no", "n", "false", "f") and len(labels) == 2:
                return level
        if "0" in self._option_values and self._values.numbers_if_any(self._name) is not None:
            level = self._option_values.index("0")
            if not _means_no_event(labels[level]):
                return level
        return None

    def _doubt_direction(self, statuses: Floats) -> None:
        """Report a failure if the value that counts as the event may mean the opposite."""
        events = self.levels_in(statuses == 1)
        if len(events) != 1:
            return
        label = self._categories.levels[events[0]]
        if _means_no_event(label):
            reason = "its label suggests censoring"
        elif _means_no_event(self._name) and not re.search(f"{_EVENT}|{_NEGATED}", _words(label)):
            reason = "in a column of this name it often means censoring"
        else:
            return
        value = self._option_values[events[0]]
        text = (
            f"{self._where}: {self._listed(events)} was taken for the event, but {reason}. Say "
            f"which it is, with --event {value} or --censored {value}."
        )
        self._values.report(failure("event-or-censoring", text, subject=self._name))

    def _doubt_missing_codes(self, levels: set[int], meaning: str, fewest: int = 2) -> None:
        """Report a failure for a value like -9 among the ``fewest`` or more that are unnamed.

        ``meaning`` is what those ``levels`` count as, in the message, such as "censoring".
        """
        if len(levels) < fewest:
            return
        for level in sorted(levels):
            # After a code 8, a code 9 may be only the next in a list of reasons.
            is_ninth_reason = self._option_values[level] == "9" and "8" in self._option_values
            if means_no_answer(self._spellings[level]) and not is_ninth_reason:
                declaration = f"{self._name}={self._option_values[level]}"
                text = (
                    f"{self._where}: {self._spellings[level]} looks like a missing value, but "
                    f"counts as {meaning}. Add --missing {declaration}, or name it after "
                    "--censored with the other values that mean censoring."
                )
                self._values.report(failure("missing-as-status", text, subject=self._name))

    def _level_of(self, value: object) -> int | None:
        return self._values.level_of(self._name, self._categories, value)

    def _required_level(self, value: object, option: str) -> int:
        return self._values.required_level(self._name, self._categories, value, option)

    def _listed(self, levels: Iterable[int]) -> str:
        return listing(self._spellings[level] for level in sorted(levels))

    def _describe(self, events: set[int], censoring: set[int]) -> str:
        text = f"The event is {self._name} = {self._listed(events)}"
        if censoring:
            text += f", and censoring is {self._listed(censoring)}"
        return f"{text}."

    def _statuses(self, events: set[int], censoring: set[int]) -> Floats:
        by_level = np.full(len(self._levels) + 1, COMPETING_STATUS)
        by_level[list(events)] = 1
        by_level[list(censoring)] = 0
        by_level[-1] = np.nan  # a missing value has the code -1
        return by_level[self._categories.codes]


def _words(name: str) -> str:
    """Cut a name such as isCensored or OS_CNSR into words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()


def _means_no_event(text: str) -> bool:
    words = _words(text)
    return bool(re.search(_NO_EVENT, words)) and not re.search(_NEGATED, words)
