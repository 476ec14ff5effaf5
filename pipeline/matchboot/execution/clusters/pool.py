"""A Dask cluster as the driver sees it, and the kinds that need no SLURM."""

import contextlib
import logging
import pickle
import socket
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
import distributed

from matchboot.core.errors import InputError, MatchbootError, RunError, counted
from matchboot.core.version import __version__
from matchboot.execution.clusters import forkserver
from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.execution.worker.worker_requirements import WorkerRequirements, forget

NO_PAGES = "matchboot.execution.clusters.disable_http"
_NO_START = "failed to start"  # in Dask's message
_PATIENCE = 120.0  # seconds that a local cluster may be without workers
_SILENCE = 60.0  # seconds that a worker may be connected, and yet out of reach


class OutOfTime(RunError):
    """The driver stopped ahead of its walltime, after so many partitions."""

    def __init__(self, committed: int) -> None:
        super().__init__("The driver's walltime is near.")
        self.committed = committed


class WorkerPool:
    """Workers behind a client. Each is examined once, when it appears."""

    longest_task = LONGEST_TASK
    is_local = False  # then its workers have whatever the driver has
    outfit: WorkerRequirements | None = None

    def __init__(
        self, client: distributed.Client, *, patience: float | None = None, dashboard: str = ""
    ) -> None:
        self.client, self._patience, self._dashboard = client, patience, dashboard
        self._examined: set[str] = set()
        self._supplied: set[str] = set()  # with copies of files
        self._silent: dict[str, float] = {}  # since when an answer could not be fetched
        self._probes: dict[str, distributed.Future[Any]] = {}
        self._last_seen = time.monotonic()
        self._demand: distributed.Future[int] | None = None

    @property
    def dashboard(self) -> str:
        """Where to find the dashboard, in words."""
        return self._dashboard or str(self.client.dashboard_link)

    def poll_workers(self, committed: int) -> tuple[int, str]:
        """Look after the workers. Return how many tasks can run at once, and the state in words."""
        try:
            threads = self.client.nthreads()
            if not threads and (self._demand is None or self._demand.done()):
                self._demand = self.client.submit(int, pure=False)  # so an adaptive cluster grows
            answers = self._answers(threads.keys() - self._examined)
        except Exception as error:
            raise RunError(f"Lost the Dask scheduler ({error}). Run again to resume.") from error
        for address, answer in answers.items():
            _judge(address, answer)
            if self.outfit is not None and not answer[1]:
                self._ask(address, self.outfit.with_files())
                self._supplied.add(address)
            else:
                self._examined.add(address)
        slots = sum(count for address, count in threads.items() if address in self._examined)
        if slots:
            self._last_seen = time.monotonic()
        elif self._patience is not None and time.monotonic() - self._last_seen > self._patience:
            raise RunError(f"No worker for {self._patience:.0f} s. Run again to resume.")
        return slots, counted(len(threads), "worker") if slots else "waiting for workers"

    def take_back(self) -> None:
        """Have the workers remove their copies of the user's files."""
        with contextlib.suppress(Exception):  # a worker that has left removed its own
            if self.outfit is not None and (self._supplied or self.outfit.r_files):
                # Any worker may have made copies of the R code, without being sent a file.
                there = [*(self._supplied | self._examined) & self.client.nthreads().keys()]
                self.client.run(forget, self.outfit.run, workers=there, on_error="ignore")

    def _ask(self, address: str, outfit: WorkerRequirements | None) -> None:
        probe = _probe(outfit and pickle.dumps(outfit))
        with warnings.catch_warnings(action="ignore"):  # of a large task
            self._probes[address] = self.client.submit(
                probe, workers=[address], pure=False, priority=1
            )

    def _answers(self, new: set[str]) -> dict[str, Any]:
        """Ask the new workers, and return the answers so far. A silent one holds up nothing."""
        probes = self._probes
        for address in probes.keys() - new:
            probes.pop(address).release()
        for address in new - probes.keys():
            self._ask(address, self.outfit)
        if probes and not self._examined:  # there is nothing else to do yet
            deadline = time.monotonic() + 0.4
            while time.monotonic() < deadline and not all(one.done() for one in probes.values()):
                time.sleep(0.002)
        answers = {}
        for address in [address for address, probe in probes.items() if probe.done()]:
            try:
                answers[address] = probes.pop(address).result(timeout=5)
            except (OSError, CancelledError, distributed.KilledWorker):  # it may be on its way out
                if time.monotonic() - self._silent.setdefault(address, time.monotonic()) > _SILENCE:
                    answers[address] = None
            except Exception as error:
                answers[address] = error
        return answers


def _probe(outfit: bytes | None) -> Callable[[], tuple[str | None, bool]]:
    """Return a nested function, which travels by value to a worker that may lack matchboot.

    It gives the worker's version, and whether it has the outfit.
    """
    ours = __version__

    def probe() -> tuple[str | None, bool]:
        import importlib
        import pickle

        try:
            version = importlib.import_module("matchboot").__version__
        except ImportError:
            return None, False
        return version, version == ours and (not outfit or pickle.loads(outfit)())

    return probe


