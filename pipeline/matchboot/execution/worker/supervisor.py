"""Running a batch in a child process, and going on when that process crashes or hangs.

Users' code runs in a child of the worker, so a crash needs no help from Dask or SLURM, on any kind
of cluster. The child reports each stage as it starts (``batch.py`` defines batches and stages). A
stage that outlasts the time limit, or that crashes twice in one replication, is *lost*: its rows
fail, and the batch goes on from that replication. A single crash proves nothing about the stage,
because its cause may have come from outside.
"""

import contextlib
import re
import time
from collections.abc import Callable, Generator, Iterator

from matchboot.core.errors import RunError
from matchboot.execution.worker.batch import Batch, LostStage, Replicated, compute
from matchboot.execution.worker.child_handle import (
    TIMEOUT,
    Interrupted,
    Waiting,
    child_of_this_thread,
    stage_label,
)
from matchboot.store.plan import Stage

_DRAWING: Stage = ()
_FRAME_IN_DUMP = re.compile(r'  File "(?P<path>.*)", line \d+ in .*')


def replications(
    batch: Batch, on_compiling: Callable[[bool], None]
) -> Generator[Replicated | Waiting, None, None]:
    """Yield a batch's replications. With users' code or a time limit, a child computes them.

    While a stage runs in a child, this also yields a ``Waiting`` about ten times a second.
    """
    if batch.timeout is None and not batch.has_users_code:
        yield from compute(batch, on_compiling)
    else:
        yield from _supervised(batch, on_compiling)


def load(batch: Batch) -> None:
    """Load a batch's code in the child, and raise any error that prevents it."""
    empty_batch = batch._replace(stop=batch.start)
    for event in child_of_this_thread().attempt(empty_batch, {}, on_compiling=lambda _: None):
        if isinstance(event, Interrupted):
            raise RunError(f"Loading the code of {batch.design} {event.what_happened}.")


class _Setbacks:
    """What has gone wrong so far in the attempts at one replication."""

    def __init__(self) -> None:
        self.lost_stages: dict[Stage, LostStage] = {}
        self._trace_by_error: dict[str | None, str] = {}
        self._suspect_stages: set[Stage | None] = set()  # those that have crashed already
        self._start_time = time.monotonic()

    def add(self, interrupted: Interrupted, batch: Batch) -> None:
        """Note that an attempt was interrupted, and give up on its stage if that is to blame."""
        if interrupted.code == TIMEOUT or interrupted.stage in self._suspect_stages:
            self._give_up(interrupted, batch)
        else:
            self._suspect_stages.add(interrupted.stage)

    def _give_up(self, interrupted: Interrupted, batch: Batch) -> None:
        stage = interrupted.stage
        # If no stage had started, or even the draw was skipped, then no stage is to blame.
        if stage is None or _DRAWING in self.lost_stages:
            message = f"Loading the code of {batch.design} {interrupted.what_happened}."
            raise RunError(f"{message}\n{interrupted.dump}".rstrip())
        if stage in self.lost_stages:  # It was not run this time, so the sample is to blame.
            stage = _DRAWING

        text = f"{stage_label(batch.design, stage)} {interrupted.what_happened}"
        self.lost_stages[stage] = LostStage(interrupted.code, text)
        self._suspect_stages.add(stage)
        trace = "\n".join([*_users_frames(interrupted.dump, batch), text])
        self._trace_by_error[f"{interrupted.code}: {text}"] = trace

    def added_to(self, replicated: Replicated) -> Replicated:
        """Give the rows of lost stages their tracebacks, and count the time of all attempts."""
        if not self.lost_stages:
            return replicated
        traces = [
            self._trace_by_error.get(row.error, trace)
            for row, trace in zip(replicated.rows, replicated.traces, strict=True)
        ]
        return replicated._replace(traces=traces, total_seconds=time.monotonic() - self._start_time)


def _supervised(
    batch: Batch, on_compiling: Callable[[bool], None]
) -> Iterator[Replicated | Waiting]:
    """Give a child what is left of a batch, again and again, until the child gets to the end."""
    deadline = time.monotonic() + batch.seconds
    setbacks = _Setbacks()
    while batch.start < batch.stop:
        interrupted = None
        attempt = child_of_this_thread().attempt(batch, setbacks.lost_stages, on_compiling)
        with contextlib.closing(attempt) as events:
            for event in events:
                if isinstance(event, Interrupted):
                    interrupted = event
                    break
                if isinstance(event, Replicated):
                    event = setbacks.added_to(event)
                    batch = batch._replace(start=batch.start + 1)
                    setbacks = _Setbacks()
                yield event
        if interrupted is None:
            return

        setbacks.add(interrupted, batch)
        batch = batch._replace(seconds=deadline - time.monotonic())
        if batch.seconds <= 0:  # Finish only the replication that was interrupted.
            batch = batch._replace(stop=min(batch.stop, batch.start + 1))


def _users_frames(dump: str, batch: Batch) -> list[str]:
    """Return the lines of a faulthandler dump that lie in users' files, outermost call first."""
    paths = {path for sources in batch.code.values() for path in sources}
    paths_as_dumped = {path.encode("ascii", "backslashreplace").decode() for path in paths}
    frames = _FRAME_IN_DUMP.finditer(dump)
    lines = [frame.group() for frame in frames if frame["path"] in paths_as_dumped]
    return list(reversed(lines))
