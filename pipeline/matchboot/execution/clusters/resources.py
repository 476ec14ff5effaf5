"""Where a study runs."""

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

_PLACES = ("workers", "cluster", "scheduler", "client")


@dataclass(frozen=True)
class Resources:
    """Where and how tasks run. None of it changes a row, unless that runs into ``timeout``."""

    workers: int | None = None
    cluster: PathLike | None = None
    scheduler: str | None = None
    client: distributed.Client | None = None
    chunk_size: int | None = None
    dashboard: bool = False
    deadline: float | None = None  # on the clock of time.monotonic
    timeout: float | None = None
    is_checked: bool = False  # by `submit`. SLURM's check also fails while all nodes are down

    def __post_init__(self) -> None:
        given = [name for name in _PLACES if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
        for name, most in (("workers", limits.WORKERS), ("chunk_size", limits.REPLICATIONS)):
            value = getattr(self, name)
            if value is not None and (type(value) is not int or not 1 <= value <= most):
                raise InputError(
                    f"{name} = {value!r} is not valid. Give a whole number from 1 to {most:,}."
                )
        check_timeout(self.timeout)
        if self.scheduler is not None:
            check_address(self.scheduler)
        if self.dashboard and importlib.util.find_spec("bokeh") is None:
            raise InputError("The dashboard needs bokeh. Install it with: pip install bokeh")

    @cached_property
    def profile(self) -> Profile | None:
        """The SLURM profile, if there is one."""
        return None if self.cluster is None else read_profile(self.cluster)

    def open(
        self, writer: Writer, progress: Progress, most: int
    ) -> contextlib.AbstractContextManager[WorkerPool]:
        """Start or reach the workers, for at most ``most`` tasks."""
        if self.client is not None:
            return contextlib.nullcontext(WorkerPool(self.client))
        if self.scheduler is not None:
            return remote_pool(self.scheduler)
        if self.profile is not None:
            return slurm_pool(self.profile, writer, progress, dashboard=self.dashboard)
        return local_pool(min(self.workers or CPU_COUNT, most), dashboard=self.dashboard)
