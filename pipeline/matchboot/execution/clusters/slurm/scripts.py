"""The text of the job scripts.

dask-jobqueue writes the whole of a worker's script, and the ``#SBATCH`` lines of the others. It
quotes nothing, so every value is quoted for the shell here. ``admission.py`` defines the other
jobs: drivers, shards and the collector. A ``timeout`` is the user's ``--timeout``, in seconds.
"""

import re
import shlex
import sys
from pathlib import Path
from typing import Any

from matchboot.compat.jobqueue_internals import job_header, worker_job_script
from matchboot.execution.clusters.dask_config import ANY_LOOPBACK_PORT, DISABLE_HTTP
from matchboot.execution.clusters.forkserver import WORKER_ENVIRONMENT
from matchboot.execution.clusters.slurm import queue, sbatch
from matchboot.execution.clusters.slurm.profile import JobSettings, Profile, WorkerSettings
from matchboot.store.folder import Folder

_ENVIRONMENT = WORKER_ENVIRONMENT | {
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",  # a paused worker would wait for ever
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_NOT_FOR_JOBQUEUE = {"jobs", "host", "replacements", "log_directory"}  # matchboot applies these
_ADDRESS_OPTION = re.compile(r"--(host|interface|listen-address|contact-address)\b")

# This program prints the address through which its node reaches the host in its argument. It sends
# nothing there, so any port would do in place of 9.
_PRINT_ADDRESS_TOWARD = (
    "import socket, sys; found = socket.getaddrinfo(sys.argv[1], 9)[0]; "
    "route = socket.socket(found[0], socket.SOCK_DGRAM); route.connect(found[4]); "
    "print(route.getsockname()[0])"
)
_SHELL_VARIABLE = re.compile(
    r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*(?::?-(?:[\w./-]|\$[A-Za-z_]\w*)*)?\})"
)


def log_folder(job: JobSettings, folder: Folder) -> Path:
    """Return where the logs of such jobs go."""
    if job.log_directory:
        return Path(job.log_directory).expanduser().resolve()
    return folder.slurm


def worker_script(
    profile: Profile,
    folder: Folder,
    address: str = "tls://SCHEDULER:PORT",
    keys: Path = Path("KEYS"),
) -> str:
    """Return the script of one worker job, given the scheduler and the folder of its TLS keys.

    The defaults are placeholders, for a script that is only shown or tested.
    """
    workers = profile.workers
    options = _jobqueue_options(workers, "worker", folder)
    options["processes"] = workers.workers_per_job
    options["worker_extra_args"] += _security_arguments(keys)
    options["worker_extra_args"] += _host_arguments(workers, address)
    for name, value in _ENVIRONMENT.items():
        options["job_script_prologue"].append(f"export {name}={shlex.quote(value)}")
    if workers.local_directory is not None:
        options["local_directory"] = _quote_except_variables(workers.local_directory)
    # Workers are named after their job, which tells the driver what jobs have connected.
    return worker_job_script(address, '"$SLURM_JOB_ID"', options)


def _security_arguments(keys: Path) -> list[str]:
    """Return the arguments that make a worker use TLS and serve no web page."""
    certificate = str(keys / "cert.pem")
    arguments = ["--tls-ca-file", certificate, "--tls-cert", certificate]
    arguments += ["--tls-key", str(keys / "key.pem")]
    arguments += ["--preload", DISABLE_HTTP]
    arguments += ["--no-dashboard", "--dashboard-address", ANY_LOOPBACK_PORT]
    return [shlex.quote(argument) for argument in arguments]


def _host_arguments(workers: WorkerSettings, scheduler_address: str) -> list[str]:
    """Make a worker listen at the address through which it reaches the scheduler.

    Dask would take the address toward the internet, or else that of the host's name, which may be
    loopback. Nothing is returned if the profile says where to listen.
    """
    if workers.interface or _ADDRESS_OPTION.search(" ".join(workers.worker_extra_args)):
        return []
    _protocol, _, host_and_port = scheduler_address.partition("://")
    host, _, _port = host_and_port.rpartition(":")
    host = host.strip("[]")  # which surround an IPv6 address
    command = f"{_python(workers)} -c {shlex.quote(_PRINT_ADDRESS_TOWARD)} {shlex.quote(host)}"
    return ["--host", f'"$({command})"']


def _quote_except_variables(text: str) -> str:
    """Quote text for the shell, but let it expand $NAME, ${NAME} and ${NAME:-/some/path}."""
    quoted = ""
    for index, piece in enumerate(_SHELL_VARIABLE.split(text)):
        is_variable = index % 2 == 1  # the split alternates between plain text and variables
        if is_variable:
            quoted += f'"{piece}"'
        elif piece:
            quoted += shlex.quote(piece)
    return quoted


def driver_script(profile: Profile, folder: Folder, timeout: float | None = None) -> str:
    """Return the script of the job that drives a study, and submits workers of its own."""
    return _matchboot_script(profile.driver, "driver", folder, "drive", timeout)


def shard_script(
    profile: Profile, folder: Folder, n_shards: int, timeout: float | None = None
) -> str:
    """Return the script of each job in an array of shards."""
    workers = profile.workers
    command = f'run --shard="$SLURM_ARRAY_TASK_ID/{n_shards}" --workers={workers.workers_per_job}'
    return _matchboot_script(workers, "shard", folder, command, timeout)


def collector_script(profile: Profile, folder: Folder, n_shards: int) -> str:
    """Return the script of the job that summarises the rows of an array of shards."""
    command = f"collect --shards={n_shards}"
    return _matchboot_script(profile.driver, "driver", folder, command, timeout=None)


def _matchboot_script(
    job: JobSettings, role: queue.Role, folder: Folder, command: str, timeout: float | None
) -> str:
    """Return a script that runs a matchboot command on the folder's copy of the workflow."""
    header = job_header(_jobqueue_options(job, role, folder) | {"processes": 1, "interface": None})
    last_line = f"exec {_python(job)} -m matchboot {command} {shlex.quote(str(folder.path))}"
    if timeout is not None:
        last_line += f" --timeout {float(timeout)!r}"
    return "\n".join([job.shebang, header, "", *job.job_script_prologue, last_line, ""])


def _jobqueue_options(job: JobSettings, role: queue.Role, folder: Folder) -> dict[str, Any]:
    """Return the arguments of dask-jobqueue's ``SLURMJob``."""
    options = {}
    for name, value in job.model_dump(exclude=_NOT_FOR_JOBQUEUE).items():
        options[name] = list(value) if isinstance(value, tuple) else value
    options["job_name"] = queue.job_name(job.job_name, role, folder)
    options["python"] = _python(job)
    return options


def _python(job: JobSettings) -> str:
    return shlex.quote(job.python or sys.executable)


def check_workers(profile: Profile, folder: Folder) -> None:
    """Refuse a profile whose worker jobs SLURM would refuse."""
    sbatch.check_log_folder(log_folder(profile.workers, folder))
    sbatch.check_script(worker_script(profile, folder), where=f"{profile.path}, [slurm]")
