"""Looking at a run from another process, and stopping it.

This needs neither numba nor Dask, and runs no user's code. A *holder* is a live run or shard, which
holds a lock in the results folder. ``submit.py`` defines drivers and shards.
"""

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
from matchboot.execution.commands.notices import interruption_notices, surplus_notice
from matchboot.store.folder import Folder, PathLike
from matchboot.store.inventory import Inventory, MissingRange, seconds_to_fill
from matchboot.store.lock import Holder, live_holders, request_stop
from matchboot.store.partition import Damaged
from matchboot.store.plan import MENDED, Plan
from matchboot.store.shards import ShardAssignment, as_ranges
from matchboot.store.stale import in_words, stale_cells
from matchboot.study.staleness.edits import as_planned_now
from matchboot.study.staleness.historical_fixes import cells_planned_before_fixes

State = Literal["running", "stale", "incomplete", "complete"]

_MOST_LISTED = 10  # cells or files under each heading
_MOST_TIMED = 40  # Parquet files that are opened to estimate the time left
_STOP_PATIENCE = 60.0  # seconds that a run or job may take to stop
_STOP_POLL_SECONDS = 0.2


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
    >>> status = matchboot.status("small")
    >>> status.done, status.total, status.stale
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
        text = "\n".join(self.lines())
        return f"<pre>{html.escape(text)}</pre>"

    def lines(self) -> Iterator[str]:
        """Say it in words."""
        if self.runner:
            yield f"{self.state} ({self.runner})"
        else:
            yield self.state
        n_complete = self.cells - len(self.incomplete)
        all_cells = counted(self.cells, "cell")
        yield f"{self.done:,} of {self.total:,} rows; {n_complete:,} of {all_cells} complete"
        if self.seconds_left is not None:
            yield f"About {duration(max(self.seconds_left, 1))} left."
        elif self.core_seconds_left:
            yield f"About {duration(max(self.core_seconds_left, 1))} left, on one core."

        lacking = [f"{cell}: lacks {counted(n, 'row')}" for cell, n in self.incomplete.items()]
        yield from _list_under("incomplete", lacking)
        yield from _list_under("stale", [f"{cell}: {why}" for cell, why in self.stale.items()])
        yield from _list_under("damaged", self.damaged)
        yield from _list_under("repeats rows", self.repeated)
        if self.damaged or self.repeated:
            yield "`run` sets these files aside. Until then, they mislead plain pd.read_parquet."
        yield from self.notes
        if self.stale:
            yield "`run --recompute` replaces stale rows, and `run --keep-stale` vouches for them."
        if self.state == "incomplete":
            yield "To resume, repeat the command that started it."


def _list_under(heading: str, items: list[str]) -> Iterator[str]:
    for item in items[:_MOST_LISTED]:
        yield f"  {heading}: {item}"
    if len(items) > _MOST_LISTED:
        yield f"  and {len(items) - _MOST_LISTED:,} more; --json lists all"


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
    # The locks are read before the files, so a run that ends in between has finished its files.
    holders = live_holders(folder)
    is_whole_run_live = bool(holders) and not holders[0].shard  # a run that is not a shard
    runner = _name_holders(holders)
    plan = folder.read_plan()
    inventory = Inventory(folder, plan, verify=verify)
    gaps = inventory.gaps()
    incomplete = _missing_rows_by_cell(gaps)
    is_finished = not incomplete and plan.settled

    notes = _notes_on_rows(inventory) + _notes_on_stuck_tasks(folder, holders)
    if not is_finished and not is_whole_run_live:
        queued_jobs, queue_notes = _ask_slurm(folder)
        runner = queued_jobs or runner
        notes += queue_notes
    notes += _notes_on_shards(folder, plan, gaps)
    stale = {cell: in_words([reasons]) for cell, reasons in stale_reasons(folder, plan).items()}

    return Status(
        state=_state(is_running=bool(runner), is_stale=bool(stale), is_finished=is_finished),
        done=plan.n_rows - sum(incomplete.values()),
        total=plan.n_rows,
        cells=plan.n_cells,
        incomplete=incomplete,
        damaged=_damaged_files(inventory),
        runner=runner,
        stale=stale,
        seconds_left=_read_seconds_left(folder) if is_whole_run_live else None,
        core_seconds_left=_estimate_core_seconds(inventory, gaps),
        notes=notes,
        repeated=_repeating_files(inventory),
    )


def stale_reasons(folder: Folder, plan: Plan) -> dict[str, tuple[str, ...]]:
    """Name the cells at whose rows ``run`` would stop, with the reasons. No user's code is run."""
    return stale_cells(Inventory(folder, as_planned_now(plan, folder)))


def _state(*, is_running: bool, is_stale: bool, is_finished: bool) -> State:
    if is_running:
        return "running"
    if is_stale:
        return "stale"
    return "complete" if is_finished else "incomplete"


def _name_holders(holders: list[Holder]) -> str | None:
    if not holders:
        return None
    shards = [holder.shard for holder in holders if holder.shard]
    if len(shards) > 1:
        return f"shards {listing(shards)}"
    return str(holders[0])


def _missing_rows_by_cell(gaps: list[MissingRange]) -> dict[str, int]:
    missing: dict[str, int] = {}
    for gap in gaps:
        for cell in gap.cells:
            name = gap.design.describe(cell)
            missing[name] = missing.get(name, 0) + gap.stop - gap.start
    return missing


def _damaged_files(inventory: Inventory) -> list[str]:
    root = inventory.folder.path
    return [f"{damage.path.relative_to(root)}: {damage.reason}" for damage in inventory.damaged]


