"""Keeping the workers' jobs alive: submitting, watching and replacing them.

This happens on a thread of its own, so that a slow SLURM controller holds up no task. Whenever the
run has to wait for SLURM, the user is told why. The *driver's thread* is the one that hands out
tasks, in ``driver/dispatch.py``.

A job is *connected* while one of its workers is known to the Dask scheduler. A *false start* is a
job that failed without ever connecting. Repeated false starts end the run, since they usually mean
that the nodes cannot reach the scheduler or cannot run matchboot.
"""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from matchboot.core.errors import InputError, RunError, counted
from matchboot.core.text import duration
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.commands import Outage, SlurmError
from matchboot.execution.clusters.slurm.profile import Profile, WorkerSettings
from matchboot.execution.clusters.slurm.queue import NO_REASON, QueuedJob
from matchboot.execution.clusters.slurm.sbatch import Submitter
from matchboot.execution.clusters.slurm.scripts import log_folder
from matchboot.execution.progress import Progress
from matchboot.store.writer import Writer

_MOST_FALSE_STARTS = 2  # in a row
_SLOW_START = 45.0  # seconds that a job may stay unconnected, or in an odd state, without remark
_LONGEST_START = 180.0  # seconds beyond death_timeout after which an unconnected job is given up
_LOOP_SECONDS = 0.2
_LOG_LINES_QUOTED = 15

# squeue is asked less often while nothing changes. The pause in seconds starts at the shortest, and
# grows by a tenth of the time since a job last connected or disconnected.
_SHORTEST_POLL_PAUSE = 1
_LONGEST_POLL_PAUSE = 30
_POLL_PAUSE_DIVISOR = 10

# By default, 3 * jobs + 5 jobs may be replaced with no work finished in between.
_REPLACEMENTS_PER_JOB = 3
_SPARE_REPLACEMENTS = 5


class _JobCondition(NamedTuple):
    """How a job stood when it was last seen, and since when it has stood so."""

    description: str
    since: float  # on the clock of time.monotonic


