"""What every way of running a study does first: plan the study, and ready its folder."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.core.paths import ONLY_YOURS
from matchboot.execution.progress import Progress
from matchboot.store.folder import Folder, PathLike
from matchboot.store.partition import Interruption
from matchboot.store.plan import Plan
from matchboot.store.stale import keeping_stale
from matchboot.store.writer import Writer
from matchboot.study.planning import plan_study
from matchboot.study.staleness.history import with_folder_history
from matchboot.study.staleness.packages import version_changes
from matchboot.study.workflow import WorkflowArgument, WorkflowSource, find_workflow


@dataclass(frozen=True)
class RunRequest:
    """What the user asks to have computed. The fields are arguments of ``run``."""

    workflow: WorkflowArgument | WorkflowSource
    out: PathLike | None = None
    replications: int | None = None
    recompute: bool = False
    keep_stale: bool = False

    def plan_workflow(self) -> tuple[Plan, Folder]:
        """Plan the workflow, and name its results folder. Nothing is written."""
        if self.keep_stale and self.recompute:
            raise InputError("--keep-stale keeps the rows that --recompute replaces. Give one.")
        if isinstance(self.workflow, WorkflowSource):
            source = self.workflow
        else:
            source = find_workflow(self.workflow)
        folder = Folder(self.out or source.folder or Path("results", source.name))
        return plan_study(source, self.replications), folder

    def continue_from(self, plan: Plan, folder: Folder) -> Plan:
        """Return the plan, made to accept those of the folder's rows that are to be kept.

        A new plan accepts only rows with its own fingerprints. The folder's history adds other
        fingerprints: those that the same code had under another release, and those that the user
        kept earlier with ``keep_stale``, unless ``recompute`` is set. ``keep_stale`` then adds the
        fingerprints of the rows that are stale now.
        """
        plan = with_folder_history(plan, folder, recompute=self.recompute)
        if self.keep_stale:
            return keeping_stale(folder, plan)
        return plan

    def plan_for_folder(self) -> tuple[Plan, Folder]:
        """Do ``plan_workflow`` and then ``continue_from``. Nothing is written."""
        plan, folder = self.plan_workflow()
        return self.continue_from(plan, folder), folder


def ready_folder(
    writer: Writer, request: RunRequest, timeout: float | None, progress: Progress
) -> None:
    """Record the workflow, take out the rows to try again, and give notices about the folder.

    A row that crashed is tried again if the request has ``recompute``. A row that timed out is
    tried again if ``timeout``, in seconds, is longer than the limit that the row ran into. None
    sets no limit, and yet retries no such row, because the row might then hang for ever.
    """

    def deserves_retry(interruption: Interruption) -> bool:
        if interruption.timeout is None:  # the row crashed
            return request.recompute
        return (timeout or 0) > interruption.timeout

    plan = writer.inventory.plan
    writer.folder.write_workflow(plan)
    writer.reopen(deserves_retry)
    changes = version_changes(writer.inventory)
    if changes:
        warnings.warn(
            f"Your code loads other versions of packages than gave some stored rows: "
            f"{'; '.join(changes)}. The rows stay. If a number may differ, use another --out.",
            MatchbootWarning,
            stacklevel=2,
        )
    _note_stored_data(plan, writer.folder, progress)


def _note_stored_data(plan: Plan, folder: Folder, progress: Progress) -> None:
    """Tell the user if the results folder holds a copy of their data."""
    copies = []
    if plan.stored_data:
        copies.append(f"the whole of {listing(plan.stored_data)}, in study.json")
    copies += [path.name for path in sorted(folder.path.glob("data-*.parquet"))]
    if copies:
        progress.note(
            f"{folder} holds your data: {'; '.join(copies)}. {ONLY_YOURS}Share with care."
        )
