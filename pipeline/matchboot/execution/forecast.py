"""What the rest of a study will take, from a short timed pilot. Nothing is written."""

import html
import math
import time
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from matchboot.core.text import duration
from matchboot.execution.backlog import task_seconds
from matchboot.execution.runner import prepare
from matchboot.execution.slurm.driver import driver_script
from matchboot.execution.slurm.profile import read_profile
from matchboot.execution.slurm.workers import worker_script
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Gap
from matchboot.store.plan import Plan
from matchboot.store.writer import check_folder
from matchboot.study.replication import Replicator
from matchboot.study.workflow import Given

_PILOT, _EACH = 10.0, 0.05  # seconds in all, and for each design
_ROW_BYTES, _FILE_BYTES = 45, 8_000


class Forecast(NamedTuple):
    """What a run would do."""

    plan: Plan
    folder: Folder
    gaps: list[Gap]
    core_hours: float
    disk_bytes: int
    files: int
    scripts: dict[str, str]  # of the SLURM jobs, by role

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
) -> Forecast:
    """Check a run, and estimate its core-hours and disk. The arguments are those of ``run``."""
    profile = None if cluster is None else read_profile(cluster)
    plan, folder = prepare(workflow, out, replications, keep_stale=keep_stale, recompute=recompute)
    gaps = check_folder(folder, plan, recompute=recompute).gaps(plan)
    seconds = _pilot(plan, gaps)
    files = len(gaps) + math.floor(seconds / task_seconds(seconds))
    size = _ROW_BYTES * sum(gap.rows for gap in gaps) + _FILE_BYTES * files
    scripts = {}
    if profile is not None:
        scripts = {
            "worker": worker_script(profile, folder),
            "driver": driver_script(profile, folder),
        }
    return Forecast(plan, folder, gaps, seconds / 3600, size, files, scripts)


def _pilot(plan: Plan, gaps: list[Gap]) -> float:
    """Time gaps from all over the study while there is time, and scale by units and rows."""
    golden = (5**0.5 - 1) / 2
    spread = sorted(range(len(gaps)), key=lambda at: at * golden % 1)
    seconds = units = spent = 0.0
    with threadpool_limits(1):
        for gap in (gaps[at] for at in spread):
            if spent > _PILOT:
                break
            replicator = Replicator(plan.seed, gap.design, gap.cells, plan.code)
            list(replicator.outcomes(0))  # this one may wait for the compiler
            began, count = time.perf_counter(), 0
            while not count or time.perf_counter() - began < _EACH:
                count += 1
                list(replicator.rows(count, replicator.outcomes(count)))
            took = time.perf_counter() - began
            spent += took * (1 + 1 / count)
            seconds += took / count * (gap.stop - gap.start)
            units += gap.rows * gap.design.n
    return seconds / units * sum(gap.rows * gap.design.n for gap in gaps) if gaps else 0.0
