"""What the driver hears of tasks that make no headway: they compile, or seem stuck."""

import contextlib
import queue
import time
from collections.abc import Callable
from typing import Any

from matchboot.compiled.compiler_watch import NOTICE
from matchboot.core.text import duration
from matchboot.execution.progress import Progress
from matchboot.execution.worker.task import COMPILING, STUCK_FACTOR
from matchboot.store.inventory import MissingRange
from matchboot.store.writer import Writer

_MOST_NAMED = 10


class StalledTasks:
    """Keeps the events of the running tasks, and tells the user of them."""

    def __init__(self, writer: Writer, progress: Progress) -> None:
        self._writer, self._progress = writer, progress
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._running: dict[tuple[str, int], MissingRange] = {}
        self._compiling: set[tuple[str, int]] = set()
        self._stuck: dict[tuple[str, int], tuple[str, float]] = {}  # what, and since when
        self._named: set[str] = set()
        self._written = ""

    def hear(self, event: tuple[float, Any]) -> None:
        """Take a Dask event, on any thread."""
        self._events.put(event[1])

    def started(self, gap: MissingRange) -> None:
        """Note that a task was sent out."""
        self._running[gap.design.key, gap.start] = gap

    def ended(self, gap: MissingRange) -> None:
        """Forget a task."""
        self._clear(key := (gap.design.key, gap.start))
        self._running.pop(key, None)

    def _clear(self, key: tuple[str, int]) -> None:
        self._compiling.discard(key)
        self._stuck.pop(key, None)

    def state(self, pace_of: Callable[[MissingRange], float]) -> str:
        """Return what to add to the line of progress, and say in full what is new."""
        while not self._events.empty():
            staging, design, start, activity = self._events.get()
            if staging != str(self._writer.staging):
                continue
            if activity == COMPILING and NOTICE not in self._named:
                self._named.add(NOTICE)
                self._progress.say(NOTICE)
            self._clear(key := (design, start))
            if (gap := self._running.get(key)) is None or activity is None:
                continue
            if activity == COMPILING:
                self._compiling.add(key)
            else:
                self._add_stuck(gap, *activity)
        now = time.monotonic()
        stuck = sorted(
            (since, what)
            for key, (what, since) in self._stuck.items()
            if now - since > STUCK_FACTOR * pace_of(self._running[key])
        )[:_MOST_NAMED]
        self._publish([(what, now - since) for since, what in stuck])
        if stuck:
            return f", {duration(now - stuck[0][0])} on {stuck[0][1]}"
        return ", compiling" if self._compiling else ""

    def _add_stuck(self, gap: MissingRange, replication: int, label: str, seconds: float) -> None:
        what = f"replication {replication} of {gap.design}, in {label}"
        self._stuck[gap.design.key, gap.start] = what, time.monotonic() - seconds

    def _publish(self, stuck: list[tuple[str, float]]) -> None:
        for what, seconds in stuck:
            if what not in self._named and len(self._named) <= _MOST_NAMED:
                self._named.add(what)
                self._progress.note(
                    f"Still waiting, after {duration(seconds)}, for {what}. If it is stuck, "
                    "--timeout SECONDS makes it a failed row."
                )
        text = "".join(f"Long under way: {what}.\n" for what, _ in stuck)
        if text != self._written:
            self._written = text
            with contextlib.suppress(OSError):  # for `status`
                self._writer.folder.stuck.write_text(text, encoding="utf-8")
