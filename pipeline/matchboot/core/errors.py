"""The errors that matchboot raises on purpose, and the wording that they share."""

import difflib
import signal
from collections.abc import Iterable

from matchboot.core.text import visible


class MatchbootError(Exception):
    """Base class of every error that matchboot raises on purpose."""

    def __str__(self) -> str:
        return visible(super().__str__())


class InputError(MatchbootError, ValueError):
    """A file, argument or parameter is wrong. The command exits with status 2."""


class RunError(MatchbootError):
    """A run could not finish. Finished work is intact, and the command exits with status 1."""


class ProcessEnded(RunError):
    """A process that ran a user's code for us has crashed or quit. The text says how."""


class Unworkable(InputError):
    """An estimator or method cannot give a value for this design or sample.

    While a study is planned this skips the cell. While it runs, it makes a row whose ``error``
    is ``code: text``.
    """

    def __init__(self, code: str, text: str) -> None:
        super().__init__(code, text)
        self.code = code
        self.text = text

    def __str__(self) -> str:
        return visible(self.text)


class MatchbootWarning(UserWarning):
    """A result was computed, but should be read with care."""

    def __str__(self) -> str:
        return visible(super().__str__())


def near_miss(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice of which a word seems to be a misspelling, if there is one."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to a misspelt word, or else all choices."""
    distinct_choices = {choice.lower(): choice for choice in choices}.values()
    if not distinct_choices:
        return "Remove it."
    intended = near_miss(word, distinct_choices)
    if intended is not None:
        return f"Did you mean {intended!r}?"
    return f"Choose from: {listing(distinct_choices, most=30)}."


def listing(items: Iterable[object], *, most: int | None = 12) -> str:
    """Join items with commas. A list of more than ``most`` items is cut short."""
    words = [str(item) for item in items]
    if most is None or len(words) <= most:
        return ", ".join(words)
    return f"{', '.join(words[:most])} and {len(words) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Return, say, ``1 cell`` or ``1,200 cells``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def how_it_ended(status: int, process: str = "its process") -> str:
    """Describe an exit status as a predicate, such as "ended its process (SIGSEGV)".

    A negative status is minus the number of the signal that ended the process.
    """
    if status >= 0:
        return f"ended {process} (exit status {status})"
    try:
        name = signal.Signals(-status).name
    except ValueError:
        name = f"signal {-status}"
    if name == "SIGKILL":
        return f"ended {process} (SIGKILL, as for lack of memory)"
    return f"ended {process} ({name})"
