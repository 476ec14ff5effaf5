"""Workers as SLURM jobs.

dask-jobqueue provides the scheduler and writes the job script. The jobs are submitted and watched
from here, because its own scaling hides sbatch's errors and does not notice jobs that die.
"""

import contextlib
import ipaddress
import os
import shlex
import shutil
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import distributed

from matchboot.core.errors import InputError, RunError, counted
from matchboot.execution.backlog import LONGEST
from matchboot.execution.pool import (
    NO_PAGES,
    WORKER_ENVIRONMENT,
    Pool,
    close_quietly,
    dask_settings,
    scheduler_options,
)
from matchboot.execution.progress import Progress
from matchboot.execution.slurm import queue
from matchboot.execution.slurm.jobqueue import jobqueue
from matchboot.execution.slurm.profile import Job, Profile
from matchboot.store.folder import Folder

_ENVIRONMENT = WORKER_ENVIRONMENT | {
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",  # a paused worker would wait for ever
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_SLURM_SILENCE = 600.0  # seconds that squeue may keep failing
_MOST_EARLY_DEATHS = 2  # jobs that end before they connect


def logs_of(job: Job, folder: Folder) -> Path:
    """Return the folder for a job's log."""
    return Path(job.log_directory).expanduser().resolve() if job.log_directory else folder.slurm


def job_options(job: Job, role: queue.Role, folder: Folder) -> dict[str, Any]:
    """Return SLURMJob's arguments. It quotes nothing itself, so paths are quoted here."""
    options = job.model_dump(exclude={"jobs", "host", "replacements", "log_directory"})
    options = {
        key: list(value) if isinstance(value, tuple) else value for key, value in options.items()
    }
    return options | {
        "job_name": queue.job_name(job.job_name, role, folder),
        "python": shlex.quote(job.python or sys.executable),
    }


def worker_script(profile: Profile, folder: Folder, address: str = "tls://SCHEDULER:PORT") -> str:
    """Return the script of one worker job."""
    workers, keys = profile.workers, folder.work / "keys"
    options = job_options(workers, "worker", folder)
    extra = ["--tls-ca-file", keys / "cert.pem", "--tls-cert", keys / "cert.pem"]
    extra += ["--tls-key", keys / "key.pem", "--preload", NO_PAGES]
    extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    # On other nodes, a worker binds the address through which it reaches the scheduler.
    extra += ["--host", workers.host] if workers.host and _is_loopback(workers.host) else []
    options["worker_extra_args"] += [shlex.quote(str(argument)) for argument in extra]
    options["job_script_prologue"] += [
        f"export {k}={shlex.quote(v)}" for k, v in _ENVIRONMENT.items()
    ]
    options["processes"] = workers.processes or workers.cores
    if workers.local_directory is not None:  # double quotes, so that $TMPDIR works
        options["local_directory"] = '"{}"'.format(workers.local_directory.replace('"', '\\"'))
    return str(
        jobqueue()
        .SLURMJob(address, name='"$SLURM_JOB_ID"', protocol="tls://", **options)
        .job_script()
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_workers(profile: Profile, folder: Folder) -> None:
    """Refuse a profile whose worker jobs SLURM would refuse."""
    queue.output_option(logs_of(profile.workers, folder), "worker")
    queue.check(worker_script(profile, folder), where=f"{profile.shown}, [slurm]")


class SlurmPool(Pool):
    """Keeps the profile's number of jobs alive, and never waits in silence."""

    def __init__(
        self,
        cluster: Any,
        client: distributed.Client,
        profile: Profile,
        folder: Folder,
        progress: Progress,
    ) -> None:
        super().__init__(client)
        self._cluster, self._profile, self._folder, self._progress = (
            cluster,
            profile,
            folder,
            progress,
        )
        workers = profile.workers
        self.longest_task = min(LONGEST, workers.seconds / 20)
        self._script = worker_script(profile, folder, cluster.scheduler_address)
        self._logs = logs_of(workers, folder)
        self._replacements = (
            3 * workers.jobs + 5 if workers.replacements is None else workers.replacements
        )
        self._submissions_left, self._committed = workers.jobs + self._replacements, 0
        self._alive: set[str] = set()
        self._connected: set[str] = set()
        self._present: set[str] = set()
        self._reasons: set[str] = set()
        self._died_before_connecting, self._last_failure, self._waiting = 0, "", ""
        self._polled, self._answered = 0.0, time.monotonic()
        self._changed = self._answered

    def tend(self, staging: str, committed: int) -> tuple[int, str]:
        slots, state = super().tend(staging, committed)
        now, workers = time.monotonic(), list(self._cluster.scheduler.workers.values())
        present = {str(worker.name).partition("-")[0] for worker in workers}
        if present != self._present:
            if present - self._connected:  # a new job has connected, so jobs can
                self._died_before_connecting = 0
            self._present, self._connected, self._changed = present, self._connected | present, now
        if committed > self._committed:
            self._committed = committed
            self._submissions_left = max(self._submissions_left, self._replacements)
        if now - self._polled > min(
            1 + (now - self._changed) / 10, 30
        ):  # less often if nothing changes
            self._polled = now
            try:
                self._poll()
                self._answered = now
            except queue.SlurmError as error:
                if not self._connected | self._alive or now - self._answered > _SLURM_SILENCE:
                    raise
                self._say_once(f"{error} Trying again.")
            self._replace()
        return slots, state + self._waiting

    def _poll(self) -> None:
        listed = {job.id: job for job in queue.jobs(self._folder)}
        pending = [
            job for job in listed.values() if job.id in self._alive and job.state == "PENDING"
        ]
        for job in pending:
            if job.will_never_start:
                raise InputError(
                    f"{self._profile.shown}, [slurm]: job {job.id} will never start. SLURM's "
                    f"reason is {job.reason}. Lower walltime, cores or memory, or choose another "
                    "queue."
                )
            if job.reason != "None":
                self._say_once(f"Worker jobs are pending. SLURM's reason: {job.reason}.")
        reasons = ", ".join(sorted({job.reason for job in pending}))
        self._waiting = f", {counted(len(pending), 'job')} pending ({reasons})" if pending else ""
        for number in sorted(self._alive):
            if number not in listed or listed[number].has_ended:
                self._remove_job(number, listed[number].state if number in listed else "gone")

    def _remove_job(self, number: str, state: str) -> None:
        self._alive.remove(number)
        log = self._logs / f"worker-{number}.log"
        try:
            tail = "\n".join(log.read_text(errors="replace").splitlines()[-15:])
            self._last_failure = f"Job {number} ended as {state}. The last lines of {log}:\n{tail}"
        except OSError:
            self._last_failure = (
                f"Job {number} ended as {state}, with no log. Can its node see {self._logs}?"
            )
        self._died_before_connecting += number not in self._connected and state != "CANCELLED"
        if self._died_before_connecting >= _MOST_EARLY_DEATHS and not self._present:
            raise RunError(f"Worker jobs die before they connect. {self._last_failure}")
        self._progress.say(f"Worker job {number} ended as {state}.")

    def _replace(self) -> None:
        while len(self._alive) < self._profile.workers.jobs and self._submissions_left:
            self._submissions_left -= 1
            try:
                self._alive.add(queue.submit(self._script, self._logs, "worker"))
            except queue.SlurmError as error:  # such as a limit on jobs in the queue
                self._last_failure = str(error)
                self._say_once(str(error))
                break
        if not self._alive and not self._submissions_left:
            raise RunError(
                f"No worker job is left, after {counted(self._replacements, 'replacement')} with "
                f"no work finished in between. Run again to resume. {self._last_failure}"
            )

    def _say_once(self, text: str) -> None:
        if text not in self._reasons:
            self._reasons.add(text)
            self._progress.note(text)


@contextlib.contextmanager
def slurm_pool(
    profile: Profile, folder: Folder, progress: Progress, *, dashboard: bool
) -> Iterator[Pool]:
    """Start a scheduler with TLS keys of its own, and leave no job or key behind."""
    workers = profile.workers
    place = (
        {"interface": workers.interface}
        if workers.interface
        else {"host": workers.host or socket.gethostname()}
    )
    folder.slurm.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_settings(allowed_failures=30, dashboard=dashboard))
        security = stack.enter_context(_keys(folder.work / "keys"))
        try:
            cluster = jobqueue().SLURMCluster(
                cores=workers.cores,
                memory=workers.memory,
                protocol="tls://",
                security=security,
                silence_logs="critical",
                scheduler_options=scheduler_options(dashboard=dashboard) | place,
            )
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{profile.shown}, [slurm]: the scheduler cannot listen on "
                f"{next(iter(place.values()))}: {error}. Set host or interface to one that this "
                "machine has."
            ) from None
        stack.callback(close_quietly, cluster)
        client = distributed.Client(cluster, security=security, set_as_default=False)
        stack.callback(close_quietly, client)
        stack.callback(queue.cancel, folder, "worker", wait=15)
        yield SlurmPool(cluster, client, profile, folder, progress)


@contextlib.contextmanager
def _keys(place: Path) -> Iterator[distributed.Security]:
    shutil.rmtree(place, ignore_errors=True)  # a killed run's
    place.mkdir(mode=0o700)
    try:
        made = distributed.Security.temporary()
        for name, text in (("cert.pem", made.tls_worker_cert), ("key.pem", made.tls_worker_key)):
            with os.fdopen(os.open(place / name, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(text)
        paths = {
            f"tls_{role}_{kind}": str(place / f"{kind}.pem")
            for role in ("client", "scheduler", "worker")
            for kind in ("cert", "key")
        }
        yield distributed.Security(
            require_encryption=True, tls_ca_file=str(place / "cert.pem"), **paths
        )
    finally:
        shutil.rmtree(place, ignore_errors=True)
