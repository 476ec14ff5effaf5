"""A results folder's jobs: submitting, listing and cancelling them.

A job's name ends in a hash of its results folder's path, so a folder's jobs can always be found,
whatever became of the process that submitted them, or of sbatch's reply.
"""

import contextlib
import math
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from matchboot.core.errors import InputError, counted
from matchboot.core.labels import digest
from matchboot.execution.clusters.slurm.commands import SlurmError, call, patiently
from matchboot.execution.clusters.slurm.reasons import Obstacle, obstacle
from matchboot.store.folder import Folder

Role = Literal["worker", "driver", "shard"]  # the job that collects shards is a driver

_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"}
_CLUSTERS = re.compile(
    r"^#SBATCH\s(?:.*\s)?(?:--clusters?[= ]|-M)\s*[\"']?([\w.,-]+)", re.MULTILINE
)
_DEFAULT = "-"  # among a folder's clusters, the one that needs no name
_FIELDS = "%A|%F|%T|%j|%r"
_FEDERATED, _FOR_SIBLINGS = 1 << 26, 60.0  # the least id of such a job; seconds
_SETTLING = 3.0  # seconds in which a controller that is back works off the requests that waited
_OPTIONS = {
    "worker": ["--no-requeue"],  # a new job starts sooner
    "driver": ["--open-mode=append"],  # SLURM starts it again if its node fails
    "shard": ["--open-mode=append"],
}


