"""Submitting jobs with sbatch, and asking beforehand whether it would take them."""

import time
from collections.abc import Sequence
from pathlib import Path

from matchboot.core.errors import InputError
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.cluster_names import (
    DEFAULT_CLUSTER,
    clusters_of,
    record_clusters,
)
from matchboot.execution.clusters.slurm.commands import SlurmError, call, with_retries
from matchboot.execution.clusters.slurm.queue import QueuedJob, Role
from matchboot.store.folder import Folder

# After an outage, the controller needs about this many seconds for the requests that waited.
_CATCH_UP_SECONDS = 3.0
_DIRECTIVE = "#SBATCH "
_OPTION_FOR_ROLE = {
    "worker": "--no-requeue",  # a new job starts sooner than a requeued one
    # SLURM starts these jobs again if their node fails, and the log should keep both starts.
    "driver": "--open-mode=append",
    "shard": "--open-mode=append",
}


def check_log_folder(logs: Path) -> None:
    """Refuse a folder whose name cannot be given to sbatch."""
    if "\\" in str(logs) or "\n" in str(logs):
        raise InputError(
            f"SLURM cannot log to {str(logs)!r}. Use a folder with no backslash or line break."
        )


def _output_option(logs: Path, role: Role) -> str:
    """Return the option of sbatch that names a job's log after its role and id."""
    check_log_folder(logs)
    escaped_folder = str(logs).replace("%", "%%")
    id_pattern = "%A_%a" if role == "shard" else "%j"  # the array's id and the shard, or the job id
    return f"--output={escaped_folder}/{role}-{id_pattern}.log"


def rehearse(script: str, options: Sequence[str] = (), *, waits_for_room: bool = True) -> None:
    """Raise the SlurmError with which sbatch would refuse a script. Nothing is queued.

    With ``waits_for_room``, a refusal because the queue is full is first tried again for a while.
    """
    command = ["sbatch", "--test-only", *options]
    try:
        with_retries(lambda: call(command, script), waits_for_room=waits_for_room)
    except SlurmError as error:
        # sbatch cannot test a job for a reservation that has not begun, though it would take it.
        if "Invalid time specified" not in str(error):
            raise


def refusal(script: str, error: SlurmError, *, where: str) -> InputError:
    """Return the error for a script that SLURM refuses. ``where`` names the profile's table."""
    requests = [
        line.removeprefix(_DIRECTIVE) for line in script.splitlines() if line.startswith(_DIRECTIVE)
    ]
    return InputError(
        f"{where}: SLURM refuses this job. {error}\nCheck queue, account, cores, memory and "
        f"walltime against `sinfo`. The job asks for: {' '.join(requests)}"
    )


def check_script(script: str, *, where: str) -> None:
    """Refuse at once a job that sbatch would refuse. ``where`` names the profile's table."""
    try:
        rehearse(script)
    except SlurmError as error:
        if error.is_transient:
            raise
        raise refusal(script, error, where=where) from None


class Submitter:
    """Submits jobs from one script, and none twice.

    When sbatch times out, SLURM may have queued the job all the same. The next try then looks in
    the queue for a job that it does not know, before it calls sbatch again.
    """

    def __init__(
        self, script: str, logs: Path, role: Role, folder: Folder, options: Sequence[str] = ()
    ) -> None:
        self.is_in_doubt = False  # whether the last try failed and yet may have made a job
        self.cluster = DEFAULT_CLUSTER  # the cluster that took the last job
        self._script = script
        self._role = role
        self._folder = folder
        self._command = ["sbatch", "--parsable", _output_option(logs, role), _OPTION_FOR_ROLE[role]]
        self._command += options
        self._known_ids: set[str] | None = None  # as in QueuedJob.array; None before the first try
        logs.mkdir(parents=True, exist_ok=True)
        record_clusters(folder, clusters_of(script))

    def submit(self) -> str:
        """Try once to add a job, and return its id."""
        if self._known_ids is None:
            self._known_ids = {job.array for job in self._jobs_with_role()}
        unanswered = None
        if self.is_in_doubt:
            unanswered = self._find_unanswered(self._known_ids)
        if unanswered is None:
            job_id, self.cluster = self._call_sbatch()
        else:
            job_id = unanswered.array
            self.cluster = unanswered.cluster
        self.is_in_doubt = False
        self._known_ids.add(job_id)
        return job_id

    def _call_sbatch(self) -> tuple[str, str]:
        """Return the new job's id and its cluster."""
        try:
            reply = call(self._command, self._script)
        except SlurmError as error:
            self.is_in_doubt = error.may_have_worked
            raise
        last_word = reply.split()[-1]  # "ID" or "ID;CLUSTER"
        job_id, _, cluster = last_word.partition(";")
        if not cluster:
            return job_id, DEFAULT_CLUSTER
        record_clusters(self._folder, [cluster])
        return job_id, cluster

    def _find_unanswered(self, known_ids: set[str]) -> QueuedJob | None:
        """Return the job that the last try made, if it made one though its reply was lost."""
        for pause in (0, _CATCH_UP_SECONDS):
            time.sleep(pause)
            new_jobs = [job for job in self._jobs_with_role() if job.array not in known_ids]
            if new_jobs:
                return min(new_jobs, key=lambda job: int(job.array))
        return None

    def _jobs_with_role(self) -> list[QueuedJob]:
        return [job for job in queue.jobs(self._folder) if job.role == self._role]
