"""Importing what local workers need, once for all and while the driver imports and plans.

A command starts a fork server first of all, and its workers are then copies of that. From Python
they start afresh, since a server would outlive the run, and keep the environment of its start.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from multiprocessing import forkserver, resource_tracker, util
from typing import Any, cast

from matchboot.core.threads import ONE_BLAS_THREAD

WORKER_ENVIRONMENT = {
    **ONE_BLAS_THREAD,
    # Dask's default hands each freed buffer back to the system, to be faulted in again at once.
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
}
settings: dict[str, str] = {}
"""Dask's, for as long as the server runs."""


@contextlib.contextmanager
def head_start() -> Iterator[None]:
    """Run the server meanwhile. Only on Linux is it safe to fork after these imports."""
    before = dict(os.environ)
    with interrupts_held(), contextlib.suppress(OSError):  # as when its socket's path is too long
        if sys.platform == "linux":
            cast(Any, util).abstract_sockets_supported = False  # other users could reach one
            os.environ.update(WORKER_ENVIRONMENT)
            forkserver.set_forkserver_preload(["matchboot.execution.clusters.forkserver_preload"])
            forkserver.ensure_running()
            settings["distributed.worker.multiprocessing-method"] = "forkserver"
    for name in WORKER_ENVIRONMENT.keys() & os.environ.keys():
        os.environ.update({name: before[name]}) if name in before else os.environ.pop(name)
    try:
        yield
    finally:
        if settings:  # it may still be importing
            settings.clear()
            server = cast(Any, forkserver)._forkserver
            os.kill(server._forkserver_pid, signal.SIGKILL)
            server._stop()


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Block Ctrl-C meanwhile. The workers inherit the block, so that only the driver reacts."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
