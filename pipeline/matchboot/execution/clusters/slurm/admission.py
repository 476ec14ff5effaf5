"""Seeing that a folder has one submission in the queue, and that its job can start."""

import time
import warnings
from functools import partial

from matchboot.core.errors import InputError, MatchbootWarning, RunError
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.commands import SlurmError, patiently
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.queue import Queued
from matchboot.store.folder import Folder

_LOOKS = 8  # SLURM gives a pending job its reason at its next pass over the queue
_PAUSE = 0.4  # seconds between two looks


def refuse_if_served(folder: Folder) -> None:
    """Raise if an earlier submission is in the queue. One that is stuck after a fault is ended."""
    queue.cancel(folder, wait=30, choose=_held_by_mishap)
    submitted = _submitted_jobs(folder, patience=None)
    if submitted:
        raise _already_served(submitted[0], folder)


def watch_start(
    number: str, profile: Profile, folder: Folder, *, follows: str | None = None
) -> None:
    """Withdraw a new job that can never start, or that another submission has beaten.

    A collector ``follows`` its array, which is earlier in the queue and yet is no rival.
    """
    for _ in range(_LOOKS):
        try:
            submitted = _submitted_jobs(folder, patience=0)
        except SlurmError:  # the job is in, whatever can be learnt of it now
            return
        job = next((job for job in submitted if job.id == number), None)
        if job is None:
            return
        earliest = submitted[0]
        if earliest.array not in (number, follows):
            patiently(partial(queue.cancel_jobs, [job]))
            raise _already_served(earliest, folder)
        _judge_obstacle(job, profile)
        if job.state != "PENDING" or job.reason != "None":
            return
        time.sleep(_PAUSE)


def _judge_obstacle(job: Queued, profile: Profile) -> None:
    """Withdraw a job that will never start, and warn of a job that may not."""
    obstacle = job.obstacle
    if obstacle is None:
        return
    if obstacle.grace:
        message = f"Job {job.id} may never start ({job.reason}). {obstacle.remedy}"
        warnings.warn(message, MatchbootWarning, stacklevel=2)
        return
    patiently(partial(queue.cancel_jobs, [job]))
    table = "driver" if job.role == "driver" else "slurm"
    raise InputError(
        f"{profile.shown}, [{table}]: the job would never start. SLURM's reason is {job.reason}. "
        f"{obstacle.remedy}"
    )


def _submitted_jobs(folder: Folder, *, patience: float | None) -> list[Queued]:
    """Return the live jobs that `submit` makes, the earliest first."""
    live = queue.live_jobs(folder, patience=patience)
    submitted = [job for job in live if job.role != "worker"]
    return sorted(submitted, key=lambda job: int(job.array))


def _held_by_mishap(jobs: list[Queued]) -> list[Queued]:
    """Choose the jobs that SLURM held after a fault, and a collector that waits only for such."""
    held = [job for job in jobs if job.obstacle is not None and job.obstacle.is_a_mishap]
    others = [job for job in jobs if job not in held]
    if held and all(job.reason == "Dependency" for job in others):
        return jobs
    return [job for job in held if job.role == "driver"]


def _already_served(job: Queued, folder: Folder) -> RunError:
    remedy = "Wait for it, or"
    if job.obstacle is not None:
        remedy = f"It may never start ({job.reason}). {job.obstacle.remedy} Or"
    return RunError(
        f"Job {job.array} already serves {folder}. {remedy} stop it with `matchboot cancel`."
    )
