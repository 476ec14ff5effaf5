"""Running a study: plan, lock, fill the gaps, summarise."""

import time
import warnings
from itertools import chain
from typing import TYPE_CHECKING

import pandas as pd

from matchboot.core.errors import MatchbootWarning, counted
from matchboot.core.paths import quoted
from matchboot.core.text import duration
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.scripts import check_workers
from matchboot.execution.commands.preparation import RunRequest, begin
from matchboot.execution.commands.shard import run_shard
from matchboot.execution.commands.status import interruption_notices, surplus_notice
from matchboot.execution.driver.dispatch import Dispatcher
from matchboot.execution.progress import Progress
from matchboot.results.precision import first_round, next_round
from matchboot.results.reading import read_summary, warn_of_rows, warning_notices
from matchboot.results.summary import Summary, compute_summary, write_summary
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.shards import Shard
from matchboot.store.writer import open_for
from matchboot.study.workflow import Given

if TYPE_CHECKING:
    import distributed


def execute(
    request: RunRequest, resources: Resources, *, quiet: bool = False
) -> tuple[Summary, Folder]:
    """Compute what the folder lacks of the study, and write the summary."""
    plan, folder = request.prepared()
    if resources.profile is not None and not resources.is_checked:
        check_workers(resources.profile, folder)
    began = time.monotonic()
    with (
        Progress(quiet=quiet) as progress,
        open_for(plan, folder, progress.note, recompute=request.recompute) as writer,
        Dispatcher(resources, writer, progress) as dispatcher,
    ):
        queue.cancel_leftovers(folder)
        if surplus := surplus_notice(writer.inventory):
            warnings.warn(surplus, MatchbootWarning, stacklevel=2)
        begin(writer, request, resources.timeout, progress)
        plan, has_worked = first_round(plan), False
        progress.say(f"{plan.name}: {counted(plan.n_cells, 'cell')} into {folder}")
        while True:
            writer.inventory.plan = plan
            if gaps := writer.inventory.gaps():
                folder.write_plan(plan)
                dispatcher.fill(plan, gaps, plan.n_rows)
                writer.rescan()
                has_worked = True
                continue
            summary = compute_summary(writer.inventory, writer.set_aside)
            if not summary.frame["complete"].all():  # a file proved damaged when it was read
                writer.rescan()
                continue
            plan = next_round(plan, summary.frame) if plan.precision else plan
            if plan.settled:
                break
        folder.write_plan(plan)
        write_summary(folder, summary.frame)
        for notice in interruption_notices(writer.inventory):
            progress.note(notice)
        if _report_is_outdated(writer.inventory):
            progress.note(
                f"{folder.given / 'report'} is out of date, since it is older than some rows. To "
                f"write it again: matchboot report {quoted(folder)}"
            )
    warn_of_rows(summary)
    took = duration(time.monotonic() - began)
    progress.say(f"Done in {took}." if has_worked else "Nothing was left to do.")
    progress.show(summary := summary._replace(plan=plan))
    return summary, folder


def _report_is_outdated(inventory: Inventory) -> bool:
    page = inventory.folder.path / "report" / "index.html"
    if not page.exists():
        return False
    written = page.stat().st_mtime
    partitions = chain.from_iterable(inventory.partitions.values())
    return any(partition.path.stat().st_mtime > written for partition in partitions)


def run(
    workflow: Given,
    out: PathLike | None = None,
    *,
    replications: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    client: "distributed.Client | None" = None,
    recompute: bool = False,
    chunk_size: int | None = None,
    dashboard: bool = False,
    quiet: bool = False,
    keep_stale: bool = False,
    timeout: float | None = None,
    shard: str | None = None,
) -> pd.DataFrame:
    """Run a study, or resume it, and return its summary.

    Parameters
    ----------
    workflow : path, str or dict
        A workflow file, a results folder, the name of a bundled study, or a dict with a file's
        keys. In a dict, the ``name`` of an entry may be a function or a class.
    out : path, optional
        The results folder; ``results/NAME`` by default.
    replications : int, optional
        Overrides the workflow's.
    workers, cluster, scheduler, client : optional
        Where to run, at most one of: a number of local processes (by default one for each core),
        a SLURM profile, the address of a Dask scheduler, or a Dask ``Client``.
    recompute : bool
        Move stale rows to ``superseded`` and compute them again, rather than stop at them.
        Also recompute rows that ``keep_stale`` kept, and rows whose code crashed.
    chunk_size : int, optional
        Replications in each task. By default tasks are cut by time.
    dashboard : bool
        Serve Dask's dashboard on 127.0.0.1.
    quiet : bool
        Show no progress.
    keep_stale : bool
        Vouch that stale rows are what the edited code would give, and keep them. It is recorded.
    timeout : float, optional
        Seconds after which a replication's draw, fit or method makes a failed row. Rows that ran
        into a shorter limit are tried again.
    shard : str, optional
        Such as "3/8": compute only the third of eight fixed parts. The summary is then that of the
        rows so far, and a later run without it collects the parts.

    Returns
    -------
    DataFrame
        The summary: a row for each cell, with its measures and their Monte Carlo SEs.

    Examples
    --------
    >>> summary = matchboot.run("quickstart", "small", replications=10, workers=1, quiet=True)
    >>> len(summary), set(summary.replications)
    (9, {10})
    """
    resources = Resources(
        workers, cluster, scheduler, client, chunk_size, dashboard, timeout=timeout
    )
    request = RunRequest(workflow, out, replications, recompute, keep_stale)
    if shard is None:
        summary, _ = execute(request, resources, quiet=quiet)
    else:
        summary = read_summary(run_shard(request, Shard.parse(shard), resources, quiet=quiet).path)
    for notice in warning_notices(summary):
        warnings.warn(notice, MatchbootWarning, stacklevel=2)
    return summary.frame
