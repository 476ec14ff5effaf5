"""A Dask cluster as the driver sees it, and the two kinds that need no SLURM: local and remote.

The *driver* is the process that runs the study, and a *pool* is the workers to which it hands
tasks. ``driver/dispatch.py`` says how it commits the partitions that they write.
"""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import dask
import distributed

from matchboot.compat.dask_internals import is_failed_start
from matchboot.core.errors import InputError, RunError, counted
from matchboot.execution.clusters import forkserver
from matchboot.execution.clusters.dask_config import (
    ANY_LOOPBACK_PORT,
    DISABLE_HTTP,
    close_quietly,
    dashboard_directions,
    dask_settings,
    scheduler_options,
)
from matchboot.execution.clusters.worker_checks import WorkerChecks
from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.execution.worker.worker_requirements import WorkerRequirements

_LOCAL_PATIENCE = 120.0  # seconds that a local cluster may be without workers
_LOCAL_ALLOWED_FAILURES = 5  # workers that may die running one task
_CONNECT_TIMEOUT = 10  # seconds to reach someone else's scheduler


class OutOfTime(RunError):
    """The driver stopped before its SLURM job's time limit. ``committed`` counts its partitions."""

    def __init__(self, committed: int) -> None:
        super().__init__("The driver's walltime is near.")
        self.committed = committed


class WorkerPool:
    """The workers behind a Dask client. Each is checked once, when it appears.

    The run ends if there is no worker for ``patience`` seconds; with None it waits for ever.
    ``longest_task`` bounds the seconds that a task is meant to take.
    A pool ``is_local`` if its workers run on this machine, and so have whatever the driver has.
    """

    def __init__(
        self,
        client: distributed.Client,
        *,
        patience: float | None = None,
        dashboard: str = "",
        is_local: bool = False,
        longest_task: float = LONGEST_TASK,
    ) -> None:
        self.client = client
        self.is_local = is_local
        self.longest_task = longest_task  # seconds
        self._patience = patience
        self._dashboard = dashboard
        self._checks = WorkerChecks(client)
        self._had_workers_at = time.monotonic()
        self._wake_up_task: distributed.Future[int] | None = None

    @property
    def dashboard(self) -> str:
        """Where to find the dashboard, in words."""
        return self._dashboard or str(self.client.dashboard_link)

    def require(self, requirements: WorkerRequirements) -> None:
        """Have each worker show that it meets the requirements, before it counts as ready."""
        self._checks.requirements = requirements

    def remove_copies(self) -> None:
        """Have the workers remove their copies of the user's files."""
        self._checks.remove_copies()

    def poll_workers(self, committed: int) -> tuple[int, str]:
        """Check any new workers. Return how many tasks can run at once, and the state in words.

        ``committed`` counts the partitions so far. Only a pool on SLURM has a use for it.
        """
        try:
            threads = self.client.nthreads()  # by the worker's address
            if not threads:
                self._ask_for_workers()
            answers = self._checks.gather_answers(threads)
        except Exception as error:
            raise RunError(f"Lost the Dask scheduler ({error}). Run again to resume.") from error
        for address, answer in answers.items():
            self._checks.act_on(address, answer)

        slots = sum(count for address, count in threads.items() if address in self._checks.ready)
        if slots:
            self._had_workers_at = time.monotonic()
            return slots, counted(len(threads), "worker")
        if self._patience is not None and time.monotonic() - self._had_workers_at > self._patience:
            raise RunError(f"No worker for {self._patience:.0f} s. Run again to resume.")
        return 0, "waiting for workers"

    def _ask_for_workers(self) -> None:
        """Keep a trivial task pending, since an adaptive cluster grows only when it has work."""
        if self._wake_up_task is None or self._wake_up_task.done():
            self._wake_up_task = self.client.submit(int, pure=False)


@contextlib.contextmanager
def local_pool(workers: int, *, dashboard: bool) -> Iterator[WorkerPool]:
    """Start single-threaded worker processes on 127.0.0.1, with TLS keys that only they have."""
    with contextlib.ExitStack() as stack:
        settings = dask_settings(allowed_failures=_LOCAL_ALLOWED_FAILURES, dashboard=dashboard)
        stack.enter_context(settings)
        stack.enter_context(_main_script_hidden())
        with _starting_workers():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                protocol="tls://",
                security=distributed.Security.temporary(),
                dashboard_address=ANY_LOOPBACK_PORT,
                worker_dashboard_address=ANY_LOOPBACK_PORT,
                scheduler_kwargs=scheduler_options(dashboard=dashboard),
                silence_logs=logging.CRITICAL,
                memory_limit=0,  # no limit
                preload=[DISABLE_HTTP],
            )
            stack.callback(close_quietly, cluster)
            client = distributed.Client(cluster, set_as_default=False)
            stack.callback(close_quietly, client)
        yield WorkerPool(
            client, patience=_LOCAL_PATIENCE, dashboard=dashboard_directions(cluster), is_local=True
        )


@contextlib.contextmanager
def _starting_workers() -> Iterator[None]:
    """Start workers from the fork server if that runs, and explain a start that fails."""
    try:
        with forkserver.interrupts_blocked(), dask.config.set(forkserver.dask_overrides):
            yield
    except RuntimeError as error:
        if not is_failed_start(error):
            raise
        raise RunError(
            f"A worker ended as it started ({error.__cause__ or error}). If memory ran out, use "
            "fewer --workers. Run again to resume."
        ) from None


@contextlib.contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep workers from running the user's script again, so that it needs no ``__main__`` guard."""
    namespace = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {}
    for name in ("__file__", "__spec__"):
        if name in namespace:
            saved[name] = namespace[name]
            namespace[name] = None
    try:
        yield
    finally:
        namespace.update(saved)


@contextlib.contextmanager
def remote_pool(address: str) -> Iterator[WorkerPool]:
    """Connect to a scheduler that someone else runs. TLS comes from Dask's own configuration."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise RunError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield WorkerPool(client)
    finally:
        close_quietly(client)


def check_address(address: str) -> None:
    """Refuse a scheduler's address that lacks its protocol, host or port."""
    protocol, _, host_and_port = address.partition("://")
    host, _, port = host_and_port.rpartition(":")
    if protocol not in ("tcp", "tls") or not host or not port.isdigit():
        raise InputError(
            f"--scheduler {address!r} is not an address. Write tls://HOST:PORT or tcp://HOST:PORT."
        )
