"""What matchboot needs of Dask's ``distributed`` that is not in its documented interface."""

import asyncio
from typing import Any

import distributed

_FAILED_START = "failed to start"  # Dask raises a plain RuntimeError with these words
# A process that is still starting is checked this often for its HTTP server.
_SECONDS_BETWEEN_LOOKS = 0.02


def current_task_is_cancelled() -> bool:
    """Say whether the client has let go of the task that this thread runs.

    Dask marks such a task as cancelled, but leaves it running. Outside a worker this is False.
    """
    try:
        worker = distributed.get_worker()
        task = worker.state.tasks[worker.get_current_task()]
    except ValueError:
        return False
    return task.state == "cancelled"


def close_http_port(server: Any) -> None:
    """Stop the HTTP server of a scheduler or worker, as soon as it has one.

    Call this on the event loop of the scheduler or worker, while that is starting.
    """
    if hasattr(server, "http_server"):
        server.http_server.stop()
    elif server.status.name in ("init", "starting"):
        asyncio.get_running_loop().call_later(_SECONDS_BETWEEN_LOOKS, close_http_port, server)


def dashboard_port(cluster: Any) -> int:
    """Return the HTTP port of a cluster whose scheduler runs in this process."""
    return int(cluster.scheduler.http_server.port)


def worker_names(cluster: Any) -> list[str]:
    """Return the names of the workers of a cluster whose scheduler runs in this process."""
    workers = list(cluster.scheduler.workers.values())  # a copy, since another thread changes them
    return [str(worker.name) for worker in workers]


def is_failed_start(error: BaseException | None) -> bool:
    """Say whether this is Dask's error for a worker or scheduler that could not start."""
    return _FAILED_START in str(error)


def is_abandoned_wait(error: BaseException | None) -> bool:
    """Say whether this is the exception with which Dask cuts short a wait for several futures."""
    return isinstance(error, distributed.client.AllExit)
