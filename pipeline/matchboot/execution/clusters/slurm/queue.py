"""Listing and cancelling the SLURM jobs of a results folder.

A job's name ends in a hash of its results folder's path. So a folder's jobs can always be found,
whatever became of the process that submitted them, or of sbatch's reply.

A job is *live* until it has ended. Each ``patience`` here is the seconds for which a failing
command is tried again: 0 means a single try, and None means ``commands.PATIENCE``.

In a *federation* of clusters, each cluster may hold a record of the same job. SLURM calls those
records siblings, and revokes the others when one cluster starts the job.
"""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from matchboot.core.errors import counted
from matchboot.core.labels import digest
from matchboot.execution.clusters.slurm.cluster_names import (
    DEFAULT_CLUSTER,
    on_cluster,
    recorded_clusters,
)
from matchboot.execution.clusters.slurm.commands import (
    CLUSTER_HEADING,
    SlurmError,
    call,
    with_retries,
)
from matchboot.execution.clusters.slurm.reasons import Obstacle, obstacle
from matchboot.store.folder import Folder

Role = Literal["worker", "driver", "shard"]
"""What a job does. ``admission.py`` defines drivers and shards. A collector counts as a driver."""

NO_REASON = "None"
"""The reason that squeue gives for a job that runs, or that SLURM has not considered yet."""

_ENDED_STATES = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "REVOKED",
    "TIMEOUT",
}
_PENDING_STATES = {"PENDING", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}

# The job's id, its array's id, its state, its name and its reason. The reason may hold a "|".
_SQUEUE_FORMAT = "%A|%F|%T|%j|%r"
_N_FIELDS = 5

_FOLDER_TAG_LENGTH = 10  # characters of the hash in a job's name
_LEAST_FEDERATED_ID = 2**26  # a federation puts the cluster's number in the bits from here up
_SIBLING_GRACE = 60.0  # seconds in which the other clusters of a federation hear of a job
_CANCEL_POLL_SECONDS = 0.3


class QueuedJob(NamedTuple):
    """A job as squeue shows it."""

    id: str
    role: str
    state: str
    reason: str  # why it is pending
    cluster: str = DEFAULT_CLUSTER
    is_alone: bool = False  # whether all of its user's live jobs are pending
    array: str = ""  # the id of its job array, or else its own id

    @property
    def has_ended(self) -> bool:
        """Whether it has left the queue."""
        return self.state in _ENDED_STATES

    @property
    def is_pending(self) -> bool:
        """Whether it waits to start."""
        return self.state in _PENDING_STATES

    @property
    def obstacle(self) -> Obstacle | None:
        """What keeps it pending, if waiting does not cure that."""
        if not self.is_pending:
            return None
        cause = obstacle(self.reason, is_alone=self.is_alone)
        if cause is not None and int(self.id) >= _LEAST_FEDERATED_ID:
            # Another cluster may be able to run the job, and not have heard of it yet.
            return cause._replace(grace=max(cause.grace, _SIBLING_GRACE))
        return cause

    @property
    def state_rank(self) -> tuple[bool, bool, bool]:
        """A key by which to choose among several clusters' records of one job. The highest wins."""
        return not self.has_ended, not self.is_pending, self.obstacle is None


def describe_jobs(submitted: list[QueuedJob]) -> str:
    """Say how a driver's job stands, or an array of shards and the job that collects them."""
    phrases = []
    n_running = sum(job.role == "shard" and not job.is_pending for job in submitted)
    if n_running:
        phrases.append(f"{counted(n_running, 'shard')} running on SLURM")
    for job in submitted:
        if job.role != "driver" and job.is_pending:
            phrases.append(f"shards {_describe_state(job)}")
    for job in submitted:
        if job.role == "driver":
            phrases.append(f"SLURM job {job.id}, {_describe_state(job)}")
    return "; ".join(dict.fromkeys(phrases))


def _describe_state(job: QueuedJob) -> str:
    if job.reason == NO_REASON:
        return job.state.lower()
    return f"{job.state.lower()} ({job.reason})"


def job_name(prefix: str, role: Role, folder: Folder) -> str:
    """Return the name by which a job of this folder is found: PREFIX-ROLE-TAG."""
    return f"{prefix}-{role}-{_folder_tag(folder)}"


