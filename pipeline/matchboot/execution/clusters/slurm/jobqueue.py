"""dask-jobqueue, imported only for SLURM, without its side effect and its own configuration."""

import contextlib
import importlib
import signal
from collections.abc import Iterator
from typing import Any

import dask


@contextlib.contextmanager
def jobqueue() -> Iterator[Any]:
    """Give ``dask_jobqueue.slurm``, blind to any jobqueue.yaml, so that the profile decides."""
    handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module("dask_jobqueue.slurm")
    if signal.getsignal(signal.SIGINT) is not handler:  # its own makes Ctrl-C exit with status 0
        signal.signal(signal.SIGINT, handler)
    with dask.config.set(jobqueue=dask.config.merge(*dask.config.defaults)["jobqueue"]):
        yield module
