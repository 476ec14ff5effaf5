"""Running one shard: one of K fixed parts of a study, which may all run at the same time.

A shard only adds partitions, which are Parquet files of rows, under a lock of its own. So
*collecting* the shards, which writes their summary, moves no file, and code that reads the folder
need not know of shards. The first shard to come checks the whole folder and records the plan. The
others look only at a *view*: the ``Folder``, limited to their own ranges of replications.
"""

import contextlib
import random
import time
from collections.abc import Callable, Iterator

from matchboot.core.errors import InputError, RunError, counted
from matchboot.core.paths import quoted
from matchboot.core.text import duration
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.commands.preparation import RunRequest, ready_folder
from matchboot.execution.driver.dispatch import Dispatcher
from matchboot.execution.progress import Progress
from matchboot.store.admission import check_folder
from matchboot.store.folder import Folder
from matchboot.store.inventory import Inventory
from matchboot.store.lock import InUse, Lock, refuse_if_alive, shard_holders
from matchboot.store.plan import Plan
from matchboot.store.shards import Shard, shard_gaps, study_key
from matchboot.store.writer import disk_errors, take_over, writing
from matchboot.study.staleness.edits import upgraded_plan

# A shard that meets a rival, a shard of another K, waits a random number of seconds between these.
_SHORTEST_BACKOFF = 0.05
_LONGEST_BACKOFF = 0.5
_PREPARATION_POLL_SECONDS = 0.3  # while another shard readies the folder


def run_shard(
    request: RunRequest, shard: Shard, resources: Resources, *, quiet: bool = False
) -> Folder:
    """Compute what the folder lacks of one shard, and return the folder."""
    if resources.cluster is not None:
        raise InputError(
            "A shard runs within one job, and so takes no --cluster. On SLURM, use: matchboot "
            "submit WORKFLOW --cluster PROFILE --array K"
        )
    began = time.monotonic()
    plan, folder = request.plan_workflow()
    view = shard.view_of(folder, plan)  # the folder, limited to this shard's replications
    with Progress(quiet=quiet) as progress, disk_errors(folder.given):
        _await_preparation(request, plan, folder, resources, progress)
        plan = request.continue_from(plan, view)
        n_rows = _count_rows(plan, view)
        progress.say(f"{plan.name}: shard {shard}, {counted(n_rows, 'row')} into {folder}")
        with (
            _lock_shard(shard, view, progress.note) as lock,
            writing(Inventory(view, plan, verify=True), lock, progress.note) as writer,
        ):
            gaps = shard_gaps(writer.inventory)
            if gaps:
                with Dispatcher(resources, writer, progress) as dispatcher:
                    dispatcher.fill(plan, gaps, n_rows, n_shards=shard.of)
        if gaps:
            outcome = f"Done in {duration(time.monotonic() - began)}."
        else:
            outcome = "Nothing was left to do."
        progress.say(
            f"{outcome} When all shards have ended, collect them with: "
            f"matchboot run {quoted(folder)}"
        )
    return folder


def _count_rows(plan: Plan, view: Folder) -> int:
    """Return the number of rows that belong to a shard, whether they are stored or not."""
    spans = view.spans or {}
    return sum(len(design.cells) * len(spans.get(design.key, ())) for design in plan.designs)


@contextlib.contextmanager
def _lock_shard(shard: Shard, view: Folder, note: Callable[[str], None]) -> Iterator[Lock]:
    """Hold a shard's lock, at a time when no shard of another K holds one.

    Shards of different K overlap, so together they would store some rows twice. Each takes its lock
    before it looks for the others, and so of two that start together at least one sees its rival.
    That shard gives its lock back for a random moment, and is refused if the rival has gone ahead.
    """
    while True:
        _refuse_other_counts(shard, view, note)
        with Lock(view, note) as lock:
            if not shard_holders(view, unless_of=shard.of):
                yield lock
                return
        # Users' code may have seeded the global generator alike in both shards, so it is not used.
        time.sleep(random.SystemRandom().uniform(_SHORTEST_BACKOFF, _LONGEST_BACKOFF))


def _refuse_other_counts(shard: Shard, view: Folder, note: Callable[[str], None]) -> None:
    """Raise if a shard of another K is running, and take the locks of any that have died."""
    rivals = shard_holders(view, unless_of=shard.of)
    try:
        refuse_if_alive(view, rivals, note)
    except InUse as error:
        raise RunError(
            f"Shard {shard} cannot start, because {view} is being filled by shards of another K "
            f"({error.holder}), and they would compute some of the same rows. Give every shard the "
            "same K, wait for those shards, or stop them with `matchboot cancel`."
        ) from None
    for rival in rivals:
        rival.revoke()


def _await_preparation(
    request: RunRequest, plan: Plan, folder: Folder, resources: Resources, progress: Progress
) -> None:
    """Return once the folder is ready for this study's shards. The first to come readies it."""
    while study_key(plan) not in _keys_awaiting_collection(folder):
        try:
            _prepare_for_all(request, plan, folder, resources, progress)
        except InUse as error:
            if not error.is_brief:  # only a shard that readies the folder takes a brief lock
                raise
            time.sleep(_PREPARATION_POLL_SECONDS)
            # On a shared file system, this host may have cached that there is no such folder.
            folder.make(folder.shards)


def _keys_awaiting_collection(folder: Folder) -> set[str]:
    """Return the key of the study whose shards await collecting, if there is one."""
    return {path.name for path in folder.shards.glob("[!.]*")}


def _was_begun_by_earlier_version(key: str, folder: Folder) -> bool:
    """Whether the folder's study is the one with this key, though another version planned it."""
    stored = folder.plan_if_any()
    return stored is not None and study_key(upgraded_plan(stored, folder)) == key


def _prepare_for_all(
    request: RunRequest, plan: Plan, folder: Folder, resources: Resources, progress: Progress
) -> None:
    """As the first shard to come, check the whole folder and record the plan."""
    if not folder.work.exists():  # check first, to leave no lock in a folder that is not ours
        check_folder(folder, request.continue_from(plan, folder), recompute=request.recompute)
    with Lock(folder, progress.note, is_brief=True) as lock:
        folder.make(folder.shards)
        key = study_key(plan)
        under_way = _keys_awaiting_collection(folder)
        if key in under_way:
            return
        plan = request.continue_from(plan, folder)
        is_other_study = bool(under_way) and not _was_begun_by_earlier_version(key, folder)
        if is_other_study and not (request.recompute or request.keep_stale):
            check_folder(folder, plan, recompute=False)  # raises a fuller error if rows are stale
            raise InputError(
                f"{folder} holds shards of another workflow, code or number of replications. Give "
                "every shard the same, or choose another --out. To go on with this one instead, "
                "pass --recompute, which keeps all rows that still hold."
            )
        with take_over(plan, folder, lock, progress.note, recompute=request.recompute) as writer:
            ready_folder(writer, request, resources.timeout, progress)
            folder.write_plan(plan)
            folder.make(folder.shards / key)
