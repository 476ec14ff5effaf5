"""The work of one Dask task: some replications of one design, written as one partition."""

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import distributed
from threadpoolctl import threadpool_limits

from matchboot.compiled.notice import CompilerWatch
from matchboot.core.errors import RunError
from matchboot.core.version import __version__
from matchboot.store.partition import new_record, stage, to_table
from matchboot.store.plan import Code, Design
from matchboot.study.replication import Replicator

MOST_RAISED = 20
"""A user's code that fails this often, and never once works, stops the run."""

COMPILING = "matchboot-compiling"
"""The topic of Dask events that say which task waits for the compiler."""

_LONG_REPLICATION = 60.0
_BETWEEN_CHECKS = 0.25


class Task(NamedTuple):
    """Compute ``design.cells`` from ``start`` to ``stop``, or for about ``seconds`` if less."""

    seed: int
    design: Design
    code: Code
    start: int
    stop: int
    seconds: float
    staging: str
    version: str = __version__


class Receipt(NamedTuple):
    """The few bytes that a task returns."""

    staged: str
    name: str
    stop: int
    pace: float  # seconds for one replication
    raised: dict[tuple[str, str], tuple[int, int, str]]  # by cell: how often, first when, and what
    refusals: list[str]  # of cells that cannot allow for clusters or weights


def run_task(task: Task) -> Receipt:
    """Compute rows, and write them into the staging folder."""
    if task.version != __version__:
        raise RunError(f"A worker has matchboot {__version__}, and the driver has {task.version}.")
    staging = Path(task.staging)
    replicator = Replicator(task.seed, task.design, task.design.cells, task.code)
    rows: list[list[tuple[Any, ...]]] = [[] for _ in replicator.cells]
    raised: dict[tuple[str, str], tuple[int, int, str]] = {}
    began = warm = next_check = time.perf_counter()
    with threadpool_limits(1), CompilerWatch(partial(_tell_driver, task)) as compiler:
        replicator.clock = compiler.clock
        for replication in range(task.start, task.stop):
            if time.perf_counter() >= next_check:  # the driver removes the folder when its run ends
                next_check = time.perf_counter() + _BETWEEN_CHECKS
                if not staging.is_dir():
                    raise RunError(
                        f"A worker cannot see {staging}. It must be on a shared file system."
                    )
            outcomes = list(replicator.outcomes(replication))
            if replication <= task.start + 1:  # the first may have read kernels from the cache
                seconds = [0.0] * len(rows)
            for at, row in enumerate(replicator.rows(replication, outcomes)):
                rows[at].append(row)
                seconds[at] += outcomes[at].seconds
                if (trace := outcomes[at].trace) is not None:
                    count, first, shown = raised.get(row[1:3], (0, replication, trace))
                    raised[row[1:3]] = count + 1, first, shown
            now, done = compiler.clock(), len(rows[0])
            if done == 1 and now - began < _LONG_REPLICATION:
                warm = now  # the first replication may have read kernels from the cache
            always_raises = done == MOST_RAISED and any(
                count == done for count, _, _ in raised.values()
            )
            if always_raises or now - warm > task.seconds:
                break
    pace = (now - warm) / (done - 1) if done > 1 else now - began
    held = [(*cell.key, cell.fingerprint) for cell in replicator.cells]
    record = new_record(task.seed, held, task.start, task.start + done, pace * done)
    record["cell_seconds"] = [float(f"{total / max(done - 1, 1):.4g}") for total in seconds]
    staged, name = stage(to_table([row for own in rows for row in own]), record, staging)
    return Receipt(staged, name, task.start + done, pace, raised, sorted(replicator.refusals))


def _tell_driver(task: Task, is_compiling: bool) -> None:
    with contextlib.suppress(ValueError):  # outside a worker
        event = [task.staging, task.design.key, task.start, is_compiling]
        distributed.get_worker().log_event(COMPILING, event)
