"""Telling the user about tasks that make no headway, because they compile or seem stuck.

A worker sends a Dask event whenever its task's *activity* changes. The activity is ``COMPILING``,
or a stage of a replication that has taken unusually long, or None once the task moves on. A *stage*
is the draw of the sample, one estimator's fit, or one method on that fit.
"""

import contextlib
import queue
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from matchboot.compiled.compiler_watch import NOTICE
from matchboot.core.text import duration
from matchboot.execution.progress import Progress
from matchboot.execution.worker.task import COMPILING, STUCK_FACTOR
from matchboot.store.inventory import MissingRange
from matchboot.store.writer import Writer

_MOST_NAMED = 10  # stuck stages that the user is told of

_TaskKey = tuple[str, int]  # the key of a task's design, and its first replication


class _SlowStage(NamedTuple):
    """A draw, fit or method that is taking long. Sorting puts the oldest first."""

    since: float  # on the clock of time.monotonic
    description: str


class StalledTasks:
    """Keeps the latest activity of each running task."""

    def __init__(self, writer: Writer, progress: Progress) -> None:
        self._writer = writer
        self._progress = progress
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._running: dict[_TaskKey, MissingRange] = {}
        self._compiling: set[_TaskKey] = set()
        self._slow_stages: dict[_TaskKey, _SlowStage] = {}
        self._announced: set[str] = set()
        self._written_for_status = ""

    def receive(self, event: tuple[float, Any]) -> None:
        """Keep a Dask event for the next ``report``. This may be called on any thread."""
        _timestamp, message = event
        self._events.put(message)

    def started(self, gap: MissingRange) -> None:
        """Note that the task for a range was sent out."""
        self._running[gap.design.key, gap.start] = gap

    def ended(self, gap: MissingRange) -> None:
        """Forget the task for a range."""
        key = (gap.design.key, gap.start)
        self._forget_activity(key)
        self._running.pop(key, None)

    def report(self, pace_of: Callable[[MissingRange], float]) -> str:
        """Announce any new stall, and return the text to add to the line of progress.

        ``pace_of`` gives the usual seconds of a replication, against which a stage is judged.
        """
        while not self._events.empty():
            self._apply(self._events.get())

        now = time.monotonic()
        stuck = [
            stage
            for key, stage in self._slow_stages.items()
            if now - stage.since > STUCK_FACTOR * pace_of(self._running[key])
        ]
        stuck = sorted(stuck)[:_MOST_NAMED]
        self._announce(stuck, now)
        self._write_for_status(stuck)

        if stuck:
            oldest = stuck[0]
            return f", {duration(now - oldest.since)} on {oldest.description}"
        if self._compiling:
            return ", compiling"
        return ""

    def _apply(self, message: Any) -> None:
        """Record a change of activity, as ``_ActivityReporter`` in ``worker/task.py`` sent it."""
        staging, design_key, start, activity = message
        if staging != str(self._writer.staging):  # another run shares the scheduler
            return
        if activity == COMPILING and NOTICE not in self._announced:
            self._announced.add(NOTICE)
            self._progress.say(NOTICE)

        key = (design_key, start)
        self._forget_activity(key)
        gap = self._running.get(key)
        if gap is None or activity is None:
            return
        if activity == COMPILING:
            self._compiling.add(key)
            return
        replication, label, seconds = activity
        self._slow_stages[key] = _SlowStage(
            since=time.monotonic() - seconds,
            description=f"replication {replication} of {gap.design}, in {label}",
        )

    def _forget_activity(self, key: _TaskKey) -> None:
        self._compiling.discard(key)
        self._slow_stages.pop(key, None)

    def _announce(self, stuck: list[_SlowStage], now: float) -> None:
        for stage in stuck:
            if stage.description not in self._announced and len(self._announced) <= _MOST_NAMED:
                self._announced.add(stage.description)
                self._progress.note(
                    f"Still waiting, after {duration(now - stage.since)}, for {stage.description}. "
                    "If it is stuck, --timeout SECONDS makes it a failed row."
                )

    def _write_for_status(self, stuck: list[_SlowStage]) -> None:
        """Keep up to date the file from which `status` learns of stuck stages."""
        text = "".join(f"Long under way: {stage.description}.\n" for stage in stuck)
        if text != self._written_for_status:
            self._written_for_status = text
            with contextlib.suppress(OSError):
                self._writer.folder.stuck.write_text(text, encoding="utf-8")