class Queued(NamedTuple):
    """A job as squeue shows it."""

    id: str
    role: str
    state: str
    reason: str
    cluster: str = _DEFAULT
    is_alone: bool = False  # whether all of its user's live jobs are pending
    array: str = ""  # the id of its job array, or else its own

    @property
    def has_ended(self) -> bool:
        """Whether it has left the queue."""
        return self.state in _ENDED

    @property
    def is_pending(self) -> bool:
        """Whether it waits to start."""
        return self.state in ("PENDING", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT")

    @property
    def obstacle(self) -> Obstacle | None:
        """What keeps it pending, if waiting does not cure that."""
        found = obstacle(self.reason, is_alone=self.is_alone) if self.is_pending else None
        if found and int(self.id) >= _FEDERATED:  # another cluster may not have heard of it yet
            return found._replace(grace=max(found.grace, _FOR_SIBLINGS))
        return found

    @property
    def state_rank(self) -> tuple[bool, bool, bool]:
        """Of a job's records on the clusters of a federation, the highest speaks for it."""
        return not self.has_ended, not self.is_pending, self.obstacle is None


def in_words(some: list[Queued]) -> str:
    """Say how a driver's job stands, or an array and the job that collects it."""
    running = sum(job.role == "shard" and not job.is_pending for job in some)
    parts = [f"{counted(running, 'shard')} running on SLURM"] * bool(running)
    for job in sorted(some, key=lambda job: job.role == "driver"):
        state = job.state.lower() + f" ({job.reason})" * (job.reason != "None")
        if job.role == "driver":
            parts.append(f"SLURM job {job.id}, {state}")
        elif job.is_pending:
            parts.append(f"shards {state}")
    return "; ".join(dict.fromkeys(parts))


def job_name(prefix: str, role: Role, folder: Folder) -> str:
    """Name a job of this folder."""
    return f"{prefix}-{role}-{_tag(folder)}"


def _tag(folder: Folder) -> str:
    return digest(str(folder.path))[:10]


def seconds_of(text: str) -> float:
    """Read a time as SLURM writes it. No limit is infinite."""
    days, _, clock = text.rpartition("-")
    if not clock.replace(":", "").isdigit():
        return math.inf
    parts = [int(part) for part in clock.split(":")]
    parts = ([0] if len(parts) < 3 and not days else []) + parts + [0, 0]
    return ((int(days or 0) * 24 + parts[0]) * 60 + parts[1]) * 60 + parts[2] or math.inf


def output_option(logs: Path, role: Role) -> str:
    """Return the option of sbatch that puts a job's log in ``logs``, whatever that is called."""
    if "\\" in str(logs) or "\n" in str(logs):
        raise InputError(
            f"SLURM cannot log to {str(logs)!r}. Use a folder with no backslash or line break."
        )
    number = "%A_%a" if role == "shard" else "%j"
    return f"--output={str(logs).replace('%', '%%')}/{role}-{number}.log"


def rehearse(script: str, options: Sequence[str] = (), *, waits_for_room: bool = True) -> None:
    """Raise the SlurmError with which sbatch would refuse a script. Nothing is queued."""
    command = ["sbatch", "--test-only", *options]
    try:
        patiently(lambda: call(command, script), waits_for_room=waits_for_room)
    except SlurmError as error:
        if "Invalid time specified" not in str(error):  # it cannot test a reservation yet to come
            raise


def refusal(script: str, error: SlurmError, *, where: str) -> InputError:
    """Return the error for a script that SLURM refuses, with what the script asks for."""
    prefix = "#SBATCH "
    requests = [line[len(prefix) :] for line in script.splitlines() if line.startswith(prefix)]
    return InputError(
        f"{where}: SLURM refuses this job. {error}\nCheck queue, account, cores, memory and "
        f"walltime against `sinfo`. The job asks for: {' '.join(requests)}"
    )


def check(script: str, *, where: str) -> None:
    """Refuse at once a job that sbatch would refuse."""
    try:
        rehearse(script)
    except SlurmError as error:
        if error.is_passing:
            raise
        raise refusal(script, error, where=where) from None


class Submitter:
    """Submits jobs from one script, and none twice: a job whose reply was lost is looked for."""

    def __init__(self, script: str, logs: Path, role: Role, folder: Folder, *options: str) -> None:
        self._script = script
        self._role = role
        self._folder = folder
        self._command = ["sbatch", "--parsable", output_option(logs, role), *_OPTIONS[role]]
        self._command += options
        self._known: set[str] | None = None
        self.is_in_doubt = False  # whether the last try may have made a job
        self.cluster = _DEFAULT  # the cluster that took the last job
        logs.mkdir(parents=True, exist_ok=True)
        _remember(folder, clusters_of(script))

    def submit(self) -> str:
        """Try once to add a job, and return its id."""
        if self._known is None:
            self._known = {job.array for job in self._listed()}
        unanswered = self._find_unanswered(self._known) if self.is_in_doubt else None
        if unanswered is None:
            number, self.cluster = self._send()
        else:
            number = unanswered.array
            self.cluster = unanswered.cluster
        self.is_in_doubt = False
        self._known.add(number)
        return number

    def _send(self) -> tuple[str, str]:
        """Call sbatch, and return the job's id and its cluster."""
        try:
            reply = call(self._command, self._script)
        except SlurmError as error:
            self.is_in_doubt = error.may_have_worked
            raise
        number, _, cluster = reply.split()[-1].partition(";")
        if not cluster:
            return number, _DEFAULT
        _remember(self._folder, [cluster])
        return number, cluster

    def _find_unanswered(self, known: set[str]) -> Queued | None:
        """Return the job that the last try made, if it made one though its reply was lost."""
        for pause in (0, _SETTLING):
            time.sleep(pause)
            new_jobs = [job for job in self._listed() if job.array not in known]
            if new_jobs:
                return min(new_jobs, key=lambda job: int(job.array))
        return None

    def _listed(self) -> list[Queued]:
        return [job for job in jobs(self._folder) if job.role == self._role]


def clusters_of(script: str) -> list[str]:
    """Return the clusters to which sbatch may send a script."""
    named = os.environ.get("SLURM_CLUSTERS") or [_DEFAULT, *_CLUSTERS.findall(script)][-1]
    return named.split(",")


def named_clusters(script: str) -> list[str]:
    """Return the clusters that a script or the environment names. Usually there are none."""
    return [name for name in clusters_of(script) if name != _DEFAULT]


def _remember(folder: Folder, clusters: Iterable[str]) -> None:
    """Record where the folder has jobs, for `status` and `cancel` in any other shell."""
    for name in clusters:
        (folder.slurm / "clusters").mkdir(parents=True, exist_ok=True)
        (folder.slurm / "clusters" / f"on-{name}").touch()
        folder.clusters.add(name)


def _clusters(folder: Folder) -> list[str]:
    folder.clusters |= {path.name[3:] for path in (folder.slurm / "clusters").glob("on-*")}
    return sorted(folder.clusters) or [_DEFAULT]


def on_cluster(name: str) -> list[str]:
    """Return the option that sends a command to a cluster."""
    return [] if name == _DEFAULT else [f"--clusters={name}"]


def jobs(folder: Folder) -> list[Queued]:
    """Return the folder's jobs, with those in hidden partitions and those that ended lately."""
    found: dict[str, Queued] = {}
    command = ["squeue", "--all", "-h", "-t", "all", "-u", str(os.getuid()), "-o", _FIELDS]
    command, is_alone = [*command, "--sibling"], True
    for cluster in _clusters(folder):
        for line in call([*command, *on_cluster(cluster)]).splitlines():
            if line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif len(fields := line.split("|", 4)) == 5:
                number, array, state, name, reason = fields
                role = name.rpartition("-")[0].rpartition("-")[2]
                job = Queued(number, role, state, reason, cluster, array=array)
                is_alone &= job.has_ended or job.is_pending
                if name.endswith(f"-{_tag(folder)}") and state != "REVOKED":  # a sibling has it
                    found[number] = max(found.get(number, job), job, key=lambda one: one.state_rank)
    return [job._replace(is_alone=is_alone) for job in found.values()]


def live_jobs(
    folder: Folder, role: Role | None = None, *, patience: float | None = None
) -> list[Queued]:
    """Return the folder's jobs in the queue. A folder that never met SLURM has none."""
    is_local = folder.manifest.exists() and not folder.slurm.is_dir()  # not so if it was removed
    if is_local or shutil.which("squeue") is None:
        return []
    listed = patiently(lambda: jobs(folder), patience)
    return [job for job in listed if not job.has_ended and role in (None, job.role)]


def cancel_jobs(some: list[Queued]) -> None:
    """Try once to cancel some jobs."""
    for cluster in {job.cluster for job in some}:
        numbers = sorted(job.id for job in some if job.cluster == cluster)
        call(["scancel", "--quiet", *on_cluster(cluster), *numbers])


def cancel(
    folder: Folder,
    role: Role | None = None,
    *,
    wait: float = 0.0,
    patience: float | None = None,
    choose: Callable[[list[Queued]], list[Queued]] = list,
) -> int:
    """Cancel the folder's jobs, wait up to so many seconds for them to go, and count them."""
    cancelled: set[str] = set()

    def attempt() -> list[Queued]:
        live = choose(live_jobs(folder, role, patience=0))
        cancel_jobs([job for job in live if job.id not in cancelled or job.is_pending])
        cancelled.update(job.id for job in live)
        return live

    live, deadline = patiently(attempt, patience), time.monotonic() + wait
    while live and time.monotonic() < deadline:
        time.sleep(0.3)
        live = patiently(attempt, patience)
    return len(cancelled)


def cancel_leftovers(folder: Folder) -> None:
    """Cancel the workers of a run that was killed, if SLURM can be reached from here."""
    if folder.slurm.is_dir():
        with contextlib.suppress(SlurmError):
            cancel(folder, "worker", patience=0)


def seconds_left(job: str) -> float:
    """Return the time to the limit of the job in which this process runs."""
    here = os.environ.get("SLURM_CLUSTERS") and os.environ.get("SLURM_CLUSTER_NAME")
    command = ["squeue", "--all", "-h", "-j", job, "-o", "%L", *on_cluster(here or _DEFAULT)]
    return seconds_of(["", *patiently(lambda: call(command)).split()][-1])
