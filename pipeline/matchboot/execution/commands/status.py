"""Looking at a run from outside, and stopping it. This needs neither numba nor Dask."""

import contextlib
import html
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from matchboot.core.errors import RunError, counted, listing
from matchboot.core.paths import quoted
from matchboot.core.text import duration
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.commands import SlurmError
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory, MissingRange, seconds_to_fill
from matchboot.store.lock import Holder, live_holders, request_stop
from matchboot.store.partition import Damaged
from matchboot.store.plan import MENDED, Plan
from matchboot.store.shards import ShardAssignment, as_ranges
from matchboot.store.stale import in_words, stale_cells
from matchboot.study.staleness.edits import as_planned_now
from matchboot.study.staleness.historical_fixes import unmended

State = Literal["running", "stale", "incomplete", "complete"]

_PATIENCE = 60.0
_MOST_LISTED, _MOST_TIMED = 10, 40


@dataclass(frozen=True)
class Status:
    """How far a study is.

    Attributes
    ----------
    state : "running", "stale", "incomplete" or "complete"
        The first of these that holds.
    done, total, cells : int
        The rows that are stored, those that the study asks for, and its cells.
    incomplete, stale : dict
        By cell: the number of rows that it lacks, and why its stored rows are stale.
    damaged, repeated : list of str
        Files that cannot be used, and files with rows that another holds too.
    runner : str or None
        The live run or shards, or their jobs in the queue.
    seconds_left, core_seconds_left : float or None
        As the live run expects; and on one core, at the pace of the stored rows.
    notes : list of str
        On rows that were vouched for, interrupted or not asked for, and on shards.

    Examples
    --------
    >>> found = matchboot.status("small")
    >>> found.done, found.total, found.stale
    (90, 90, {})
    """

    state: State
    done: int
    total: int
    cells: int
    incomplete: dict[str, int]
    damaged: list[str]
    runner: str | None
    stale: dict[str, str] = field(default_factory=dict)
    seconds_left: float | None = None
    core_seconds_left: float | None = None
    notes: list[str] = field(default_factory=list)
    repeated: list[str] = field(default_factory=list)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(chr(10).join(self.lines()))}</pre>"

    def lines(self) -> Iterator[str]:
        """Say it in words."""
        yield self.state + (f" ({self.runner})" if self.runner else "")
        complete, cells = self.cells - len(self.incomplete), counted(self.cells, "cell")
        yield f"{self.done:,} of {self.total:,} rows; {complete:,} of {cells} complete"
        if self.seconds_left is not None:
            yield f"About {duration(max(self.seconds_left, 1))} left."
        elif self.core_seconds_left:
            yield f"About {duration(max(self.core_seconds_left, 1))} left, on one core."
        listed = {
            "incomplete": [f"{k}: lacks {counted(n, 'row')}" for k, n in self.incomplete.items()],
            "stale": [f"{name}: {reason}" for name, reason in self.stale.items()],
            "damaged": self.damaged,
            "repeats rows": self.repeated,
        }
        for word, items in listed.items():
            yield from (f"  {word}: {item}" for item in items[:_MOST_LISTED])
            if len(items) > _MOST_LISTED:
                yield f"  and {len(items) - _MOST_LISTED:,} more; --json lists all"
        if self.damaged or self.repeated:
            yield "`run` sets these files aside. Until then, they mislead plain pd.read_parquet."
        yield from self.notes
        if self.stale:
            yield "`run --recompute` replaces stale rows, and `run --keep-stale` vouches for them."
        if self.state == "incomplete":
            yield "To resume, repeat the command that started it."


def status(path: PathLike, *, verify: bool = False) -> Status:
    """Say how far a study is. This works during a run.

    Parameters
    ----------
    path : path
        A results folder.
    verify : bool
        Also read every file, and compare it with its checksum.

    Returns
    -------
    Status

    Examples
    --------
    >>> matchboot.status("small").state
    'complete'
    """
    folder = Folder(path)
    holders = live_holders(folder)  # before the files: a run that ends in between has finished them
    runner = _name_holders(holders)
    inventory = Inventory(folder, plan := folder.read_plan(), verify=verify)
    incomplete: dict[str, int] = {}
    for gap in (gaps := inventory.gaps()):
        for cell in gap.cells:
            name = gap.design.describe(cell)
            incomplete[name] = incomplete.get(name, 0) + gap.stop - gap.start
    finished = not incomplete and plan.settled
    notes = [*plan.vouched, *filter(None, [surplus_notice(inventory)])]
    notes += interruption_notices(inventory)
    notes += dict.fromkeys(
        f"If the samples of {design.dgp.label} have clusters or weights, some rows are stale: "
        f"{'; and '.join(MENDED[key] for key in faults)}. `run --dry-run` finds out."
        for design, _, faults, is_sure in unmended(plan)
        if not is_sure
    )
    for holder in holders:
        with contextlib.suppress(OSError, ValueError):
            notes += (
                (holder.place.parents[1] / folder.stuck.name)
                .read_text(encoding="utf-8")
                .splitlines()
            )
    if not finished and (not holders or holders[0].shard):
        try:
            jobs = queue.live_jobs(folder, patience=0)
            runner = queue.in_words([job for job in jobs if job.role != "worker"]) or runner
            notes += dict.fromkeys(
                f"{job.reason}: {job.obstacle.remedy}"
                for job in jobs
                if job.obstacle and job.role != "worker"
            )
        except SlurmError as error:
            notes.append(f"A driver may be waiting in the queue, but SLURM cannot say. {error}")
    notes += _shard_notes(folder, plan, gaps)
    stale = {cell: in_words([reasons]) for cell, reasons in stale_reasons(folder, plan).items()}
    return Status(
        _state(is_running=bool(runner), is_stale=bool(stale), is_finished=finished),
        plan.n_rows - sum(incomplete.values()),
        plan.n_rows,
        plan.n_cells,
        incomplete,
        [
            f"{damage.path.relative_to(folder.path)}: {damage.reason}"
            for damage in inventory.damaged
        ],
        runner,
        stale,
        _seconds_left(folder) if holders and not holders[0].shard else None,
        _core_seconds(inventory, gaps),
        notes,
        sorted(str(one.path.relative_to(folder.path)) for one in inventory.repeated),
    )


