"""Progress on standard error: a bar on a terminal, and an occasional plain line in a log."""

import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

_FIRST_LINE, _LAST_GAP = 10.0, 300.0  # a log's lines grow rarer, up to this many seconds apart


def duration(seconds: float) -> str:
    """Write a length of time roughly."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


class Progress:
    """Shows notes always, and progress unless ``quiet``."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet, self._began = quiet, time.monotonic()
        self._next_line = self._began + _FIRST_LINE
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def note(self, text: str) -> None:
        """Say something that the user should know."""
        print(text, file=sys.stderr, flush=True)  # a live bar redirects this, to stay below it

    def say(self, text: str) -> None:
        """Say how things stand."""
        if not self._quiet:
            self.note(text)

    def update(self, done: int, total: int, left: float | None, state: str) -> None:
        """Show the rows done, the seconds left if known, and what the workers are doing."""
        if self._quiet:
            return
        text = f"{done:,}/{total:,} rows, {state}"
        text += "" if left is None else f", about {duration(max(left, 1))} left"
        now = time.monotonic()
        if sys.stderr.isatty() or self._bar is not None:
            if self._bar is None:
                columns = (
                    BarColumn(20),
                    TaskProgressColumn(),
                    TextColumn("{task.description}", markup=False),
                )
                self._bar = Bar(
                    *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
                )
                self._bar.add_task(text)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=text)
        elif now >= self._next_line:
            self._next_line = now + min(max((now - self._began) / 2, _FIRST_LINE), _LAST_GAP)
            self.note(f"{time.strftime('%H:%M:%S')} {done / total:4.0%} {text}")
