"""The driver as a batch job, so that the user can log out."""

import os
import shlex
import time
from pathlib import Path
from typing import NamedTuple

from matchboot.analysis.precision import first_round
from matchboot.analysis.summary import Summary
from matchboot.core.errors import InputError, RunError
from matchboot.execution.progress import Progress
from matchboot.execution.resources import Resources
from matchboot.execution.runner import OutOfTime, execute, prepare
from matchboot.execution.slurm import queue
from matchboot.execution.slurm.jobqueue import jobqueue
from matchboot.execution.slurm.profile import Profile, read_profile
from matchboot.execution.slurm.workers import check_workers, job_options, logs_of
from matchboot.store.folder import Folder, PathLike, write_whole
from matchboot.store.writer import open_for
from matchboot.study.workflow import Given

_MARGIN = 180.0  # seconds before its limit at which a driver stops, or a third of a short limit


class Submission(NamedTuple):
    """A driver job in the queue."""

    job: str
    log: Path
    folder: Path


def driver_script(profile: Profile, folder: Folder) -> str:
    """Return the script of the driver's job, which runs the folder's copy of the workflow."""
    options = job_options(profile.driver, "driver", folder)
    header = jobqueue().SLURMJob("", name="", processes=1, **options).job_header
    command = f"exec {options['python']} -m matchboot drive {shlex.quote(str(folder.path))}"
    return "\n".join(
        [profile.driver.shebang, header, "", *profile.driver.job_script_prologue, command, ""]
    )


def submit(
    workflow: Given,
    out: PathLike | None = None,
    *,
    cluster: PathLike,
    replications: int | None = None,
    recompute: bool = False,
    keep_stale: bool = False,
) -> Submission:
    """Queue a study on SLURM, and return the job's id, its log and the results folder.

    The workflow and the profile are copied into the folder, so later edits do not reach the job.
    The arguments are those of ``run``.
    """
    profile = read_profile(cluster)
    plan, folder = prepare(workflow, out, replications, keep_stale=keep_stale, recompute=recompute)
    check_workers(profile, folder)
    queue.check(driver_script(profile, folder), where=f"{profile.shown}, [driver]")
    for job in queue.live_jobs(folder, "driver"):
        raise RunError(
            f"Job {job.id} already serves {folder}. Wait for it, or stop it with `matchboot "
            "cancel`."
        )
    with open_for(plan, folder, Progress().note, recompute=recompute):
        folder.write_workflow(plan)
        folder.write_plan(first_round(plan))
        folder.slurm.mkdir(exist_ok=True)
        write_whole(folder.slurm / "profile.toml", profile.text.encode())
    submission = _queue_driver(profile, folder)
    for _ in range(8):  # SLURM gives a reason at its next pass over the queue
        jobs = [job for job in queue.jobs(folder) if job.id == submission.job]
        for job in jobs:
            if job.will_never_start:
                queue.cancel(folder)
                raise InputError(
                    f"{profile.shown}, [driver]: the job would never start. SLURM's reason is "
                    f"{job.reason}. Lower walltime or memory, or choose another queue."
                )
        if not any(job.state == "PENDING" and job.reason == "None" for job in jobs):
            break
        time.sleep(0.4)
    return submission


def _queue_driver(profile: Profile, folder: Folder) -> Submission:
    logs = logs_of(profile.driver, folder)
    job = queue.submit(driver_script(profile, folder), logs, "driver")
    return Submission(job, logs / f"driver-{job}.log", folder.path)


def drive(path: PathLike) -> Summary | Submission:
    """As the driver's job, finish the study, or stop before the walltime and queue another."""
    cluster = Folder(path).slurm / "profile.toml"
    profile = read_profile(cluster)
    job = os.environ.get("SLURM_JOB_ID")
    left = queue.seconds_left(job) if job else None
    deadline = None if left is None else time.monotonic() + left - min(_MARGIN, left / 3)
    plan, folder = prepare(path, path, None)
    try:
        return execute(plan, folder, Resources(cluster=cluster, deadline=deadline))
    except OutOfTime as stop:
        if not stop.committed:
            raise RunError(
                "The driver's walltime is near, and no work was finished in it, so it is not "
                "submitted again. Raise walltime under [driver], or see why workers were pending."
            ) from None
        return _queue_driver(profile, folder)
