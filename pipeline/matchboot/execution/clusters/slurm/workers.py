"""Workers as SLURM jobs, behind a scheduler that takes only TLS.

dask-jobqueue provides the scheduler and writes the job script. But matchboot submits and watches
the jobs itself, in a ``JobMonitor``, because dask-jobqueue's scaling hides sbatch's errors and
misses jobs that die.
"""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import distributed

from matchboot.compat.dask_internals import worker_names
from matchboot.compat.jobqueue_internals import slurm_module
from matchboot.core.errors import InputError
from matchboot.execution.clusters.dask_config import (
    close_quietly,
    dashboard_directions,
    dask_settings,
    scheduler_options,
)
from matchboot.execution.clusters.pool import OutOfTime, WorkerPool
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.address import reachable_address
from matchboot.execution.clusters.slurm.cluster_names import clusters_of, on_cluster
from matchboot.execution.clusters.slurm.commands import SlurmError
from matchboot.execution.clusters.slurm.job_monitor import JobMonitor
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.scripts import worker_script
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.store.folder import Folder
from matchboot.store.writer import Writer

_ALLOWED_FAILURES = 30  # workers that may die running one task; on a cluster, jobs often end
# A task is meant to take at most 1/20 of the walltime, so that a job which meets it loses little.
_TASKS_PER_WALLTIME = 20
_CANCEL_WAIT = 15  # seconds for the cancelled jobs to leave the queue
_CANCEL_PATIENCE = 60.0  # seconds that SLURM may keep failing to cancel them


class SlurmPool(WorkerPool):
    """The workers of the jobs that a ``JobMonitor`` keeps alive."""

    def __init__(
        self, cluster: Any, client: distributed.Client, monitor: JobMonitor, walltime: float
    ) -> None:
        super().__init__(
            client,
            dashboard=dashboard_directions(cluster),
            longest_task=min(LONGEST_TASK, walltime / _TASKS_PER_WALLTIME),
        )
        self._cluster = cluster
        self._monitor = monitor

    def poll_workers(self, committed: int) -> tuple[int, str]:
        slots, workers_state = super().poll_workers(committed)
        connected_jobs = frozenset(_job_id_in(name) for name in worker_names(self._cluster))
        queue_state = self._monitor.update(connected_jobs, committed)
        return slots, workers_state + queue_state


def _job_id_in(worker_name: str) -> str:
    """A worker is named JOB, or JOB-NUMBER if its job has several."""
    job_id, _, _number = worker_name.partition("-")
    return job_id


@contextlib.contextmanager
def slurm_pool(
    profile: Profile, writer: Writer, progress: Progress, *, dashboard: bool
) -> Iterator[WorkerPool]:
    """Start a scheduler with new TLS keys, and its worker jobs. No job or key is left behind."""
    folder = writer.folder
    listen_option = _listen_option(profile, folder)
    folder.make(folder.slurm)
    # A shared file system caches names, so each run's keys get a name that no node has seen.
    keys = folder.work / f"keys-{uuid.uuid4().hex[:8]}"

    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_settings(allowed_failures=_ALLOWED_FAILURES, dashboard=dashboard))
        security = stack.enter_context(_temporary_keys(keys))
        cluster = _start_scheduler(profile, security, listen_option, dashboard=dashboard)
        stack.callback(close_quietly, cluster)
        client = distributed.Client(cluster, security=security, set_as_default=False)
        stack.callback(close_quietly, client)

        address = cluster.scheduler_address
        script = worker_script(profile, folder, address, keys)
        monitor = JobMonitor(script, address, profile, writer, progress)
        # On leaving, the monitor is stopped first, so that it submits no job after the cancelling.
        stack.push(lambda _type, error, _trace: _cancel_workers(monitor, folder, progress, error))
        monitor.start()
        stack.callback(monitor.stop)
        yield SlurmPool(cluster, client, monitor, profile.workers.walltime_seconds)


def _listen_option(profile: Profile, folder: Folder) -> dict[str, str]:
    """Return the one option of the scheduler that says where it listens: interface or host."""
    workers = profile.workers
    if workers.interface:
        return {"interface": workers.interface}
    if workers.host:
        return {"host": workers.host}
    clusters = clusters_of(worker_script(profile, folder))
    sinfo_options = on_cluster(",".join(clusters))
    if workers.queue:
        sinfo_options.append(f"--partition={workers.queue}")
    else:
        sinfo_options.append("--all")
    return {"host": reachable_address(sinfo_options)}


def _start_scheduler(
    profile: Profile,
    security: distributed.Security,
    listen_option: dict[str, str],
    *,
    dashboard: bool,
) -> Any:
    """Return a ``SLURMCluster`` that has no jobs, and is used only for its scheduler."""
    try:
        with slurm_module() as slurm:
            return slurm.SLURMCluster(
                cores=profile.workers.cores,
                memory=profile.workers.memory,
                protocol="tls://",
                security=security,
                silence_logs="critical",
                scheduler_options=scheduler_options(dashboard=dashboard) | listen_option,
            )
    except (OSError, ValueError, RuntimeError) as error:
        (host_or_interface,) = listen_option.values()
        raise InputError(
            f"{profile.path}, [slurm]: the scheduler cannot listen on {host_or_interface}: "
            f"{error}. Set host or interface to one that this machine has."
        ) from None


def _cancel_workers(
    monitor: JobMonitor, folder: Folder, progress: Progress, cause: BaseException | None
) -> None:
    """Cancel the run's worker jobs. ``cause`` is the exception that ends the run, if there is one.

    A failure to cancel is only noted, so that it cannot hide why the run ended.
    """
    wait = _CANCEL_WAIT
    patience = _CANCEL_PATIENCE
    if isinstance(cause, OutOfTime):  # the driver needs its last seconds to queue the next driver
        wait = 0
        patience = 0.0
    try:
        queue.cancel(folder, "worker", wait=wait, patience=patience, choose=monitor.cancellable)
    except SlurmError as error:
        progress.note(
            f"The worker jobs could not be cancelled. {error}\nRunning ones now leave by "
            "themselves. `matchboot cancel`, or the next run, clears pending ones."
        )


@contextlib.contextmanager
def _temporary_keys(keys: Path) -> Iterator[distributed.Security]:
    """Write a new TLS certificate and key into a private folder, which is removed afterwards."""
    for leftover in keys.parent.glob("keys*"):  # from a run that was killed
        shutil.rmtree(leftover, ignore_errors=True)
    keys.mkdir(mode=0o700)
    try:
        certificate = keys / "cert.pem"
        key = keys / "key.pem"
        generated = distributed.Security.temporary()
        _write_private(certificate, generated.tls_worker_cert)
        _write_private(key, generated.tls_worker_key)
        yield distributed.Security(
            require_encryption=True,
            tls_ca_file=str(certificate),
            tls_client_cert=str(certificate),
            tls_client_key=str(key),
            tls_scheduler_cert=str(certificate),
            tls_scheduler_key=str(key),
            tls_worker_cert=str(certificate),
            tls_worker_key=str(key),
        )
    finally:
        shutil.rmtree(keys, ignore_errors=True)


def _write_private(path: Path, text: str) -> None:
    """Write a file that only its owner can read, from the moment that it exists."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
