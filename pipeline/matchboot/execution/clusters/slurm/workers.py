"""Workers as SLURM jobs, behind a scheduler that takes only TLS.

dask-jobqueue provides the scheduler and writes the job script. The jobs are submitted and watched
by a ``JobMonitor``, because its own scaling hides sbatch's errors and misses jobs that die.
"""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import distributed

from matchboot.core.errors import InputError
from matchboot.execution.clusters.pool import (
    OutOfTime,
    WorkerPool,
    close_quietly,
    dask_settings,
    own_dashboard,
    scheduler_options,
)
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.address import own_address
from matchboot.execution.clusters.slurm.commands import SlurmError
from matchboot.execution.clusters.slurm.job_monitor import JobMonitor
from matchboot.execution.clusters.slurm.jobqueue import jobqueue
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.scripts import worker_script
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.store.folder import Folder
from matchboot.store.writer import Writer

_CLOSING_PATIENCE = 60.0


class SlurmPool(WorkerPool):
    """The workers of the jobs that a keeper keeps alive."""

    def __init__(
        self, cluster: Any, client: distributed.Client, keeper: JobMonitor, walltime: float
    ) -> None:
        super().__init__(client, dashboard=own_dashboard(cluster))
        self._cluster, self._keeper = cluster, keeper
        self.longest_task = min(LONGEST_TASK, walltime / 20)

    def poll_workers(self, committed: int) -> tuple[int, str]:
        slots, state = super().poll_workers(committed)
        workers = list(self._cluster.scheduler.workers.values())
        present = frozenset(str(worker.name).partition("-")[0] for worker in workers)
        return slots, state + self._keeper.update(present, committed)


@contextlib.contextmanager
def slurm_pool(
    profile: Profile, writer: Writer, progress: Progress, *, dashboard: bool
) -> Iterator[WorkerPool]:
    """Start a scheduler with TLS keys of its own, and leave no job or key behind."""
    folder = writer.folder
    workers, place = profile.workers, _place(profile, folder)
    folder.make(folder.slurm)
    keys = folder.work / f"keys-{uuid.uuid4().hex[:8]}"  # a new name, which no node has cached
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_settings(allowed_failures=30, dashboard=dashboard))
        security = stack.enter_context(_keys(keys))
        try:
            with jobqueue() as slurm:
                cluster = slurm.SLURMCluster(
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
        address = cluster.scheduler_address
        script = worker_script(profile, folder, address, keys)
        keeper = JobMonitor(script, address, profile, writer, progress)
        stack.push(lambda _, error, __: _cancel_workers(keeper, folder, progress, error))
        keeper.start()
        stack.callback(keeper.stop)
        yield SlurmPool(cluster, client, keeper, workers.seconds)


def _place(profile: Profile, folder: Folder) -> dict[str, str]:
    workers = profile.workers
    if workers.interface:
        return {"interface": workers.interface}
    nodes = queue.on_cluster(",".join(queue.clusters_of(worker_script(profile, folder))))
    nodes += [f"--partition={workers.queue}"] if workers.queue else ["--all"]
    return {"host": workers.host or own_address(nodes)}


def _cancel_workers(
    keeper: JobMonitor, folder: Folder, progress: Progress, cause: BaseException | None
) -> None:
    """Trouble here must not hide why the run ended, nor keep a driver from queuing the next."""
    wait, patience = (0, 0.0) if isinstance(cause, OutOfTime) else (15, _CLOSING_PATIENCE)
    try:
        queue.cancel(folder, "worker", wait=wait, patience=patience, choose=keeper.ours)
    except SlurmError as error:
        progress.note(
            f"The worker jobs could not be cancelled. {error}\nRunning ones now leave by "
            "themselves. `matchboot cancel`, or the next run, clears pending ones."
        )


@contextlib.contextmanager
def _keys(place: Path) -> Iterator[distributed.Security]:
    for left in place.parent.glob("keys*"):  # a killed run's
        shutil.rmtree(left, ignore_errors=True)
    place.mkdir(mode=0o700)
    try:
        made = distributed.Security.temporary()
        for name, text in (("cert.pem", made.tls_worker_cert), ("key.pem", made.tls_worker_key)):
            descriptor = os.open(place / name, os.O_WRONLY | os.O_CREAT, 0o600)
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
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
