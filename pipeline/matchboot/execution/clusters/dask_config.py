"""The settings of a Dask cluster that matchboot starts itself, on this machine or on SLURM."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from typing import Any

import dask

from matchboot.compat.dask_internals import dashboard_port, is_abandoned_wait, is_failed_start
from matchboot.execution.clusters.forkserver import WORKER_ENVIRONMENT

DISABLE_HTTP = "matchboot.execution.clusters.disable_http"
"""The preload that closes the HTTP port of a scheduler or worker."""

ANY_LOOPBACK_PORT = "127.0.0.1:0"

_CLOSING_TIMEOUT = 20  # seconds
_NOISY_LOGGERS = ("distributed", "tornado", "asyncio")


def dashboard_directions(cluster: Any) -> str:
    """Say how to reach the dashboard of a scheduler in this process.

    Dask's own link names the wrong host, since the dashboard listens only on loopback.
    """
    port = dashboard_port(cluster)
    return (
        f"http://127.0.0.1:{port}/status\nFrom another machine, first run: "
        f"ssh -N -L {port}:127.0.0.1:{port} {socket.gethostname()}"
    )


def scheduler_options(*, dashboard: bool) -> dict[str, Any]:
    """Return the options of a scheduler that serves its dashboard on loopback, or else no page."""
    options: dict[str, Any] = {"dashboard": bool(dashboard), "dashboard_address": ANY_LOOPBACK_PORT}
    if not dashboard:
        options["preload"] = [DISABLE_HTTP]
    return options


@contextlib.contextmanager
def dask_settings(*, allowed_failures: int, dashboard: bool) -> Iterator[None]:
    """Configure Dask within the block, and keep its routine events out of the user's log.

    Dask gives up on a task once more than ``allowed_failures`` workers have died running it.
    """
    settings: dict[str, Any] = {
        "distributed.scheduler.allowed-failures": allowed_failures,
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.tick.limit": "1h",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
        "logging.distributed": "critical",
    }
    if not dashboard:
        settings["distributed.scheduler.http.routes"] = []
        # Only the dashboard shows these readings, which the driver takes for each local worker.
        settings["distributed.admin.system-monitor.interval"] = "30s"

    # This filter is never removed, because the tracebacks may come at any later time.
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    with _only_critical_logs(), dask.config.set(settings):
        yield


@contextlib.contextmanager
def _only_critical_logs() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in _NOISY_LOGGERS]
    levels_before = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        yield
    finally:
        for logger, level in zip(loggers, levels_before, strict=True):
            logger.setLevel(level)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the tracebacks that Dask leaves behind when a wait, or a start, is cut short."""
    if not record.exc_info:
        return True
    _type, error, _traceback = record.exc_info
    return not (is_abandoned_wait(error) or is_failed_start(error))


def close_quietly(cluster_or_client: Any) -> None:
    """Close a cluster or client. Trouble here must not hide why the run ended."""
    with contextlib.suppress(Exception):
        cluster_or_client.close(timeout=_CLOSING_TIMEOUT)
