"""The job scripts. dask-jobqueue writes them, and quotes nothing itself."""

import re
import shlex
import sys
from pathlib import Path
from typing import Any

from matchboot.execution.clusters.forkserver import WORKER_ENVIRONMENT
from matchboot.execution.clusters.pool import NO_PAGES
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.jobqueue import jobqueue
from matchboot.execution.clusters.slurm.profile import Job, Profile
from matchboot.store.folder import Folder

_ENVIRONMENT = WORKER_ENVIRONMENT | {
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",  # a paused worker would wait for ever
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_OWN_ADDRESS = re.compile(r"--(host|interface|listen-address|contact-address)\b")
# A worker listens at the address through which it reaches the scheduler. Dask would take the one
# toward the internet, or else that of its host's name, which may be loopback.
_TOWARD = (
    "import socket, sys; found = socket.getaddrinfo(sys.argv[1], 9)[0]; "
    "route = socket.socket(found[0], socket.SOCK_DGRAM); route.connect(found[4]); "
    "print(route.getsockname()[0])"
)
_VARIABLE = re.compile(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*(?::?-(?:[\w./-]|\$[A-Za-z_]\w*)*)?\})")


def logs_of(job: Job, folder: Folder) -> Path:
    """Return the folder for a job's log."""
    return Path(job.log_directory).expanduser().resolve() if job.log_directory else folder.slurm


def _job_options(job: Job, role: queue.Role, folder: Folder) -> dict[str, Any]:
    """Return SLURMJob's arguments."""
    options = job.model_dump(exclude={"jobs", "host", "replacements", "log_directory"})
    options = {
        key: list(value) if isinstance(value, tuple) else value for key, value in options.items()
    }
    return options | {
        "job_name": queue.job_name(job.job_name, role, folder),
        "python": shlex.quote(job.python or sys.executable),
    }


def worker_script(
    profile: Profile,
    folder: Folder,
    address: str = "tls://SCHEDULER:PORT",
    keys: Path = Path("KEYS"),
) -> str:
    """Return the script of one worker job."""
    workers = profile.workers
    options = _job_options(workers, "worker", folder)
    extra = ["--tls-ca-file", keys / "cert.pem", "--tls-cert", keys / "cert.pem"]
    extra += ["--tls-key", keys / "key.pem", "--preload", NO_PAGES]
    extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options["worker_extra_args"] += [shlex.quote(str(argument)) for argument in extra]
    if not workers.interface and not _OWN_ADDRESS.search(" ".join(workers.worker_extra_args)):
        scheduler = address.partition("://")[2].rpartition(":")[0].strip("[]")
        find = f"{options['python']} -c {shlex.quote(_TOWARD)} {shlex.quote(scheduler)}"
        options["worker_extra_args"] += ["--host", f'"$({find})"']
    options["job_script_prologue"] += [
        f"export {k}={shlex.quote(v)}" for k, v in _ENVIRONMENT.items()
    ]
    options["processes"] = workers.processes or workers.cores
    if workers.local_directory is not None:
        options["local_directory"] = with_variables(workers.local_directory)
    with jobqueue() as slurm:
        job = slurm.SLURMJob(address, name='"$SLURM_JOB_ID"', protocol="tls://", **options)
        return str(job.job_script())


def with_variables(text: str) -> str:
    """Quote text for the shell, but for variables: $NAME, ${NAME} and ${NAME:-/some/path}."""
    pieces = _VARIABLE.split(text)
    return "".join(
        f'"{one}"' if at % 2 else shlex.quote(one) for at, one in enumerate(pieces) if one
    )


def driver_script(
    profile: Profile, folder: Folder, timeout: float | None = None, shards: int | None = None
) -> str:
    """Return the script of the job that drives a study, or that collects so many shards."""
    words = ["drive"] if shards is None else ["collect", f"--shards={shards}"]
    return _script(profile.driver, "driver", folder, words, None if shards else timeout)


def shard_script(profile: Profile, folder: Folder, timeout: float | None, shards: int) -> str:
    """Return the script of each job of an array."""
    job = profile.workers
    words = ["run", f'--shard="$SLURM_ARRAY_TASK_ID/{shards}"']
    return _script(
        job, "shard", folder, [*words, f"--workers={job.processes or job.cores}"], timeout
    )


def _script(
    job: Job, role: queue.Role, folder: Folder, words: list[str], timeout: float | None
) -> str:
    """Run a command on the folder's copy of the workflow."""
    options = _job_options(job, role, folder) | {"processes": 1, "interface": None}
    with jobqueue() as slurm:
        header = slurm.SLURMJob("", name="", **options).job_header
    words = [*words, shlex.quote(str(folder.path))]
    words += [] if timeout is None else [f"--timeout {float(timeout)!r}"]
    command = f"exec {options['python']} -m matchboot {' '.join(words)}"
    return "\n".join([job.shebang, header, "", *job.job_script_prologue, command, ""])


def check_workers(profile: Profile, folder: Folder) -> None:
    """Refuse a profile whose worker jobs SLURM would refuse."""
    queue.output_option(logs_of(profile.workers, folder), "worker")
    queue.check(worker_script(profile, folder), where=f"{profile.shown}, [slurm]")
