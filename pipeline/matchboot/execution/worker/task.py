"""The work of one Dask task: some replications of one design, written as one partition.

A *partition* is a Parquet file of rows. A task writes it into the run's staging folder, and only
the *driver*, the process that runs the study, moves files from there into the results. So a task
that runs twice, or that outlives its run, adds no row. ``batch.py`` defines batches and stages.
"""

import contextlib
import time
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import distributed

from matchboot.compat.dask_internals import current_task_is_cancelled
from matchboot.core.errors import RunError
from matchboot.core.gc_pause import gc_paused
from matchboot.core.version import __version__
from matchboot.execution.worker.batch import Batch, Replicated, shows_pace
from matchboot.execution.worker.child_handle import CRASH, TIMEOUT, Waiting
from matchboot.execution.worker.supervisor import replications
from matchboot.execution.worker.worker_requirements import check_unchanged, with_local_paths
from matchboot.store.partition import Interruption, encode, new_record, stage, to_table
from matchboot.study.staleness.packages import python_packages

FAILURES_TO_STOP = 20
"""A user's code that fails this often, and never once works, stops the run."""

ACTIVITY = "matchboot-activity"
"""The topic of the Dask events in which a task says what it is waiting for."""

COMPILING = "compiling"

# A stage seems stuck once it has taken over 10 seconds, and over 20 times a usual replication.
STUCK_SECONDS = 10.0
STUCK_FACTOR = 20

_SECONDS_BETWEEN_CHECKS = 1.0  # of whether the task has been cancelled


class Task(NamedTuple):
    """A batch, and the folder into which to write it."""

    batch: Batch
    staging: str
    version: str = __version__  # the driver's


class CellFailures(NamedTuple):
    """How a user's code failed in one cell of a task."""

    n_failed: int  # not counting the replications that ran into the user's own time limit
    first_replication: int
    first_trace: str


class Receipt(NamedTuple):
    """What a task returns to the driver."""

    staged: str | bytes  # the file's name in staging, or its bytes if the worker cannot write there
    name: str  # the partition's final name
    stop: int  # the first replication that the task did not compute
    pace: float  # seconds for one replication
    failures: dict[tuple[str, str], CellFailures]  # by the cell's key
    refusals: list[str]  # why cells cannot allow for clusters or survey weights


def run_task(task: Task) -> Receipt:
    """Compute rows, and write them into the staging folder."""
    if task.version != __version__:
        raise RunError(f"A worker has matchboot {__version__}, and the driver has {task.version}.")
    staging = Path(task.staging)
    batch = with_local_paths(task.batch, run=staging.name)

    check_unchanged(batch.tracked)
    finished = _compute(batch, _ActivityReporter(task))
    check_unchanged(batch.tracked)
    with gc_paused():
        return _write_partition(batch, finished, staging)


def stuck_after(usual_seconds: float) -> float:
    """Return the seconds after which a stage seems stuck, given those of a usual replication."""
    return max(STUCK_SECONDS, STUCK_FACTOR * usual_seconds)


