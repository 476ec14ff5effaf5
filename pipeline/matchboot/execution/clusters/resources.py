"""The options that say where and how a study runs, and the workers that they lead to."""

import contextlib
import importlib.util
from dataclasses import dataclass
from functools import cached_property

import distributed
from dask.system import CPU_COUNT

from matchboot.core import limits
from matchboot.core.errors import InputError
from matchboot.execution.clusters.pool import WorkerPool, check_address, local_pool, remote_pool
from matchboot.execution.clusters.slurm.profile import Profile, read_profile
from matchboot.execution.clusters.slurm.workers import slurm_pool
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import check_timeout
from matchboot.store.folder import PathLike
from matchboot.store.writer import Writer

_WHERE_OPTIONS = ("workers", "cluster", "scheduler", "client")


@dataclass(frozen=True)
class Resources:
    """Where and how tasks run. Most fields are the arguments of ``run`` with the same names.

    No field changes a row, except that a row may run into ``timeout``.
    """

    workers: int | None = None
    cluster: PathLike | None = None
    scheduler: str | None = None
    client: distributed.Client | None = None
    chunk_size: int | None = None
    dashboard: bool = False
    deadline: float | None = None  # when the driver must stop, on the clock of time.monotonic
    timeout: float | None = None
    # Whether `submit` has already asked SLURM if it takes the workers' jobs. The job that `submit`
    # queued does not ask again, because SLURM also refuses while all nodes are down for a time.
    is_profile_checked: bool = False

    def __post_init__(self) -> None:
        chosen = [name for name in _WHERE_OPTIONS if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise InputError(f"{' and '.join(chosen)} each say where to run. Give only one.")
        _check_count("workers", self.workers, most=limits.WORKERS)
        _check_count("chunk_size", self.chunk_size, most=limits.REPLICATIONS)
        check_timeout(self.timeout)
        if self.scheduler is not None:
            check_address(self.scheduler)
        if self.dashboard and importlib.util.find_spec("bokeh") is None:
            raise InputError("The dashboard needs bokeh. Install it with: pip install bokeh")

    @cached_property
    def profile(self) -> Profile | None:
        """The SLURM profile, if there is one."""
        if self.cluster is None:
            return None
        return read_profile(self.cluster)

    def open(
        self, writer: Writer, progress: Progress, most_tasks: int
    ) -> contextlib.AbstractContextManager[WorkerPool]:
        """Start the workers, or connect to them. At most ``most_tasks`` local ones are started."""
        if self.client is not None:
            return contextlib.nullcontext(WorkerPool(self.client))
        if self.scheduler is not None:
            return remote_pool(self.scheduler)
        if self.profile is not None:
            return slurm_pool(self.profile, writer, progress, dashboard=self.dashboard)
        n_workers = min(self.workers or CPU_COUNT, most_tasks)
        return local_pool(n_workers, dashboard=self.dashboard)


def _check_count(name: str, value: object, *, most: int) -> None:
    if value is None:
        return
    if type(value) is not int or not 1 <= value <= most:
        raise InputError(
            f"{name} = {value!r} is not valid. Give a whole number from 1 to {most:,}."
        )
