"""Progress for an analysis that takes more than a few seconds."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from matchboot.core.steps import CountedLoop, running_loops

_SILENT, _TICK = 3.0, 0.5  # seconds


@contextlib.contextmanager
def showing_progress(*, quiet: bool) -> Iterator[None]:
    """Watch the steps of the work within, from another thread."""
    steps, ended = list[CountedLoop](), threading.Event()

    def watch() -> None:
        if quiet or ended.wait(_SILENT):
            return
        from matchboot.execution.progress import Progress

        with Progress() as progress:
            while not ended.is_set():
                share, state, left = state_of(list(steps), time.monotonic())
                if left is not None or sys.stderr.isatty():  # a log gets only news
                    progress.show_share(share, state, left)
                ended.wait(_TICK)
            progress.clear()

    token = running_loops.set(steps)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        running_loops.reset(token)


def state_of(steps: list[CountedLoop], now: float) -> tuple[float, str, float | None]:
    """Return the share done, the state in words, and the seconds left if they are known.

    They are those of the outermost loop that shows a pace. A loop within one of the same name is
    a batch of it, and counts toward it.
    """
    steps = [step for step in steps if step.total > 1]
    for at, step in enumerate(steps):
        batch = next((inner for inner in steps[at + 1 :] if inner.name == step.name), None)
        if done := step.done + (batch.done if batch else 0):
            last = max(step.advanced, batch.advanced if batch else 0)
            left = (last - step.began) / done * (step.total - done) - (now - last)
            if left > -_SILENT:  # or else that pace was no guide
                return done / step.total, step.name, max(left, 1)
    return 0.0, steps[-1].name if steps else "working", None