class _ActivityReporter:
    """Tells the driver what a task is waiting for, whenever that changes."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._activity: object = None

    def compiling(self, is_compiling: bool) -> None:
        self._report(COMPILING if is_compiling else None)

    def stuck(self, waiting: Waiting, seconds: float) -> None:
        self._report([waiting.replication, waiting.label, round(seconds)])

    def working(self) -> None:
        self._report(None)

    def _report(self, activity: object) -> None:
        if activity == self._activity:
            return
        self._activity = activity
        batch = self._task.batch
        event = [self._task.staging, batch.design.key, batch.start, activity]
        with contextlib.suppress(ValueError):  # which Dask raises outside a worker
            distributed.get_worker().log_event(ACTIVITY, event)


def _compute(batch: Batch, reporter: _ActivityReporter) -> list[Replicated]:
    """Compute a batch's replications. Stop early if a cell fails in all the first FAILURES_TO_STOP.

    A stage that seems stuck also ends the task, if there are rows to save and no ``timeout`` will
    end the stage. Otherwise the stage is only reported.
    """
    finished: list[Replicated] = []
    longest_seconds = 0.0
    next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS
    with contextlib.closing(replications(batch, reporter.compiling)) as events:
        for event in events:
            if time.monotonic() >= next_check:
                if current_task_is_cancelled():  # Dask itself would leave it running.
                    raise CancelledError
                next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS

            if isinstance(event, Waiting):
                patience = stuck_after(longest_seconds)
                if event.seconds > patience:
                    if finished and batch.timeout is None:
                        break  # The stage may never end, so save the rows that there are.
                    reporter.stuck(event, patience)
                continue

            reporter.working()
            finished.append(event)
            longest_seconds = max(longest_seconds, event.total_seconds)
            if len(finished) == FAILURES_TO_STOP and _some_cell_always_failed(finished):
                break
    return finished


def _some_cell_always_failed(finished: list[Replicated]) -> bool:
    failures_by_cell = _user_failures(finished)
    return any(failures.n_failed == len(finished) for failures in failures_by_cell.values())


def _user_failures(finished: list[Replicated]) -> dict[tuple[str, str], CellFailures]:
    """Count each cell's failures in users' code, and keep the traceback of the first."""
    failures_by_cell: dict[tuple[str, str], CellFailures] = {}
    for replicated in finished:
        if not any(replicated.traces):
            continue
        for row, trace in zip(replicated.rows, replicated.traces, strict=True):
            if trace is None:
                continue
            failures = failures_by_cell.get(row.cell_key, CellFailures(0, row.replication, trace))
            if row.error_code != TIMEOUT:
                failures = failures._replace(n_failed=failures.n_failed + 1)
            failures_by_cell[row.cell_key] = failures
    return failures_by_cell


def _write_partition(batch: Batch, finished: list[Replicated], staging: Path) -> Receipt:
    """Encode the rows as Parquet, one cell after another, and put the file into staging."""
    timed = finished
    if len(finished) > 1 and not shows_pace(0, finished[0].total_seconds):
        timed = finished[1:]
    pace = sum(replicated.total_seconds for replicated in timed) / len(timed)

    n_cells = len(finished[0].rows)
    rows = [replicated.rows[cell] for cell in range(n_cells) for replicated in finished]
    record = _partition_record(batch, finished, timed, pace)
    content, name = encode(to_table(rows), record)

    staged: str | bytes
    try:
        staged = stage(content, staging)
    except OSError:  # This worker cannot write to the folder, so the driver will.
        staged = content
    return Receipt(
        staged=staged,
        name=name,
        stop=batch.start + len(finished),
        pace=pace,
        failures=_user_failures(finished),
        refusals=sorted({text for replicated in finished for text in replicated.refusals}),
    )


def _partition_record(
    batch: Batch, finished: list[Replicated], timed: list[Replicated], pace: float
) -> dict[str, Any]:
    """Return a partition's metadata. Its seconds come from the replications in ``timed``."""
    design = batch.design
    fingerprints = {cell.key: cell.fingerprint for cell in design.cells}
    cells = [(row.estimator, row.method, fingerprints[row.cell_key]) for row in finished[0].rows]
    stop = batch.start + len(finished)
    record = new_record(batch.seed, cells, batch.start, stop, pace * len(finished))

    seconds_by_cell = zip(*(replicated.seconds for replicated in timed), strict=True)
    mean_seconds = [sum(seconds) / len(timed) for seconds in seconds_by_cell]
    record["cell_seconds"] = [float(f"{seconds:.4g}") for seconds in mean_seconds]

    checksums = {replicated.sample_checksum for replicated in finished}
    if len(checksums) == 1 and None not in checksums:  # Every replication had the same sample.
        record["sample"] = checksums.pop()

    specs = [spec for cell in design.cells for spec in design.parts_of(cell)]
    users_specs = [spec for spec in specs if spec.is_users]
    if users_specs:
        record["parameters"] = {spec.key: spec.meaning for spec in users_specs}
        software = {*finished[-1].software, *python_packages(users_specs, batch.code)}
        record["software"] = sorted(software)

    interruptions = _interruptions(batch, finished)
    if interruptions:
        record["interruptions"] = interruptions
    return record


def _interruptions(batch: Batch, finished: list[Replicated]) -> list[Interruption]:
    """List the rows that failed by a crash or by the time limit, which a later run may retry."""
    interruptions = []
    for replicated in finished:
        for row in replicated.rows:
            if row.error is not None and row.error_code in (CRASH, TIMEOUT):
                timeout = batch.timeout if row.error_code == TIMEOUT else None
                interruptions.append(
                    Interruption(row.estimator, row.method, row.replication, timeout)
                )
    return interruptions
