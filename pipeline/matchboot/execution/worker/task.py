"""The work of one Dask task: some replications of one design, written as one partition."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import distributed

from matchboot.core.errors import RunError
from matchboot.core.gc_pause import gc_paused
from matchboot.core.version import __version__
from matchboot.execution.worker.batch import Batch, Replicated, is_timed
from matchboot.execution.worker.supervisor import CRASH, TIMEOUT, Waiting, replications
from matchboot.execution.worker.worker_requirements import check_unchanged, with_local_paths
from matchboot.store.partition import Interruption, encode, new_record, stage, to_table
from matchboot.study.staleness.packages import python_packages

MOST_RAISED = 20
"""A user's code that fails this often, and never once works, stops the run."""

ACTIVITY = "matchboot-activity"
"""The topic of Dask events that say what holds a task up: ``COMPILING``, a stage, or nothing."""

COMPILING = "compiling"
STUCK, STUCK_FACTOR = 10.0, 20  # a stage is named after so many seconds, and times the usual
_BETWEEN_CHECKS = 1.0


class Task(NamedTuple):
    """A batch, and where to write it."""

    batch: Batch
    staging: str
    version: str = __version__


class Receipt(NamedTuple):
    """What a task returns."""

    staged: str | bytes  # the partition's name in staging, or its content if that cannot be written
    name: str
    stop: int
    pace: float  # seconds for one replication
    raised: dict[tuple[str, str], tuple[int, int, str]]  # by cell: how often, first when, and what
    refusals: list[str]  # of cells that cannot allow for clusters or weights


def run_task(task: Task) -> Receipt:
    """Compute rows, and write them into the staging folder."""
    if task.version != __version__:
        raise RunError(f"A worker has matchboot {__version__}, and the driver has {task.version}.")
    batch = with_local_paths(task.batch, (staging := Path(task.staging)).name)
    check_unchanged(batch.tracked)
    done, tell = list[Replicated](), _teller(task)
    next_check, longest = time.monotonic() + _BETWEEN_CHECKS, 0.0
    with contextlib.closing(
        replications(batch, lambda is_on: tell(COMPILING if is_on else None))
    ) as events:
        for event in events:
            if time.monotonic() >= next_check:
                _check_wanted()
                next_check = time.monotonic() + _BETWEEN_CHECKS
            if isinstance(event, Waiting):
                if event.seconds > (patience := stuck_after(longest)):
                    if done and batch.timeout is None:  # keep these rows, in case it never ends
                        break
                    tell([event.replication, event.label, round(patience)])
                continue
            tell(None)
            done.append(event)
            if event.took > longest:
                longest = event.took
            if len(done) == MOST_RAISED and any(
                n == len(done) for n, _, _ in _raised(batch, done).values()
            ):
                break
    check_unchanged(batch.tracked)
    with gc_paused():
        return _written(batch, done, staging)


def stuck_after(usual: float) -> float:
    """Return the seconds after which a stage seems stuck, given those of a usual replication."""
    return max(STUCK, STUCK_FACTOR * usual)


def _check_wanted() -> None:
    """Stop if the driver has let go of this task, which Dask would leave running."""
    with contextlib.suppress(ValueError):  # outside a worker
        worker = distributed.get_worker()
        if worker.state.tasks[worker.get_current_task()].state == "cancelled":
            raise CancelledError


def _raised(batch: Batch, done: list[Replicated]) -> dict[tuple[str, str], tuple[int, int, str]]:
    """Count each cell's failures in users' code. Running into the user's own limit counts as 0."""
    raised: dict[tuple[str, str], tuple[int, int, str]] = {}
    for replication, one in enumerate(done, batch.start):
        for row, trace in zip(one.rows, one.traces, strict=True) if any(one.traces) else ():
            if trace is not None:
                count, first, shown = raised.get(row[1:3], (0, replication, trace))
                raised[row[1:3]] = count + (not row[-1].startswith(TIMEOUT)), first, shown
    return raised


def _written(batch: Batch, done: list[Replicated], staging: Path) -> Receipt:
    stop = batch.start + len(done)
    timed = done[not is_timed(0, done[0].took) :] or done
    pace = sum(one.took for one in timed) / len(timed)
    marks = {cell.key: cell.fingerprint for cell in batch.design.cells}
    held = [(row[1], row[2], marks[row[1], row[2]]) for row in done[0].rows]
    record = new_record(batch.seed, held, batch.start, stop, pace * len(done))
    totals = (sum([one.seconds[at] for one in timed]) for at in range(len(held)))
    record["cell_seconds"] = [float(f"{total / len(timed):.4g}") for total in totals]
    if done[0].sample is not None and len({one.sample for one in done}) == 1:
        record["sample"] = done[0].sample
    parts = [part for cell in batch.design.cells for part in batch.design.parts_of(cell)]
    users_parts = [part for part in parts if part.is_users]
    if users_parts:
        record["parameters"] = {part.key: part.meaning for part in users_parts}
        record["software"] = sorted({*done[-1].software, *python_packages(users_parts, batch.code)})
    limits = {CRASH: None, TIMEOUT: batch.timeout}
    if interruptions := [
        Interruption(row[1], row[2], replication, limits[code])
        for replication, one in enumerate(done, batch.start)
        for row in one.rows
        if row[-1] is not None and (code := row[-1].partition(":")[0]) in limits
    ]:
        record["interruptions"] = interruptions
    rows = [one.rows[at] for at in range(len(held)) for one in done]
    refusals = sorted({text for one in done for text in one.refusals})
    content, name = encode(to_table(rows), record)
    receipt = Receipt(content, name, stop, pace, _raised(batch, done), refusals)
    with contextlib.suppress(OSError):  # this worker may not see the folder
        return receipt._replace(staged=stage(content, staging))
    return receipt


def _teller(task: Task) -> Callable[[Any], None]:
    """Return a function that tells the driver what holds this task up, whenever that changes."""
    last = None

    def tell(activity: Any) -> None:
        nonlocal last
        if activity != last:
            last = activity
            with contextlib.suppress(ValueError):  # outside a worker
                event = [task.staging, task.batch.design.key, task.batch.start, activity]
                distributed.get_worker().log_event(ACTIVITY, event)

    return tell
