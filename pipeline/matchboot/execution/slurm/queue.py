"""Talking to SLURM: sbatch, squeue and scancel.

A job's name ends in a hash of its results folder's path, so a folder's jobs can always be found,
whatever became of the process that submitted them.
"""

import contextlib
import math
import os
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from matchboot.core.errors import InputError, RunError
from matchboot.core.labels import digest
from matchboot.store.folder import Folder

Role = Literal["worker", "driver"]

_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "SPECIAL_EXIT", "TIMEOUT"}
_NEVER_STARTS = ("PartitionTimeLimit", "PartitionNodeLimit", "PartitionConfig", "BadConstraints")
_NEVER_STARTS_IF = ("Invalid", "PerJob")  # InvalidAccount, QOSMaxWallDurationPerJobLimit, ...
_OVERRIDES = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SLURM_")  # they would silently beat the profile
_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")


class SlurmError(RunError):
    """A SLURM command failed."""


class Queued(NamedTuple):
    """A job as squeue shows it."""

    id: str
    role: str
    state: str
    reason: str

    @property
    def has_ended(self) -> bool:
        """Whether it has left the queue."""
        return self.state in _ENDED

    @property
    def will_never_start(self) -> bool:
        """Whether it is pending for a reason that waiting does not cure."""
        never = self.reason in _NEVER_STARTS or any(w in self.reason for w in _NEVER_STARTS_IF)
        return self.state == "PENDING" and never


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


def _call(command: Sequence[str], script: str = "") -> str:
    environment = {
        k: v for k, v in os.environ.items() if k in _KEPT or not k.startswith(_OVERRIDES)
    }
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            env=environment,
            timeout=120,
            start_new_session=True,  # so that Ctrl-C cannot cut a command short
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not on the PATH. Run this on a SLURM cluster's login node, or try "
            "it with cluster/slurm-sandbox."
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer in two minutes.") from None
    if done.returncode:
        said = (done.stderr + done.stdout).strip()
        raise SlurmError(f"{command[0]} failed with exit status {done.returncode}: {said}")
    return done.stdout


def output_option(logs: Path, role: Role) -> str:
    """Return the option of sbatch that puts a job's log in ``logs``, whatever that is called."""
    if "\\" in str(logs) or "\n" in str(logs):
        raise InputError(
            f"SLURM cannot log to {str(logs)!r}. Use a folder with no backslash or line break."
        )
    return f"--output={str(logs).replace('%', '%%')}/{role}-%j.log"


def check(script: str, *, where: str) -> None:
    """Refuse at once a job that sbatch would refuse."""
    try:
        _call(["sbatch", "--test-only"], script)
    except SlurmError as error:
        raise InputError(
            f"{where}: SLURM refuses this job. {error}\nCheck queue, account, cores, memory and "
            "walltime against `sinfo`. The job asks for: "
            + " ".join(line[8:] for line in script.splitlines() if line.startswith("#SBATCH "))
        ) from None


def submit(script: str, logs: Path, role: Role) -> str:
    """Submit a script, and return the job's id."""
    option = output_option(logs, role)
    logs.mkdir(parents=True, exist_ok=True)
    return _call(["sbatch", "--parsable", option], script).split()[-1].partition(";")[0]


def jobs(folder: Folder) -> list[Queued]:
    """Return the folder's jobs, with those that ended lately."""
    listed = _call(["squeue", "-h", "-t", "all", "-u", str(os.getuid()), "-o", "%A|%T|%j|%r"])
    fields = (line.split("|", 3) for line in listed.splitlines() if line.count("|") >= 3)
    return [
        Queued(number, name.split("-")[-2], state, reason)
        for number, state, name, reason in fields
        if name.endswith(f"-{_tag(folder)}")
    ]


def live_jobs(folder: Folder, role: Role | None = None) -> list[Queued]:
    """Return the folder's jobs in the queue. A folder that never met SLURM has none."""
    is_local = folder.manifest.exists() and not folder.slurm.is_dir()  # not so if it was removed
    if is_local or shutil.which("squeue") is None:
        return []
    return [job for job in jobs(folder) if not job.has_ended and role in (None, job.role)]


def cancel(folder: Folder, role: Role | None = None, *, wait: float = 0.0) -> int:
    """Cancel the folder's jobs, wait up to so many seconds for them to go, and count them."""
    cancelled: set[str] = set()
    deadline = time.monotonic() + wait
    while live := {job.id for job in live_jobs(folder, role)}:
        if live - cancelled:
            _call(["scancel", "--quiet", *sorted(live - cancelled)])
            cancelled |= live
        if time.monotonic() >= deadline:
            break
        time.sleep(0.3)
    return len(cancelled)


def cancel_leftovers(folder: Folder) -> None:
    """Cancel the workers of a run that was killed, if SLURM can be reached from here."""
    if folder.slurm.is_dir():
        with contextlib.suppress(SlurmError):
            cancel(folder, "worker")


def seconds_left(job: str) -> float:
    """Return the time to a running job's limit."""
    return seconds_of(_call(["squeue", "-h", "-j", job, "-o", "%L"]).strip())
