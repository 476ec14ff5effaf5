"""Starting local workers quickly, as forks of a server that has done their imports.

On Linux, a command starts the fork server before anything else. So the workers' imports run only
once, and at the same time as the imports and planning of the *driver*, which runs the study.

A run from Python starts each worker afresh instead. There a server would outlive the run, and would
keep the environment variables that it started with.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator, Mapping

from matchboot.compat.multiprocessing_internals import (
    kill_fork_server,
    start_fork_server,
    start_resource_tracker,
)
from matchboot.core.threads import ONE_BLAS_THREAD

_MEBIBYTE = 2**20
_PRELOAD = "matchboot.execution.clusters.forkserver_preload"

WORKER_ENVIRONMENT = {
    **ONE_BLAS_THREAD,
    # With Dask's default, malloc hands freed buffers back to the system, and reusing that memory
    # then costs page faults. These higher thresholds keep it in the process.
    "MALLOC_TRIM_THRESHOLD_": str(64 * _MEBIBYTE),
    "MALLOC_MMAP_THRESHOLD_": str(32 * _MEBIBYTE),
}

dask_overrides: dict[str, str] = {}
"""The Dask settings that make workers come from the fork server. Empty if no server runs."""


@contextlib.contextmanager
def fork_server_running() -> Iterator[None]:
    """Run the fork server within the block. Only on Linux is it safe to fork after its imports."""
    # If the server cannot start, as when its socket's path is too long, workers start afresh.
    with interrupts_blocked(), contextlib.suppress(OSError):
        if sys.platform == "linux":
            with _environment(WORKER_ENVIRONMENT):
                start_fork_server([_PRELOAD])
            dask_overrides["distributed.worker.multiprocessing-method"] = "forkserver"
    try:
        yield
    finally:
        if dask_overrides:
            dask_overrides.clear()
            kill_fork_server()


@contextlib.contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set some environment variables within the block."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            if name in before:
                os.environ[name] = before[name]
            else:
                os.environ.pop(name, None)


@contextlib.contextmanager
def interrupts_blocked() -> Iterator[None]:
    """Hold back Ctrl-C within the block.

    Workers that start in the block inherit this and never get Ctrl-C, so only the driver reacts.
    """
    if sys.platform == "win32":
        yield
        return
    start_resource_tracker()  # if it started within the block, it would let Ctrl-C through again
    blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)