def _state(*, is_running: bool, is_stale: bool, is_finished: bool) -> State:
    if is_running:
        return "running"
    if is_stale:
        return "stale"
    return "complete" if is_finished else "incomplete"


def _name_holders(holders: list[Holder]) -> str | None:
    shards = [holder.shard for holder in holders if holder.shard]
    return f"shards {listing(shards)}" if len(shards) > 1 else next(map(str, holders), None)


def _shard_notes(folder: Folder, plan: Plan, gaps: list[MissingRange]) -> list[str]:
    """Name the unfinished shards of those that await collecting."""
    names = (place.name.partition("-of-")[2] for place in folder.shards.glob("*/*-of-*"))
    counts = sorted({int(name) for name in names if name.isdigit() and not plan.precision})
    if counts and not gaps:
        return [f"All shards are done. To collect them: matchboot run {quoted(folder)}"]
    return [
        f"Of {count} shards, these are unfinished: "
        f"{as_ranges(ShardAssignment(plan, count).unfinished(gaps))}."
        for count in counts
    ]


def interruption_notices(inventory: Inventory) -> list[str]:
    """Name the replications that crashed or ran into a time limit."""
    found: dict[tuple[str, float | None], set[int]] = {}
    for design, _, one in inventory.interruptions():
        found.setdefault((str(design), one.timeout), set()).add(one.replication)
    notices = [
        f"{'Crashed' if limit is None else f'Timed out at {limit:g} s'}: replication "
        f"{listing(sorted(numbers), most=30)} of {design}."
        for (design, limit), numbers in list(found.items())[:_MOST_LISTED]
    ]
    retries = {"--recompute" if limit is None else "a longer --timeout" for _, limit in found}
    advice = (
        f"The column `error` marks all such rows. `replay` repeats one, and `run` with "
        f"{' or '.join(sorted(retries))} tries them again."
    )
    return [*notices, advice] if notices else []


def surplus_notice(inventory: Inventory) -> str | None:
    """Say if the folder holds more replications than the plan asks for."""
    if (most := inventory.most_replications()) <= inventory.plan.replications:
        return None
    return (
        f"The folder holds up to {most:,} replications, and the summary uses only the "
        f"{inventory.plan.replications:,} that are asked for. To use more, run with --replications "
        f"{most}, or raise replications in the workflow."
    )


def stale_reasons(folder: Folder, plan: Plan) -> dict[str, tuple[str, ...]]:
    """Name the cells at whose rows ``run`` would stop, with the reasons. No user's code is run."""
    return stale_cells(Inventory(folder, as_planned_now(plan, folder)))


def _seconds_left(folder: Folder) -> float | None:
    try:
        return float(folder.time_left.read_text(encoding="utf-8"))
    except (OSError, ValueError):  # no estimate yet, or it is being written
        return None


def _core_seconds(inventory: Inventory, gaps: list[MissingRange]) -> float | None:
    """Time the rest by a few designs' last partitions."""
    begun = [gap for gap in gaps if inventory.partitions[gap.design.key]]
    timed = []
    for gap in begun[:: len(begun) // _MOST_TIMED + 1]:
        with contextlib.suppress(Damaged, OSError):
            record = max(inventory.partitions[gap.design.key], key=lambda p: p.start).read([])[1]
            rows = (record["stop"] - record["start"]) * len(record["cells"])
            timed.append((gap, record["seconds"] / rows * gap.rows))
    return seconds_to_fill(gaps, timed) if timed or not gaps else None


def cancel(path: PathLike) -> bool:
    """Stop a run or its shards, and all of its SLURM jobs. Finished work is kept.

    Parameters
    ----------
    path : path
        A results folder.

    Returns
    -------
    bool
        Whether there was anything to stop.

    Examples
    --------
    >>> matchboot.cancel("small")
    False
    """
    folder = Folder(path)
    if not (holders := live_holders(folder)):
        folder.read_plan()  # to refuse a folder that holds no study
    for holder in holders:
        request_stop(holder)
    jobs = sum(queue.cancel(folder, role, wait=_PATIENCE) for role in ("driver", "shard"))
    deadline = time.monotonic() + _PATIENCE
    while not jobs and (left := live_holders(folder)):
        if time.monotonic() > deadline:
            queue.cancel(folder)
            raise RunError(
                f"The run ({left[0]}) has not stopped. End that process; nothing will be lost."
            )
        time.sleep(0.2)
    return bool(queue.cancel(folder, wait=_PATIENCE) or jobs or holders)
