"""Running a study as batch jobs, so that the user can log out.

``submit`` queues the jobs, in one of two ways. In the first, a *driver* job runs the whole study
with ``drive``, and submits workers of its own. In the second, each job of an array runs a *shard*,
which is a fixed part of the study. Then a *collector* job writes the summary with ``collect``.
"""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matchboot.core.errors import MatchbootError, RunError
from matchboot.core.paths import quoted
from matchboot.execution.clusters.pool import OutOfTime
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.clusters.slurm import sbatch, walltime
from matchboot.execution.clusters.slurm.admission import refuse_if_served, watch_start
from matchboot.execution.clusters.slurm.arrays import ArrayCheck, array_option, tasks_for
from matchboot.execution.clusters.slurm.cluster_names import on_cluster
from matchboot.execution.clusters.slurm.commands import SlurmError, with_retries
from matchboot.execution.clusters.slurm.profile import Profile, read_profile
from matchboot.execution.clusters.slurm.scripts import (
    check_workers,
    collector_script,
    driver_script,
    log_folder,
    shard_script,
)
from matchboot.execution.commands.notices import interruption_notices
from matchboot.execution.commands.preparation import RunRequest, ready_folder
from matchboot.execution.commands.run import run_study
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import check_timeout
from matchboot.results.precision import first_round
from matchboot.results.summary import Summary, compute_summary, write_summary
from matchboot.store.admission import check_folder
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.plan import Plan
from matchboot.store.shards import Shard, ShardAssignment, as_ranges, check_shard_count
from matchboot.store.writer import Writer, open_for
from matchboot.study.workflow import WorkflowArgument

_PROFILE_COPY = "profile.toml"

# A driver stops this many seconds before its time limit, but uses at least two thirds of its time.
_WALLTIME_MARGIN = 180.0
_MARGIN_DIVISOR = 3


class Submission(NamedTuple):
    """A job in the queue, which drives a study or collects its shards.

    Attributes
    ----------
    job : str
        Its id in SLURM.
    log, folder : Path
        Its log, and the results folder.
    array : str or None
        The id of the shards' job array, if any were unfinished.
    shards : list of int
        Those shards.

    Examples
    --------
    >>> queued.job.isdigit(), queued.folder.name
    (True, 'queued')
    """

    job: str
    log: Path
    folder: Path
    array: str | None = None
    shards: Sequence[int] = ()


def submit(
    workflow: WorkflowArgument,
    out: PathLike | None = None,
    *,
    cluster: PathLike,
    replications: int | None = None,
    recompute: bool = False,
    keep_stale: bool = False,
    timeout: float | None = None,
    array: int | None = None,
) -> Submission:
    """Queue a study on SLURM, so that you can log out.

    The workflow and the profile are copied into the folder, so later edits do not reach the job.

    Parameters
    ----------
    cluster : path
        A SLURM profile.
    workflow, out, replications, recompute, keep_stale, timeout
        As in ``run``.
    array : int, optional
        Run the study as a job array of so many shards, with no driver and no network between jobs.

    Returns
    -------
    Submission

    Examples
    --------
    >>> queued = matchboot.submit("quickstart", "queued", cluster="profile.toml", replications=10)
    """
    check_timeout(timeout)
    profile = read_profile(cluster)
    request = RunRequest(workflow, out, replications, recompute=recompute, keep_stale=keep_stale)
    plan, folder = request.plan_for_folder()
    if array is None:
        return _submit_driver(request, plan, folder, profile, timeout)
    return _submit_array(request, plan, folder, profile, timeout, check_shard_count(array))


def _submit_driver(
    request: RunRequest, plan: Plan, folder: Folder, profile: Profile, timeout: float | None
) -> Submission:
    """Queue the job that drives the study, and that submits workers of its own."""
    refuse_if_served(folder)
    check_workers(profile, folder)
    sbatch.check_script(driver_script(profile, folder), where=f"{profile.path}, [driver]")
    with open_for(plan, folder, Progress().note, recompute=request.recompute) as writer:
        _record_study(writer, request, plan, profile, timeout)
    submission = _queue_driver(profile, folder, timeout)
    watch_start(submission.job, profile, folder)
    return submission


def _submit_array(
    request: RunRequest,
    plan: Plan,
    folder: Folder,
    profile: Profile,
    timeout: float | None,
    n_shards: int,
) -> Submission:
    """Queue the unfinished shards as a job array, and then the job that collects them."""
    shards = _prepare_array(request, plan, folder, profile, timeout, n_shards)
    if not shards:
        return _queue_collector(profile, folder, n_shards)

    array, cluster = _queue_shards(profile, folder, timeout, n_shards, shards)
    try:
        collector = _queue_collector(profile, folder, n_shards, array, on_cluster(cluster))
    except MatchbootError as error:
        raise RunError(
            f"The job array {array} was submitted and goes on, but the job that collects it was "
            f"refused. {error}\nWhen `matchboot status {quoted(folder)}` says that all shards are "
            f"done, collect them with: matchboot run {quoted(folder)}"
        ) from error
    return collector._replace(array=array, shards=shards)