class JobMonitor(threading.Thread):
    """Keeps as many worker jobs in the queue as the profile asks for.

    The driver's thread calls ``update``, ``stop`` and ``cancellable``. All else runs on this one.
    """

    def __init__(
        self, script: str, address: str, profile: Profile, writer: Writer, progress: Progress
    ) -> None:
        super().__init__(name="matchboot-job-monitor", daemon=True)
        self._profile = profile
        self._folder = writer.folder
        self._folder_lock = writer.lock
        self._progress = progress
        self._logs = log_folder(profile.workers, writer.folder)
        self._submitter = Submitter(script, self._logs, "worker", writer.folder)
        self._how_to_connect = (
            f"The scheduler listens at {address}. If the nodes cannot reach that, set host or "
            f"interface in {profile.path}."
        )

        # What the driver's thread reports.
        self._connected: frozenset[str] = frozenset()
        self._ever_connected: set[str] = set()
        self._connected_changed_at = time.monotonic()
        self._n_committed = 0  # partitions
        self._stop_requested = threading.Event()

        # The jobs, by id.
        self._submitted: set[str] = set()
        self._live: dict[str, _JobCondition] = {}  # those that have not ended or been given up
        self._running: set[str] = set()  # according to SLURM, whether connected or not

        # How many more jobs may fail.
        self._replacements = _allowed_replacements(profile.workers)
        self._submissions_left = profile.workers.jobs + self._replacements
        self._n_committed_at_refill = 0
        self._false_starts = 0

        # What there is to tell.
        self._last_failure = ""
        self._queue_state = ""
        self._noted: set[str] = set()
        self._error: Exception | None = None

    def update(self, connected: frozenset[str], n_committed: int) -> str:
        """Take the ids of the connected jobs, and the number of partitions committed so far.

        Return the state of the queue in words, or raise the error that ended this thread.
        """
        if self._error is not None:
            raise self._error
        if connected != self._connected:
            if connected - self._ever_connected:  # a new job has shown that connecting works
                self._false_starts = 0
            self._ever_connected |= connected
            self._connected = connected
            self._connected_changed_at = time.monotonic()
        self._n_committed = n_committed
        return self._queue_state

    def stop(self) -> None:
        """End the thread, and return once it can submit no more jobs."""
        self._stop_requested.set()
        self.join()

    def cancellable(self, jobs: list[QueuedJob]) -> list[QueuedJob]:
        """Return those of the folder's jobs that this run may cancel.

        If another run has taken the folder over, the jobs that this run did not submit are spared.
        """
        if not jobs or self._folder_lock.is_held:
            return list(jobs)
        return [job for job in jobs if job.id in self._submitted]

    def run(self) -> None:
        submitting = _RepeatedStep(
            self._submit_missing_jobs, is_vital=lambda: not self._live, note=self._note_once
        )
        polling = _RepeatedStep(
            self._poll_queue, is_vital=lambda: not self._connected, note=self._note_once
        )
        try:
            polled_at = time.monotonic()
            while not self._stop_requested.is_set():
                submitting.attempt()
                self._stop_requested.wait(_LOOP_SECONDS)
                if time.monotonic() - polled_at > self._poll_pause():
                    polling.attempt()
                    polled_at = time.monotonic()
        except Exception as error:
            self._error = error

    def _poll_pause(self) -> float:
        unchanged_for = time.monotonic() - self._connected_changed_at
        return min(_SHORTEST_POLL_PAUSE + unchanged_for / _POLL_PAUSE_DIVISOR, _LONGEST_POLL_PAUSE)

    def _submit_missing_jobs(self) -> None:
        """Submit jobs up to the profile's number, or raise if that has become pointless."""
        if self._n_committed > self._n_committed_at_refill:  # finished work renews the allowance
            self._n_committed_at_refill = self._n_committed
            self._submissions_left = max(self._submissions_left, self._replacements)

        if self._false_starts >= _MOST_FALSE_STARTS and not self._connected:
            # Wait for the running jobs, since a bad node fails jobs faster than good ones connect.
            if self._running:
                return
            raise RunError(
                f"Worker jobs die before they connect. {self._last_failure}\n{self._how_to_connect}"
            )

        while len(self._live) < self._profile.workers.jobs and self._submissions_left:
            if self._stop_requested.is_set():
                return
            self._folder_lock.confirm()
            job_id = self._submitter.submit()
            self._submitted.add(job_id)
            self._live[job_id] = _JobCondition("", time.monotonic())
            self._submissions_left -= 1

        if not self._live:
            raise RunError(
                f"No worker job is left, after {counted(self._replacements, 'replacement')} with "
                f"no work finished in between. Run again to resume. {self._last_failure}"
            )

    def _poll_queue(self) -> None:
        """Ask SLURM how the jobs stand, and act on any that have ended or are held up."""
        listed = {job.id: job for job in queue.jobs(self._folder) if job.role == "worker"}
        watched = [job for job in listed.values() if job.id in self._live]
        self._running = {job.id for job in watched if job.state == "RUNNING"}
        self._queue_state = _describe_pending(watched)

        for job_id in sorted(self._live):
            job = listed.get(job_id)
            if job is None:
                self._drop(job_id, "ended as gone", is_fault=True)
            else:
                self._watch(job)

        # If sbatch's last reply was lost, an unknown job may be the one that sbatch queued.
        if not self._submitter.is_in_doubt:
            self._cancel_strays(list(listed.values()))

    def _cancel_strays(self, listed: list[QueuedJob]) -> None:
        """Cancel the jobs that were given up, and those of a run that has died."""
        active = [job for job in listed if job.is_pending or job.state == "RUNNING"]
        strays = [job for job in active if job.id not in self._live]
        queue.cancel_jobs(self.cancellable(strays))

    def _watch(self, job: QueuedJob) -> None:
        if job.has_ended:
            self._drop(job.id, f"ended as {job.state}", is_fault=job.state != "CANCELLED")
        elif job.is_pending:
            self._watch_pending(job)
        elif job.state == "RUNNING" and job.id not in self._connected:
            self._watch_unconnected(job)
        else:
            seconds = self._record_condition(job.id, job.state)
            if job.state != "RUNNING" and seconds > _SLOW_START:
                self._handle_lasting_state(job)

    def _record_condition(self, job_id: str, description: str) -> float:
        """Note how a job stands, and return the seconds for which it has stood so."""
        if self._live[job_id].description != description:
            self._live[job_id] = _JobCondition(description, time.monotonic())
        return time.monotonic() - self._live[job_id].since

    def _watch_pending(self, job: QueuedJob) -> None:
        """Say why a job waits. If it will never start, replace it or end the run."""
        obstacle = job.obstacle
        seconds = self._record_condition(job.id, f"{job.reason} {obstacle}")
        if obstacle is None or seconds < obstacle.grace:
            if job.reason != NO_REASON:
                message = f"Worker jobs are pending. SLURM's reason: {job.reason}."
                if obstacle is not None:
                    message += f" {obstacle.remedy}"
                self._note_once(message)
            return

        problem = (
            f"job {job.id} will never start. SLURM's reason is {job.reason}. {obstacle.remedy}"
        )
        others_go_on = bool(self._connected or self._running)
        may_fail_again = self._false_starts + 1 < _MOST_FALSE_STARTS
        if obstacle.affects_one_job and (others_go_on or may_fail_again):
            self._drop(job.id, f"is given up, as it stays {job.reason}", is_fault=True)
        elif others_go_on:
            self._note_once(f"Some workers go on, but {problem}")
        else:
            raise InputError(f"{self._profile.path}, [slurm]: {problem}")

    def _watch_unconnected(self, job: QueuedJob) -> None:
        """Remark on a job that runs but has no worker, and in the end give it up."""
        seconds = self._record_condition(job.id, "unconnected")
        if seconds > self._profile.workers.death_timeout + _LONGEST_START:
            fate = f"is given up, with no worker for {duration(seconds)}"
            self._drop(job.id, fate, is_fault=True)
        elif seconds > _SLOW_START and job.id not in self._ever_connected:
            self._note_once(f"A worker job runs, but has not connected. {self._how_to_connect}")

    def _handle_lasting_state(self, job: QueuedJob) -> None:
        """Deal with a job that has long been neither pending nor running, and has not ended."""
        if job.state == "COMPLETING":  # which lasts for as long as the job's node hangs
            self._drop(job.id, "is given up, as it stays COMPLETING", is_fault=False)
        else:
            self._note_once(
                f"A worker job stays {job.state}. If that lasts, `scancel` it for another."
            )

    def _drop(self, job_id: str, fate: str, *, is_fault: bool) -> None:
        """Stop counting on a job, so that it is replaced.

        ``fate`` completes the sentence "Worker job 12 ...". Only with ``is_fault`` can the job
        count as a false start.
        """
        del self._live[job_id]
        self._running.discard(job_id)
        self._last_failure = self._describe_failure(job_id, fate)
        # The failure of a node says nothing about whether jobs can connect.
        if is_fault and job_id not in self._ever_connected and "NODE_FAIL" not in fate:
            self._false_starts += 1
        self._progress.say(f"Worker job {job_id} {fate}.")

    def _describe_failure(self, job_id: str, fate: str) -> str:
        log = self._logs / f"worker-{job_id}.log"
        try:
            lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
        except OSError:
            return f"Job {job_id} {fate}, with no log. Can its node see {self._logs}?"
        last_lines = "\n".join(lines[-_LOG_LINES_QUOTED:])
        return f"Job {job_id} {fate}. The last lines of {log}:\n{last_lines}"

    def _note_once(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            self._progress.note(text)


def _allowed_replacements(workers: WorkerSettings) -> int:
    if workers.replacements is not None:
        return workers.replacements
    return _REPLACEMENTS_PER_JOB * workers.jobs + _SPARE_REPLACEMENTS


def _describe_pending(jobs: list[QueuedJob]) -> str:
    """Return what the line of progress says of the pending jobs among these."""
    pending = [job for job in jobs if job.is_pending]
    if not pending:
        return ""
    reasons = ", ".join(sorted({job.reason for job in pending}))
    return f", {counted(len(pending), 'job')} pending ({reasons})"


class _RepeatedStep:
    """A step of the monitor's loop that calls SLURM, and that is left out for a while if it fails.

    ``is_vital`` says whether the run is now stuck without the step. Only then can a failure of
    SLURM's command end the run.
    """

    def __init__(
        self, step: Callable[[], None], *, is_vital: Callable[[], bool], note: Callable[[str], None]
    ) -> None:
        self._step = step
        self._is_vital = is_vital
        self._note = note
        self._next_try_at = 0.0
        self._outage: Outage | None = None

    def attempt(self) -> None:
        """Take the step, unless it is pausing after a failure."""
        if time.monotonic() < self._next_try_at:
            return
        try:
            self._step()
            self._outage = None
        except SlurmError as error:
            if self._outage is None:
                self._outage = Outage()
            if not self._is_vital():
                self._outage.restart_clock()
                self._note(f"{error}\nThe run goes on, and tries again.")
            elif self._outage.is_hopeless(error):
                raise
            else:
                self._note(self._outage.notice(error))
            self._next_try_at = time.monotonic() + self._outage.pause()
