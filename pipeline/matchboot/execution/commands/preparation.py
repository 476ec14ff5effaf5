"""What every way to run a study does first: plan it, and ready its folder."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from matchboot.core.errors import InputError, MatchbootWarning, listing
from matchboot.core.paths import ONLY_YOURS
from matchboot.execution.progress import Progress
from matchboot.store.folder import Folder, PathLike
from matchboot.store.plan import Plan
from matchboot.store.stale import keeping_stale
from matchboot.store.writer import Writer
from matchboot.study.planning import plan_study
from matchboot.study.staleness.history import continuing
from matchboot.study.staleness.packages import version_changes
from matchboot.study.workflow import Given, Source, find_workflow


@dataclass(frozen=True)
class RunRequest:
    """What the user asks to have computed, with the arguments of ``run``."""

    workflow: Given | Source
    out: PathLike | None = None
    replications: int | None = None
    recompute: bool = False
    keep_stale: bool = False

    def planned(self) -> tuple[Plan, Folder]:
        """Plan the workflow, and name its results folder. Nothing is written."""
        if self.keep_stale and self.recompute:
            raise InputError("--keep-stale keeps the rows that --recompute replaces. Give one.")
        given = self.workflow
        source = given if isinstance(given, Source) else find_workflow(given)
        folder = Folder(self.out or source.folder or Path("results", source.name))
        return plan_study(source, self.replications), folder

    def continued(self, plan: Plan, folder: Folder) -> Plan:
        """Return the plan that accepts those of the folder's rows which are to be kept."""
        plan = continuing(plan, folder, recompute=self.recompute)
        return keeping_stale(folder, plan) if self.keep_stale else plan

    def prepared(self) -> tuple[Plan, Folder]:
        """Do both."""
        plan, folder = self.planned()
        return self.continued(plan, folder), folder


def begin(writer: Writer, request: RunRequest, timeout: float | None, progress: Progress) -> None:
    """Record the workflow, take out the rows to try again, and say if the folder holds data.

    Those are timed-out rows under a longer limit, and crashed ones on request.
    """
    plan, folder = writer.inventory.plan, writer.folder
    folder.write_workflow(plan)
    writer.reopen(
        lambda one: request.recompute if one.timeout is None else (timeout or 0) > one.timeout
    )
    changes = version_changes(writer.inventory)
    if changes:
        warnings.warn(
            f"Your code loads other versions of packages than gave some stored rows: "
            f"{'; '.join(changes)}. The rows stay. If a number may differ, use another --out.",
            MatchbootWarning,
            stacklevel=2,
        )
    held = [f"the whole of {listing(plan.stored_data)}, in study.json"] * bool(plan.stored_data)
    if held := held + [path.name for path in sorted(folder.path.glob("data-*.parquet"))]:
        progress.note(f"{folder} holds your data: {'; '.join(held)}. {ONLY_YOURS}Share with care.")