def _folder_tag(folder: Folder) -> str:
    return digest(str(folder.path))[:_FOLDER_TAG_LENGTH]


def _role_in(name: str) -> str:
    without_tag, _, _tag = name.rpartition("-")
    _prefix, _, role = without_tag.rpartition("-")
    return role


def jobs(folder: Folder) -> list[QueuedJob]:
    """Return the folder's jobs, even those in hidden SLURM partitions or that ended lately."""
    name_ending = f"-{_folder_tag(folder)}"
    by_id: dict[str, QueuedJob] = {}
    all_are_pending = True
    for cluster in recorded_clusters(folder):
        for name, job in _users_jobs(cluster):
            if not job.has_ended and not job.is_pending:
                all_are_pending = False
            if not name.endswith(name_ending) or job.state == "REVOKED":
                continue
            if job.id not in by_id or job.state_rank > by_id[job.id].state_rank:
                by_id[job.id] = job
    return [job._replace(is_alone=all_are_pending) for job in by_id.values()]


def _users_jobs(cluster: str) -> Iterator[tuple[str, QueuedJob]]:
    """Yield each of the user's jobs on a cluster with its name, whatever folder it serves."""
    command = ["squeue", "--all", "-h", "-t", "all", "-u", str(os.getuid()), "-o", _SQUEUE_FORMAT]
    command += ["--sibling", *on_cluster(cluster)]
    for line in call(command).splitlines():
        if line.startswith(CLUSTER_HEADING):  # the name "all" stands for several clusters
            cluster = line.removeprefix(CLUSTER_HEADING).split()[0]
            continue
        fields = line.split("|", _N_FIELDS - 1)
        if len(fields) == _N_FIELDS:
            job_id, array_id, state, name, reason = fields
            yield name, QueuedJob(job_id, _role_in(name), state, reason, cluster, array=array_id)


def live_jobs(
    folder: Folder, role: Role | None = None, *, patience: float | None = None
) -> list[QueuedJob]:
    """Return the folder's jobs that are still in the queue, or only those with one role.

    SLURM is not asked about a study that never used it. But SLURM is asked about a folder that has
    been removed, whose jobs may live on.
    """
    never_used_slurm = folder.manifest.exists() and not folder.slurm.is_dir()
    if never_used_slurm or shutil.which("squeue") is None:
        return []
    listed = with_retries(lambda: jobs(folder), patience)
    return [job for job in listed if not job.has_ended and role in (None, job.role)]


def cancel_jobs(unwanted: list[QueuedJob]) -> None:
    """Try once to cancel some jobs."""
    for cluster in {job.cluster for job in unwanted}:
        job_ids = sorted(job.id for job in unwanted if job.cluster == cluster)
        call(["scancel", "--quiet", *on_cluster(cluster), *job_ids])


def cancel(
    folder: Folder,
    role: Role | None = None,
    *,
    wait: float = 0.0,
    patience: float | None = None,
    choose: Callable[[list[QueuedJob]], list[QueuedJob]] = list,
) -> int:
    """Cancel the folder's jobs, wait up to ``wait`` seconds for them to go, and count them.

    ``choose`` picks the jobs to cancel from the live ones with this ``role``, or with any role if
    that is None. By default it takes them all.
    """
    cancelled: set[str] = set()

    def cancel_remaining() -> list[QueuedJob]:
        chosen = choose(live_jobs(folder, role, patience=0))
        # A running job takes a while to end. One that is still pending needs cancelling again.
        cancel_jobs([job for job in chosen if job.id not in cancelled or job.is_pending])
        cancelled.update(job.id for job in chosen)
        return chosen

    remaining = with_retries(cancel_remaining, patience)
    deadline = time.monotonic() + wait
    while remaining and time.monotonic() < deadline:
        time.sleep(_CANCEL_POLL_SECONDS)
        remaining = with_retries(cancel_remaining, patience)
    return len(cancelled)


def cancel_leftovers(folder: Folder) -> None:
    """Cancel the workers of a run that was killed, if SLURM can be reached from here."""
    if folder.slurm.is_dir():
        with contextlib.suppress(SlurmError):
            cancel(folder, "worker", patience=0)