def _judge(address: str, answer: Any) -> None:
    if answer is None:
        raise RunError(
            f"The worker at {address} has connected, but the scheduler cannot reach it there. Make "
            "it listen on a network that both share: in a SLURM profile, with interface."
        )
    if isinstance(answer, MatchbootError):
        raise RunError(f"The worker at {address} cannot run this study. {answer}")
    if isinstance(answer, BaseException):
        raise RunError(f"The worker at {address} cannot run matchboot: {answer!r}")
    if (version := answer[0]) != __version__:
        raise RunError(
            f"The worker at {address} has "
            f"{f'matchboot version {version}' if version else 'no matchboot'}, and the driver has "
            f"{__version__}. Install the same version for both."
        )


def own_dashboard(cluster: Any) -> str:
    """Say how to reach our own scheduler's dashboard. Dask's link names the wrong host."""
    port = cluster.scheduler.http_server.port
    return (
        f"http://127.0.0.1:{port}/status\nFrom another machine, first run: "
        f"ssh -N -L {port}:127.0.0.1:{port} {socket.gethostname()}"
    )


def scheduler_options(*, dashboard: bool) -> dict[str, Any]:
    """Return the options of a scheduler that serves no page, or its dashboard on loopback."""
    if dashboard:
        return {"dashboard": True, "dashboard_address": "127.0.0.1:0"}
    return {"dashboard": False, "dashboard_address": "127.0.0.1:0", "preload": [NO_PAGES]}


@contextlib.contextmanager
def dask_settings(*, allowed_failures: int, dashboard: bool) -> Iterator[None]:
    """Configure Dask for a cluster of our own, and keep its log of routine events out of ours."""
    settings: dict[str, Any] = {
        "distributed.scheduler.allowed-failures": allowed_failures,
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.tick.limit": "1h",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.nanny.pre-spawn-environ": forkserver.WORKER_ENVIRONMENT,
        "logging.distributed": "critical",
    }
    if not dashboard:
        settings["distributed.scheduler.http.routes"] = []
        # Only the dashboard shows these readings, which the driver takes for each local worker.
        settings["distributed.admin.system-monitor.interval"] = "30s"
    logging.getLogger("asyncio").addFilter(_is_news)  # for good: this comes at any later time
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with dask.config.set(settings):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _is_news(record: logging.LogRecord) -> bool:
    """Drop the tracebacks that Dask leaves behind when a wait, or a start, is cut short."""
    error = record.exc_info and record.exc_info[1]
    return not (isinstance(error, distributed.client.AllExit) or _NO_START in str(error))


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    try:
        with forkserver.interrupts_held(), dask.config.set(forkserver.settings):
            yield
    except RuntimeError as error:
        if _NO_START not in str(error):
            raise
        raise RunError(
            f"A worker ended as it started ({error.__cause__ or error}). If memory ran out, use "
            "fewer --workers. Run again to resume."
        ) from None


@contextlib.contextmanager
def local_pool(workers: int, *, dashboard: bool) -> Iterator[WorkerPool]:
    """Start single-threaded worker processes on 127.0.0.1, with TLS keys that only they have."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_settings(allowed_failures=5, dashboard=dashboard))
        stack.enter_context(_main_hidden())
        with _starting():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                protocol="tls://",
                security=distributed.Security.temporary(),
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs=scheduler_options(dashboard=dashboard),
                silence_logs=logging.CRITICAL,
                memory_limit=0,
                preload=[NO_PAGES],
            )
            stack.callback(close_quietly, cluster)
            client = distributed.Client(cluster, set_as_default=False)
            stack.callback(close_quietly, client)
        pool = WorkerPool(client, patience=_PATIENCE, dashboard=own_dashboard(cluster))
        pool.is_local = True
        yield pool


@contextlib.contextmanager
def remote_pool(address: str) -> Iterator[WorkerPool]:
    """Connect to a scheduler that someone else runs. TLS comes from Dask's own configuration."""
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise RunError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield WorkerPool(client)
    finally:
        close_quietly(client)


def check_address(address: str) -> None:
    """Refuse an address that lacks its protocol, host or port."""
    protocol, _, place = address.partition("://")
    host, _, port = place.rpartition(":")
    if protocol not in ("tcp", "tls") or not host or not port.isdigit():
        raise InputError(
            f"--scheduler {address!r} is not an address. Write tls://HOST:PORT or tcp://HOST:PORT."
        )


def close_quietly(thing: Any) -> None:
    """Close a cluster or client. Trouble here must not hide why the run ended."""
    with contextlib.suppress(Exception):
        thing.close(timeout=20)


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep workers from running the user's script again, so that it needs no ``__main__`` guard."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {key: main[key] for key in ("__file__", "__spec__") if key in main}
    main.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        main.update(saved)
