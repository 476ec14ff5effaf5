"""dask-jobqueue, imported only for SLURM and without its side effect."""

import importlib
import signal
from typing import Any


def jobqueue() -> Any:
    """Return ``dask_jobqueue.slurm``. Importing it makes Ctrl-C exit with status 0; undo that."""
    handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module("dask_jobqueue.slurm")
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return module
