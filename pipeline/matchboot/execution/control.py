"""Looking at a run from outside, and stopping it. This needs neither numba nor Dask."""

import contextlib
import time
from dataclasses import dataclass
from typing import Literal

from matchboot.core.errors import RunError
from matchboot.execution.slurm import queue
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.lock import live_holder, request_stop

_PATIENCE = 60.0


@dataclass(frozen=True)
class Status:
    """How far a study is."""

    state: Literal["running", "incomplete", "complete"]
    done: int  # rows
    total: int
    cells: int
    incomplete: dict[str, int]  # the rows that each unfinished cell lacks
    damaged: list[str]
    runner: str | None  # the live run, or the driver's job in the queue


def status(path: PathLike) -> Status:
    """Say how far the study in a results folder is. This works during a run."""
    folder = Folder(path)
    holder = live_holder(folder)  # before the files: a run that ends in between has finished them
    runner = None if holder is None else str(holder)
    plan, inventory = folder.read_plan(), Inventory(folder)
    incomplete: dict[str, int] = {}
    for gap in inventory.gaps(plan):
        for cell in gap.cells:
            name = f"{gap.design}, {', '.join(cell.key)}"
            incomplete[name] = incomplete.get(name, 0) + gap.stop - gap.start
    finished = not incomplete and plan.settled
    if runner is None and not finished:
        with contextlib.suppress(queue.SlurmError):
            for job in queue.live_jobs(folder, "driver"):
                reason = f" ({job.reason})" if job.reason != "None" else ""
                runner = f"SLURM job {job.id}, {job.state.lower()}{reason}"
    return Status(
        "running" if runner else "complete" if finished else "incomplete",
        plan.n_rows - sum(incomplete.values()),
        plan.n_rows,
        plan.n_cells,
        incomplete,
        [
            f"{damage.path.relative_to(folder.path)}: {damage.reason}"
            for damage in inventory.damaged
        ],
        runner,
    )


def cancel(path: PathLike) -> bool:
    """Stop the folder's run and all of its SLURM jobs. Return whether there was any."""
    folder = Folder(path)
    if (holder := live_holder(folder)) is None:
        folder.read_plan()  # to refuse a folder that holds no study
    else:
        request_stop(holder)
    jobs, deadline = queue.cancel(folder, "driver", wait=_PATIENCE), time.monotonic() + _PATIENCE
    while not jobs and (holder_left := live_holder(folder)) is not None:
        if time.monotonic() > deadline:
            queue.cancel(folder)
            raise RunError(
                f"The run ({holder_left}) has not stopped. End that process; nothing will be lost."
            )
        time.sleep(0.2)
    return bool(queue.cancel(folder, wait=_PATIENCE) or jobs or holder)
