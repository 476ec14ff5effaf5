"""Running a study: plan it, lock its folder, compute the missing rows, and summarise them."""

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
from matchboot.execution.commands.notices import interruption_notices, surplus_notice
from matchboot.execution.commands.preparation import RunRequest, ready_folder
from matchboot.execution.commands.shard import run_shard
from matchboot.execution.driver.dispatch import Dispatcher
from matchboot.execution.progress import Progress
from matchboot.results.precision import first_round, next_round
from matchboot.results.reading import read_summary, warn_of_same_sample, warning_notices
from matchboot.results.summary import Summary, compute_summary, write_summary
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory
from matchboot.store.plan import Plan
from matchboot.store.shards import Shard
from matchboot.store.writer import Writer, open_for
from matchboot.study.workflow import WorkflowArgument

if TYPE_CHECKING:
    import distributed


def run_study(
    request: RunRequest, resources: Resources, *, quiet: bool = False
) -> tuple[Summary, Folder]:
    """Compute what the folder lacks of the study, and write the summary."""
    plan, folder = request.plan_for_folder()
    if resources.profile is not None and not resources.is_profile_checked:
        check_workers(resources.profile, folder)
    began = time.monotonic()
    with (
        Progress(quiet=quiet) as progress,
        open_for(plan, folder, progress.note, recompute=request.recompute) as writer,
        Dispatcher(resources, writer, progress) as dispatcher,
    ):
        queue.cancel_leftovers(folder)
        surplus = surplus_notice(writer.inventory)
        if surplus:
            warnings.warn(surplus, MatchbootWarning, stacklevel=2)
        ready_folder(writer, request, resources.timeout, progress)
        plan = first_round(plan)
        progress.say(f"{plan.name}: {counted(plan.n_cells, 'cell')} into {folder}")
        plan, summary, has_computed = _compute_until_settled(plan, writer, dispatcher)
        folder.write_plan(plan)
        write_summary(folder, summary.frame)
        _give_closing_notices(writer.inventory, progress)

    warn_of_same_sample(summary)
    if has_computed:
        progress.say(f"Done in {duration(time.monotonic() - began)}.")
    else:
        progress.say("Nothing was left to do.")
    summary = summary._replace(plan=plan)
    progress.show_summary(summary)
    return summary, folder


def _compute_until_settled(
    plan: Plan, writer: Writer, dispatcher: Dispatcher
) -> tuple[Plan, Summary, bool]:
    """Compute rows until none is missing, and the plan is *settled*.

    A workflow's ``[precision]`` sets targets for the Monte Carlo SEs. Each round then adds
    replications to the designs that miss a target, and the plan is settled once none gets more.

    Return the final plan, its summary, and whether any row had to be computed.
    """
    has_computed = False
    while True:
        writer.inventory.plan = plan
        gaps = writer.inventory.gaps()
        if gaps:
            writer.folder.write_plan(plan)
            dispatcher.fill(plan, gaps, plan.n_rows)
            writer.rescan()
            has_computed = True
            continue

        summary = compute_summary(writer.inventory, writer.set_aside)
        if not summary.frame["complete"].all():  # a file proved damaged when it was read
            writer.rescan()
            continue
        if plan.precision:
            plan = next_round(plan, summary.frame)
        if plan.settled:
            return plan, summary, has_computed


def _give_closing_notices(inventory: Inventory, progress: Progress) -> None:
    for notice in interruption_notices(inventory):
        progress.note(notice)
    if _report_is_outdated(inventory):
        folder = inventory.folder
        progress.note(
            f"{folder.given / 'report'} is out of date, since it is older than some rows. To "
            f"write it again: matchboot report {quoted(folder)}"
        )


def _report_is_outdated(inventory: Inventory) -> bool:
    page = inventory.folder.path / "report" / "index.html"
    if not page.exists():
        return False
    written_at = page.stat().st_mtime
    partitions = chain.from_iterable(inventory.partitions.values())
    return any(partition.path.stat().st_mtime > written_at for partition in partitions)


def run(
    workflow: WorkflowArgument,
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
        workers=workers,
        cluster=cluster,
        scheduler=scheduler,
        client=client,
        chunk_size=chunk_size,
        dashboard=dashboard,
        timeout=timeout,
    )
    request = RunRequest(workflow, out, replications, recompute=recompute, keep_stale=keep_stale)
    if shard is None:
        summary, _ = run_study(request, resources, quiet=quiet)
    else:
        folder = run_shard(request, Shard.parse(shard), resources, quiet=quiet)
        summary = read_summary(folder.path)
    for notice in warning_notices(summary):
        warnings.warn(notice, MatchbootWarning, stacklevel=2)
    return summary.frame
