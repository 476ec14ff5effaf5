"""Running a study: plan, lock, fill the gaps, summarise."""

import contextlib
import importlib.util
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import distributed
import pandas as pd
from dask.system import CPU_COUNT

from matchboot.analysis.precision import first_round, next_round
from matchboot.analysis.summary import Summary, compute_summary, write_summary
from matchboot.core import limits
from matchboot.core.errors import InputError, RunError, counted
from matchboot.execution.dispatch import Dispatcher
from matchboot.execution.pool import Pool, check_address, local_pool, remote_pool
from matchboot.execution.progress import Progress, duration
from matchboot.execution.slurm import queue
from matchboot.execution.slurm.profile import Profile, read_profile
from matchboot.execution.slurm.workers import check_workers, slurm_pool
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Plan
from matchboot.store.writer import Writer, open_for
from matchboot.study.planning import plan_study
from matchboot.study.workflow import find_workflow


class OutOfTime(RunError):
    """The driver stopped ahead of its walltime, after so many partitions."""

    def __init__(self, committed: int) -> None:
        super().__init__("The driver's walltime is near.")
        self.committed = committed


@dataclass(frozen=True)
class Resources:
    """Where and how tasks run. None of it changes a row."""

    workers: int | None = None
    profile: Profile | None = None
    scheduler: str | None = None
    client: distributed.Client | None = None
    chunk_size: int | None = None
    dashboard: bool = False
    deadline: float | None = None  # on the clock of time.monotonic

    def __post_init__(self) -> None:
        places = {"workers": self.workers, "cluster": self.profile, "scheduler": self.scheduler}
        given = [
            name for name, value in (places | {"client": self.client}).items() if value is not None
        ]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
        for name, most in (("workers", limits.WORKERS), ("chunk_size", limits.REPLICATIONS)):
            value = getattr(self, name)
            if value is not None and (type(value) is not int or not 1 <= value <= most):
                raise InputError(
                    f"{name} = {value!r} is not valid. Give a whole number from 1 to {most:,}."
                )
        if self.scheduler is not None:
            check_address(self.scheduler)
        if self.dashboard and importlib.util.find_spec("bokeh") is None:
            raise InputError("The dashboard needs bokeh. Install it with: pip install bokeh")

    def open(
        self, folder: Folder, progress: Progress, most: int
    ) -> contextlib.AbstractContextManager[Pool]:
        """Start or reach the workers, for at most ``most`` tasks."""
        if self.client is not None:
            return contextlib.nullcontext(Pool(self.client))
        if self.scheduler is not None:
            return remote_pool(self.scheduler)
        if self.profile is not None:
            return slurm_pool(self.profile, folder, progress, dashboard=self.dashboard)
        return local_pool(min(self.workers or CPU_COUNT, most), dashboard=self.dashboard)


def prepare(
    workflow: PathLike, out: PathLike | None, replications: int | None
) -> tuple[Plan, Folder]:
    """Plan a workflow, and name its results folder. Nothing is written."""
    source = find_workflow(workflow)
    return plan_study(source, replications), Folder(
        out or source.folder or Path("results", source.name)
    )


def execute(
    plan: Plan,
    folder: Folder,
    resources: Resources,
    *,
    recompute: bool = False,
    quiet: bool = False,
) -> Summary:
    """Compute what the folder lacks of the plan, and write the summary."""
    if resources.profile is not None:
        check_workers(resources.profile, folder)
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress(quiet=quiet))
        writer = stack.enter_context(open_for(plan, folder, progress.note, recompute=recompute))
        queue.cancel_leftovers(folder)
        plan, dispatcher = first_round(plan), None
        progress.say(f"{plan.name}: {counted(plan.n_cells, 'cell')} into {folder}")
        while True:
            if gaps := Inventory(folder).gaps(plan):
                folder.write_plan(plan)
                if dispatcher is None:
                    most = sum(gap.stop - gap.start for gap in gaps)
                    pool = stack.enter_context(resources.open(folder, progress, most))
                    stack.callback(writer.clear_staging)  # first, so that busy workers stop
                    if resources.dashboard:
                        progress.note(f"Dashboard: {pool.client.dashboard_link}")
                    dispatcher = Dispatcher(pool, writer, progress, _guard(writer, resources))
                dispatcher.fill(plan, gaps, resources.chunk_size)
            summary = compute_summary(folder, plan, writer.set_aside)
            if not summary.frame["complete"].all():  # a file proved damaged when it was read
                continue
            plan = next_round(plan, summary.frame) if plan.precision else plan
            if plan.settled:
                break
        folder.write_plan(plan)
        write_summary(folder, summary.frame)
    progress.say(
        f"Done in {duration(time.monotonic() - began)}."
        if dispatcher
        else "Nothing was left to do."
    )
    return summary._replace(plan=plan)


def _guard(writer: Writer, resources: Resources) -> Callable[[], None]:
    def may_go_on() -> None:
        writer.lock.confirm()
        if writer.lock.stop_requested:
            raise KeyboardInterrupt
        if resources.deadline is not None and time.monotonic() > resources.deadline:
            raise OutOfTime(writer.committed)

    return may_go_on


def run(
    workflow: PathLike,
    out: PathLike | None = None,
    *,
    replications: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    client: distributed.Client | None = None,
    recompute: bool = False,
    chunk_size: int | None = None,
    dashboard: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Run a study, or resume it, and return its summary.

    Parameters
    ----------
    workflow : path or str
        A workflow file, a results folder, or the name of a bundled study.
    out : path, optional
        The results folder; ``results/NAME`` by default.
    replications : int, optional
        Overrides the workflow's.
    workers, cluster, scheduler, client : optional
        Where to run, at most one of: a number of local processes (by default one for each core),
        a SLURM profile, the address of a Dask scheduler, or a Dask ``Client``.
    recompute : bool
        Move stale rows to ``superseded`` and compute them again, rather than stop at them.
    chunk_size : int, optional
        Replications in each task. By default tasks are cut by time.
    dashboard : bool
        Serve Dask's dashboard on 127.0.0.1.
    quiet : bool
        Show no progress.
    """
    profile = None if cluster is None else read_profile(cluster)
    resources = Resources(workers, profile, scheduler, client, chunk_size, dashboard)
    plan, folder = prepare(workflow, out, replications)
    return execute(plan, folder, resources, recompute=recompute, quiet=quiet).frame
