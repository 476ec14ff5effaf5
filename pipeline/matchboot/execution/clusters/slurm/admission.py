"""Seeing that a folder has only one submission in the queue, and that its job can start.

A *submission* is what `submit` queues, and is of one of two kinds. The first is the job of a
*driver*, the process that runs the whole study and submits worker jobs of its own. The second is a
job array of *shards*, which are fixed parts of the study that run apart, with the *collector*: the
job that waits for the shards and then writes the summary. The collector's role is "driver" too.

Submissions are told apart and ordered by ``job.array``. That is the id of the job's array, or the
job's own id if it is in no array.
"""

import time
import warnings

from matchboot.core.errors import InputError, MatchbootWarning, RunError
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.commands import SlurmError, with_retries
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.queue import NO_REASON, QueuedJob
from matchboot.store.folder import Folder

# SLURM gives a pending job its reason only at its next pass over the queue, so we look repeatedly.
_MOST_LOOKS = 8
_SECONDS_BETWEEN_LOOKS = 0.4
_CANCEL_WAIT = 30  # seconds for a stuck submission to leave the queue


def refuse_if_served(folder: Folder) -> None:
    """Cancel the jobs that are stuck after a fault. Then raise if a submission is still queued."""
    queue.cancel(folder, wait=_CANCEL_WAIT, choose=_stuck_after_fault)
    submitted = _submitted_jobs(folder, patience=None)
    if submitted:
        raise _already_served(submitted[0], folder)


def watch_start(
    job_id: str, profile: Profile, folder: Folder, *, follows: str | None = None
) -> None:
    """Cancel a new job and raise, if it can never start or another submission was queued first.

    For a collector, ``follows`` is the id of its array, which may be queued first.
    """
    for _ in range(_MOST_LOOKS):
        try:
            submitted = _submitted_jobs(folder, patience=0)
        except SlurmError:  # the job is queued, even if nothing can be learnt of it now
            return
        job = next((job for job in submitted if job.id == job_id), None)
        if job is None:
            return
        earliest = submitted[0]
        if earliest.array not in (job_id, follows):
            _withdraw(job)
            raise _already_served(earliest, folder)
        _judge_obstacle(job, profile)
        if job.state != "PENDING" or job.reason != NO_REASON:
            return
        time.sleep(_SECONDS_BETWEEN_LOOKS)


def _withdraw(job: QueuedJob) -> None:
    with_retries(lambda: queue.cancel_jobs([job]))


def _judge_obstacle(job: QueuedJob, profile: Profile) -> None:
    """Cancel a job that will never start, and raise. Only warn of a job that may yet start."""
    obstacle = job.obstacle
    if obstacle is None:
        return
    if obstacle.grace > 0:  # SLURM's reason may go away, so one look at it proves nothing
        message = f"Job {job.id} may never start ({job.reason}). {obstacle.remedy}"
        warnings.warn(message, MatchbootWarning, stacklevel=2)
        return
    _withdraw(job)
    table = "driver" if job.role == "driver" else "slurm"
    raise InputError(
        f"{profile.path}, [{table}]: the job would never start. SLURM's reason is {job.reason}. "
        f"{obstacle.remedy}"
    )


def _submitted_jobs(folder: Folder, *, patience: float | None) -> list[QueuedJob]:
    """Return the live jobs that `submit` makes, the earliest first.

    If squeue fails, it is tried again for ``patience`` seconds. So 0 means a single try, and None
    means the default, ``commands.PATIENCE``.
    """
    live = queue.live_jobs(folder, patience=patience)
    submitted = [job for job in live if job.role != "worker"]
    return sorted(submitted, key=lambda job: int(job.array))


def _stuck_after_fault(jobs: list[QueuedJob]) -> list[QueuedJob]:
    """Choose which of a folder's live jobs to cancel, because SLURM held some after a fault.

    If every job is either held in that way or waits for another job, as a collector does, then
    nothing can start, and all are chosen. Otherwise only held drivers are chosen. A held driver
    blocks the study even if some worker jobs are left. A held shard is spared while other shards
    go on, since they rule out a new submission anyway. A held worker is left to a driver.
    """
    held = [job for job in jobs if job.obstacle is not None and job.obstacle.is_held_after_fault]
    others = [job for job in jobs if job not in held]
    if held and all(job.reason == "Dependency" for job in others):
        return jobs
    return [job for job in held if job.role == "driver"]


def _already_served(job: QueuedJob, folder: Folder) -> RunError:
    remedy = "Wait for it, or"
    if job.obstacle is not None:
        remedy = f"It may never start ({job.reason}). {job.obstacle.remedy} Or"
    return RunError(
        f"Job {job.array} already serves {folder}. {remedy} stop it with `matchboot cancel`."
    )