def _prepare_array(
    request: RunRequest,
    plan: Plan,
    folder: Folder,
    profile: Profile,
    timeout: float | None,
    n_shards: int,
) -> list[int]:
    """Check that SLURM would take the array, ready the folder, and return the unfinished shards."""
    assignment = ShardAssignment(plan, n_shards)
    sbatch.check_log_folder(log_folder(profile.workers, folder))
    sbatch.check_log_folder(log_folder(profile.driver, folder))
    refuse_if_served(folder)

    # The limits are checked before the folder is written, so that a refusal leaves it as it was.
    inventory = check_folder(folder, plan, recompute=request.recompute)
    expected = assignment.unfinished(inventory.gaps())
    check = ArrayCheck(profile, folder, n_shards)
    check.require_room(expected)

    with open_for(plan, folder, Progress().note, recompute=request.recompute) as writer:
        _record_study(writer, request, plan, profile, timeout)
        shards = assignment.unfinished(writer.inventory.gaps())
        if shards:
            _mark_shards_under_way(folder, plan, Shard(shards[0], n_shards))
    if shards != expected:  # rows that crashed or timed out are to be tried again
        check.require_room(shards)
    return shards


def _mark_shards_under_way(folder: Folder, plan: Plan, shard: Shard) -> None:
    """Make one shard's folder, from which `status` and the shards learn that the study is ready."""
    folder.make(shard.place_in(folder, plan))


def _record_study(
    writer: Writer, request: RunRequest, plan: Plan, profile: Profile, timeout: float | None
) -> None:
    """Copy the workflow, the plan and the profile into the folder, where the jobs read them."""
    folder = writer.folder
    ready_folder(writer, request, timeout, Progress())
    folder.write_plan(first_round(plan))
    folder.make(folder.slurm)
    write_whole(folder.slurm / _PROFILE_COPY, profile.text.encode())


def _queue_shards(
    profile: Profile, folder: Folder, timeout: float | None, n_shards: int, shards: list[int]
) -> tuple[str, str]:
    """Queue some shards, and return the id of their array and the cluster that took it."""
    script = shard_script(profile, folder, n_shards, timeout)
    logs = log_folder(profile.workers, folder)
    options = [array_option(tasks_for(shards))]
    submitter = sbatch.Submitter(script, logs, "shard", folder, options)
    try:
        array = with_retries(submitter.submit, waits_for_room=False)
    except SlurmError as error:
        if not error.is_queue_full:
            raise
        raise RunError(
            f"Other jobs have just taken the room for --array {n_shards}, and nothing was queued. "
            f"Repeat the command to see how many shards fit now. {error}"
        ) from None
    watch_start(array, profile, folder)
    return array, submitter.cluster


def _queue_collector(
    profile: Profile,
    folder: Folder,
    n_shards: int,
    array: str | None = None,
    cluster_options: Sequence[str] = (),
) -> Submission:
    """Queue the job that writes the summary. It waits for the array, if there is one."""
    script = collector_script(profile, folder, n_shards)
    logs = log_folder(profile.driver, folder)
    options = list(cluster_options)
    if array is not None:
        options.append(f"--dependency=afterany:{array}")
    submitter = sbatch.Submitter(script, logs, "driver", folder, options)
    job = with_retries(submitter.submit, waits_for_room=False)
    watch_start(job, profile, folder, follows=array)
    return Submission(job, logs / f"driver-{job}.log", folder.path)


def _queue_driver(profile: Profile, folder: Folder, timeout: float | None) -> Submission:
    script = driver_script(profile, folder, timeout)
    logs = log_folder(profile.driver, folder)
    submitter = sbatch.Submitter(script, logs, "driver", folder)
    job = with_retries(submitter.submit)
    return Submission(job, logs / f"driver-{job}.log", folder.path)


def collect(path: PathLike, shards: int) -> Summary:
    """As the collector, write the summary of a study that was split into ``shards`` parts.

    If a shard is unfinished, this raises after writing the summary. It computes no rows itself.
    """
    folder = Folder(path)
    plan = folder.read_plan()
    progress = Progress()
    with open_for(plan, folder, progress.note, recompute=False) as writer:
        summary = compute_summary(writer.inventory, writer.set_aside)
        write_summary(folder, summary.frame)
        for notice in interruption_notices(writer.inventory):
            progress.note(notice)
        unfinished = ShardAssignment(plan, shards).unfinished(writer.inventory.gaps())
        if unfinished:
            _mark_shards_under_way(folder, plan, Shard(unfinished[0], shards))
            raise RunError(
                f"Of {shards} shards, these are unfinished: {as_ranges(unfinished)}. Their logs, "
                "shard-JOB_NUMBER.log, say why. Repeat the submit command to run only those."
            )
    return summary


def drive(path: PathLike, timeout: float | None = None) -> Summary | Submission:
    """As the driver's job, finish the study and return its summary.

    If the job's walltime comes near first, queue another driver and return that ``Submission``.
    """
    folder = Folder(path)
    profile_path = folder.slurm / _PROFILE_COPY
    profile = read_profile(profile_path)
    resources = Resources(
        cluster=profile_path, deadline=_driver_deadline(), timeout=timeout, is_profile_checked=True
    )
    try:
        summary, _ = run_study(RunRequest(workflow=path, out=path), resources)
    except OutOfTime as stop:
        if not stop.committed:
            raise RunError(
                "The driver's walltime is near, and no work was finished in it, so it is not "
                "submitted again. Raise walltime under [driver], or see why workers were pending."
            ) from None
        return _queue_driver(profile, folder, timeout)
    return summary


def _driver_deadline() -> float | None:
    """Return when the driver must stop, on the clock of time.monotonic, or None outside a job."""
    job_id = os.environ.get("SLURM_JOB_ID")
    if not job_id:
        return None
    seconds_left = walltime.seconds_left(job_id)
    margin = min(_WALLTIME_MARGIN, seconds_left / _MARGIN_DIVISOR)
    return time.monotonic() + seconds_left - margin
