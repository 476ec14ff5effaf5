"""Showing the progress of an analysis that takes more than a few seconds.

A thread watches the loops that ``core/steps.py`` counts, so the display stays alive during one long
fit. It is drawn by ``execution/progress.py``, as a study's is.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from matchboot.core.steps import CountedLoop, running_loops

_SILENT_SECONDS = 3.0  # before anything is shown
_REFRESH_SECONDS = 0.5
_OVERDUE_SECONDS = 3.0  # by which a loop may pass its forecast, before that is no longer shown


class ProgressState(NamedTuple):
    """What the display says at one moment."""

    share_done: float
    activity: str
    seconds_left: float | None


@contextlib.contextmanager
def showing_progress(*, quiet: bool) -> Iterator[None]:
    """Show the progress of the work that is done within the ``with``."""
    if quiet:
        yield
        return
    loops: list[CountedLoop] = []
    finished = threading.Event()
    token = running_loops.set(loops)
    watcher = threading.Thread(target=_watch, args=(loops, finished), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
        running_loops.reset(token)


def _watch(loops: list[CountedLoop], finished: threading.Event) -> None:
    if finished.wait(_SILENT_SECONDS):
        return
    from matchboot.execution.progress import Progress  # A quick analysis never imports rich.

    with Progress() as progress:
        while not finished.is_set():
            state = state_of(list(loops), time.monotonic())
            # A line in a log is worth its place only if it has a forecast.
            if state.seconds_left is not None or sys.stderr.isatty():
                progress.show_share(state.share_done, state.activity, state.seconds_left)
            finished.wait(_REFRESH_SECONDS)
        progress.clear()


def state_of(loops: list[CountedLoop], now: float) -> ProgressState:
    """Return the state of the first loop that has a forecast. The outermost loop comes first."""
    loops = [loop for loop in loops if loop.total > 1]
    for depth, loop in enumerate(loops):
        state = _forecast(loop, loops[depth + 1 :], now)
        if state is not None:
            return state
    return ProgressState(0.0, loops[-1].name if loops else "working", None)


def _forecast(
    loop: CountedLoop, inner_loops: list[CountedLoop], now: float
) -> ProgressState | None:
    """Forecast a loop's end from its pace. Return None if nothing is done yet, or it is overdue.

    An inner loop of the same name works on a batch of this loop's items, so its count is added.
    """
    done = loop.done
    last_advance_time = loop.last_advance_time
    for inner in inner_loops:
        if inner.name == loop.name:
            done += inner.done
            last_advance_time = max(last_advance_time, inner.last_advance_time)
            break
    if not done:
        return None

    seconds_per_item = (last_advance_time - loop.start_time) / done
    seconds_left = seconds_per_item * (loop.total - done) - (now - last_advance_time)
    if seconds_left <= -_OVERDUE_SECONDS:
        return None
    return ProgressState(done / loop.total, loop.name, max(seconds_left, 1))