def _repeating_files(inventory: Inventory) -> list[str]:
    root = inventory.folder.path
    return sorted(str(partition.path.relative_to(root)) for partition in inventory.repeated)


def _notes_on_rows(inventory: Inventory) -> list[str]:
    """Return the notes on rows that were vouched for, not asked for, interrupted, or in doubt."""
    notes = list(inventory.plan.vouched)
    surplus = surplus_notice(inventory)
    if surplus:
        notes.append(surplus)
    notes += interruption_notices(inventory)
    notes += _notes_on_old_faults(inventory.plan)
    return notes


def _notes_on_old_faults(plan: Plan) -> list[str]:
    """Name the users' DGPs whose rows a fault of an earlier version may have reached.

    That depends on what their samples hold, which cannot be known without running them.
    """
    notes = []
    for design, _, faults, is_sure in cells_planned_before_fixes(plan):
        if not is_sure:
            descriptions = "; and ".join(MENDED[fault] for fault in faults)
            notes.append(
                f"If the samples of {design.dgp.label} have clusters or weights, some rows are "
                f"stale: {descriptions}. `run --dry-run` finds out."
            )
    return list(dict.fromkeys(notes))


def _notes_on_stuck_tasks(folder: Folder, holders: list[Holder]) -> list[str]:
    """Return what each live run or shard has written about its tasks that seem stuck."""
    notes = []
    for holder in holders:
        work_folder = holder.place.parent.parent  # a lock's place is WORK_FOLDER/locks/NUMBER
        with contextlib.suppress(OSError, ValueError):  # usually there is no such file
            notes += (work_folder / folder.stuck.name).read_text(encoding="utf-8").splitlines()
    return notes


def _ask_slurm(folder: Folder) -> tuple[str, list[str]]:
    """Describe the jobs that `submit` has in the queue, and give notes on what holds them up."""
    try:
        jobs = queue.live_jobs(folder, patience=0)
    except SlurmError as error:
        return "", [f"A driver may be waiting in the queue, but SLURM cannot say. {error}"]
    submitted = [job for job in jobs if job.role != "worker"]
    remedies = [f"{job.reason}: {job.obstacle.remedy}" for job in submitted if job.obstacle]
    return queue.describe_jobs(submitted), list(dict.fromkeys(remedies))


def _notes_on_shards(folder: Folder, plan: Plan, gaps: list[MissingRange]) -> list[str]:
    """If the folder has shards that await collecting, name those that are unfinished."""
    if plan.precision:  # such a study cannot run in shards
        return []
    shard_counts = set()
    for shard_folder in folder.shards.glob("*/*-of-*"):
        _number, _, count = shard_folder.name.partition("-of-")
        if count.isdigit():
            shard_counts.add(int(count))
    if shard_counts and not gaps:
        return [f"All shards are done. To collect them: matchboot run {quoted(folder)}"]

    notes = []
    for n_shards in sorted(shard_counts):
        unfinished = ShardAssignment(plan, n_shards).unfinished(gaps)
        notes.append(f"Of {n_shards} shards, these are unfinished: {as_ranges(unfinished)}.")
    return notes


def _read_seconds_left(folder: Folder) -> float | None:
    """Return the live run's own estimate."""
    try:
        return float(folder.time_left.read_text(encoding="utf-8"))
    except (OSError, ValueError):  # there is no estimate yet, or it is being written
        return None


def _estimate_core_seconds(inventory: Inventory, gaps: list[MissingRange]) -> float | None:
    """Estimate the seconds that the missing rows need on one core.

    The pace comes from the last stored files of some designs that lack rows. Return None if rows
    are missing and no such file can be read.
    """
    begun = [gap for gap in gaps if inventory.partitions[gap.design.key]]
    step = len(begun) // _MOST_TIMED + 1
    timed_gaps = []
    for gap in begun[::step]:
        last = max(inventory.partitions[gap.design.key], key=lambda partition: partition.start)
        try:
            _, record = last.read([])
        except (Damaged, OSError):
            continue
        n_rows = (record["stop"] - record["start"]) * len(record["cells"])
        timed_gaps.append((gap, record["seconds"] / n_rows * gap.rows))
    if gaps and not timed_gaps:
        return None
    return seconds_to_fill(gaps, timed_gaps)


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
    holders = live_holders(folder)
    if not holders:
        folder.read_plan()  # to refuse a folder that holds no study
    for holder in holders:
        request_stop(holder)

    # Workers are cancelled last, since a live driver would replace them.
    n_cancelled = queue.cancel(folder, "driver", wait=_STOP_PATIENCE)
    n_cancelled += queue.cancel(folder, "shard", wait=_STOP_PATIENCE)
    if not n_cancelled:  # any run is an ordinary process, which has to stop by itself
        _wait_for_holders(folder)
    n_cancelled += queue.cancel(folder, wait=_STOP_PATIENCE)
    return bool(n_cancelled or holders)


def _wait_for_holders(folder: Folder) -> None:
    """Return once nothing holds a lock. If that takes too long, cancel all jobs and raise."""
    deadline = time.monotonic() + _STOP_PATIENCE
    while True:
        holders = live_holders(folder)
        if not holders:
            return
        if time.monotonic() > deadline:
            queue.cancel(folder)
            raise RunError(
                f"The run ({holders[0]}) has not stopped. End that process; nothing will be lost."
            )
        time.sleep(_STOP_POLL_SECONDS)
