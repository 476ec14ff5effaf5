"""What the rest of a study will take, from a short timed pilot, whose rows are not kept."""

import contextlib
import html
import math
import statistics
import warnings
from typing import NamedTuple

from matchboot.core import limits
from matchboot.core.errors import MatchbootWarning
from matchboot.core.text import duration
from matchboot.execution.clusters.slurm.profile import read_profile
from matchboot.execution.clusters.slurm.scripts import driver_script, shard_script, worker_script
from matchboot.execution.commands.preparation import RunRequest
from matchboot.execution.driver.backlog import task_seconds
from matchboot.execution.worker.batch import Batch, check_timeout, is_timed
from matchboot.execution.worker.supervisor import Waiting
from matchboot.execution.worker.supervisor import replications as computed
from matchboot.execution.worker.task import stuck_after
from matchboot.store.admission import check_folder
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import MissingRange, seconds_to_fill
from matchboot.store.plan import Plan
from matchboot.store.shards import Shard, ShardAssignment, check_count, own_gaps
from matchboot.study.workflow import Given

_PILOT, _EACH = 10.0, 0.05  # seconds in all, and for each design
_ROW_BYTES, _FILE_BYTES = 45, 8_000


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
        return html.escape(
            f"{rows:,} of {self.plan.n_rows:,} rows are left. They will take about "
            f"{duration(3600 * self.core_hours)} of one core, and {self.disk_bytes / 1e6:,.1f} MB."
        )


def dry_run(
    workflow: Given,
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
    plan, folder = RunRequest(workflow, out, replications, recompute, keep_stale).prepared()
    if array is not None:
        ShardAssignment(plan, check_count(array))
    seen = folder if shard is None else Shard.parse(shard).view_of(folder, plan)
    gaps = own_gaps(check_folder(seen, plan, recompute=recompute))
    seconds = _pilot(plan, gaps, timeout)
    files = len(gaps) + math.floor(seconds / task_seconds(seconds))
    size = _ROW_BYTES * sum(gap.rows for gap in gaps) + _FILE_BYTES * files
    scripts = {}
    if profile is not None:
        if array is None:
            scripts["worker"] = worker_script(profile, folder)
        else:
            scripts["shard"] = shard_script(profile, folder, timeout, array)
        scripts["driver"] = driver_script(profile, folder, timeout, array)
    return Forecast(plan, seen, gaps, seconds / 3600, size, files, scripts)


def _pilot(plan: Plan, gaps: list[MissingRange], timeout: float | None) -> float:
    """Time gaps from all over the study while there is time."""
    golden = (5**0.5 - 1) / 2
    spread = sorted(range(len(gaps)), key=lambda at: at * golden % 1)
    timed, spent = [], 0.0
    for gap in (gaps[at] for at in spread):
        if spent > _PILOT:
            break
        endless = gap._replace(start=0, stop=limits.REPLICATIONS)
        times = _times(Batch.of(plan, endless, _EACH, timeout))
        pace = statistics.fmean([one for at, one in enumerate(times) if is_timed(at, one)] or times)
        spent += pace * len(times)
        timed.append((gap, pace * (gap.stop - gap.start)))
    return seconds_to_fill(gaps, timed)


def _times(batch: Batch) -> list[float]:
    """Return the seconds of each replication, up to any that seems stuck."""
    times: list[float] = []
    with contextlib.closing(computed(batch, lambda _: None)) as events:
        for event in events:
            if not isinstance(event, Waiting):
                times.append(event.took)
            elif event.seconds > stuck_after(max(times, default=_PILOT / 2)):
                message = (
                    f"The pilot gave up on replication {event.replication} of {batch.design}, "
                    f"after {duration(event.seconds)} in {event.label}. The run may be far slower."
                )
                warnings.warn(message, MatchbootWarning, stacklevel=2)
                return times or [event.seconds]
    return times
