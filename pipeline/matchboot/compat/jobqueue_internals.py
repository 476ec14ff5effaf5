"""What matchboot needs of dask-jobqueue that is not in its documented interface.

The library is imported only when SLURM is used. Its job class then writes scripts with no cluster.
"""

import contextlib
import importlib
import signal
from collections.abc import Iterator, Mapping
from typing import Any

import dask


@contextlib.contextmanager
def slurm_module() -> Iterator[Any]:
    """Give ``dask_jobqueue.slurm``, with its default settings in force.

    Any jobqueue.yaml of the user's is ignored within the block, so that the profile decides. The
    import installs a handler that makes Ctrl-C exit with status 0, and that is undone here.
    """
    interrupt_handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module("dask_jobqueue.slurm")
    if signal.getsignal(signal.SIGINT) is not interrupt_handler:
        signal.signal(signal.SIGINT, interrupt_handler)
    defaults = dask.config.merge(*dask.config.defaults)
    with dask.config.set(jobqueue=defaults["jobqueue"]):
        yield module


def worker_job_script(address: str, worker_name: str, options: Mapping[str, Any]) -> str:
    """Return the script of a job whose workers reach the scheduler at ``address``, over TLS."""
    with slurm_module() as slurm:
        job = slurm.SLURMJob(address, name=worker_name, protocol="tls://", **options)
        return str(job.job_script())


def job_header(options: Mapping[str, Any]) -> str:
    """Return the ``#SBATCH`` lines of a job with these options."""
    with slurm_module() as slurm:
        return str(slurm.SLURMJob("", name="", **options).job_header)
