"""Forecasting the time and the disk that the rest of a study will take.

The time comes from a *pilot*: a few seconds of replications, whose rows are not kept. A *gap* is a
range of replications that some cells of a design lack.
"""

import contextlib
import html
import math
import statistics
import warnings
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import MatchbootWarning
from matchboot.core.text import duration
from matchboot.execution.clusters.slurm.profile import Profile, read_profile
from matchboot.execution.clusters.slurm.scripts import (
    collector_script,
    driver_script,
    shard_script,
    worker_script,
)
from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.driver.backlog import task_seconds
from matchboot.execution.worker import supervisor
from matchboot.execution.worker.batch import Batch, check_timeout, shows_pace
from matchboot.execution.worker.child_handle import Waiting
from matchboot.execution.worker.task import stuck_after
from matchboot.store.admission import check_folder
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import MissingRange, seconds_to_fill
from matchboot.store.plan import Plan
from matchboot.store.shards import Shard, ShardAssignment, check_shard_count, shard_gaps
from matchboot.study.workflow import WorkflowArgument

_PILOT_SECONDS = 10.0
_SECONDS_PER_RANGE = 0.05  # that the pilot spends on each missing range that it times
_BYTES_PER_ROW = 45
_BYTES_PER_FILE = 8_000  # beside its rows
_SECONDS_PER_HOUR = 3600
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Forecast(NamedTuple):
    """What a run would do.

    Attributes
    ----------
    plan, folder
        The study's cells, and its results folder.
    gaps : list
        The ranges of replications that are left, each with its number of ``rows``.
    core_hours, disk_bytes, files
        What those will take.
    scripts : dict
        The SLURM job scripts of the "worker" or "shard" and the "driver", given a profile.

    Examples
    --------
    >>> sum(gap.rows for gap in forecast.gaps)
    90
    """

    plan: Plan
    folder: Folder
    gaps: list[MissingRange]
    core_hours: float
    disk_bytes: int
    files: int
    scripts: dict[str, str]

    def _repr_html_(self) -> str:
        rows = sum(gap.rows for gap in self.gaps)
        core_time = duration(_SECONDS_PER_HOUR * self.core_hours)
        return html.escape(
            f"{rows:,} of {self.plan.n_rows:,} rows are left. They will take about "
            f"{core_time} of one core, and {self.disk_bytes / 1e6:,.1f} MB."
        )


def dry_run(
    workflow: WorkflowArgument,
    out: PathLike | None = None,
    *,
    cluster: PathLike | None = None,
    replications: int | None = None,
    recompute: bool = False,
    keep_stale: bool = False,
    timeout: float | None = None,
    shard: str | None = None,
    array: int | None = None,
) -> Forecast:
    """Check a run, and estimate its core-hours and disk.

    To time it, this runs a few replications, with any code of yours. It writes nothing itself.

    Parameters
    ----------
    workflow, out, cluster, replications, recompute, keep_stale, timeout, shard, array
        As in ``run`` and ``submit``.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> forecast = matchboot.dry_run("quickstart", "small", replications=20)
    >>> forecast.core_hours < 1
    True
    """
    check_timeout(timeout)
    profile = None if cluster is None else read_profile(cluster)
    request = RunRequest(workflow, out, replications, recompute=recompute, keep_stale=keep_stale)
    plan, folder = request.plan_for_folder()
    if array is not None:
        ShardAssignment(plan, check_shard_count(array))  # refuses a study that cannot run in shards
    view = folder
    if shard is not None:
        view = Shard.parse(shard).view_of(folder, plan)
    gaps = shard_gaps(check_folder(view, plan, recompute=recompute))

    seconds = _core_seconds_by_pilot(plan, gaps, timeout)
    n_rows = sum(gap.rows for gap in gaps)
    n_files = len(gaps) + math.floor(seconds / task_seconds(seconds))
    return Forecast(
        plan=plan,
        folder=view,
        gaps=gaps,
        core_hours=seconds / _SECONDS_PER_HOUR,
        disk_bytes=_BYTES_PER_ROW * n_rows + _BYTES_PER_FILE * n_files,
        files=n_files,
        scripts=_job_scripts(profile, folder, timeout, n_shards=array),
    )


def _job_scripts(
    profile: Profile | None, folder: Folder, timeout: float | None, n_shards: int | None
) -> dict[str, str]:
    """Return the scripts that `submit` would queue, by the role of their jobs."""
    if profile is None:
        return {}
    if n_shards is None:
        return {
            "worker": worker_script(profile, folder),
            "driver": driver_script(profile, folder, timeout),
        }
    return {
        "shard": shard_script(profile, folder, n_shards, timeout),
        "driver": collector_script(profile, folder, n_shards),
    }


def _core_seconds_by_pilot(plan: Plan, gaps: list[MissingRange], timeout: float | None) -> float:
    """Time as many of the gaps as the pilot has time for, and scale their seconds up to all."""
    # Multiples of this ratio, modulo 1, spread evenly. So in this order the first few gaps already
    # come from all over the study: ten gaps go 0, 5, 2, 7, 4, 9, 1, 6, 3, 8.
    order = sorted(range(len(gaps)), key=lambda index: index * _INVERSE_GOLDEN_RATIO % 1)
    timed_gaps = []
    seconds_spent = 0.0
    for index in order:
        if seconds_spent > _PILOT_SECONDS:
            break
        gap = gaps[index]
        endless = gap._replace(start=0, stop=limits.REPLICATIONS)  # so that only time ends it
        times = _time_replications(Batch.of(plan, endless, _SECONDS_PER_RANGE, timeout))
        typical = [seconds for number, seconds in enumerate(times) if shows_pace(number, seconds)]
        pace = statistics.fmean(typical or times)
        seconds_spent += pace * len(times)
        timed_gaps.append((gap, pace * (gap.stop - gap.start)))
    return seconds_to_fill(gaps, timed_gaps)


def _time_replications(batch: Batch) -> list[float]:
    """Return the seconds of each replication before any that seems stuck.

    If the very first seems stuck, return the seconds that its stage has taken so far.
    """
    times: list[float] = []
    with contextlib.closing(supervisor.replications(batch, lambda _: None)) as events:
        for event in events:
            if not isinstance(event, Waiting):
                times.append(event.total_seconds)
                continue
            usual_seconds = max(times, default=_PILOT_SECONDS / 2)
            if event.seconds > stuck_after(usual_seconds):
                message = (
                    f"The pilot gave up on replication {event.replication} of {batch.design}, "
                    f"after {duration(event.seconds)} in {event.label}. The run may be far slower."
                )
                warnings.warn(message, MatchbootWarning, stacklevel=2)
                return times or [event.seconds]
    return times
