"""Keeping the workers' jobs alive, on a thread, so that a slow controller holds up no task."""

import threading
import time
from collections.abc import Callable

from matchboot.core.errors import InputError, RunError, counted
from matchboot.core.text import duration
from matchboot.execution.clusters.slurm import queue
from matchboot.execution.clusters.slurm.commands import Outage, SlurmError
from matchboot.execution.clusters.slurm.profile import Profile
from matchboot.execution.clusters.slurm.queue import Queued
from matchboot.execution.clusters.slurm.scripts import logs_of
from matchboot.execution.progress import Progress
from matchboot.store.writer import Writer

_MOST_FALSE_STARTS = 2  # jobs in a row that end before they connect
_SLOW_START = 45.0  # seconds that a job may run without a worker, before that is said
_LONGEST_START = 180.0  # and, beyond death_timeout, before it is cancelled
_TICK = 0.2


class JobMonitor(threading.Thread):
    """Submits, watches and replaces jobs, and never waits in silence."""

    def __init__(
        self, script: str, address: str, profile: Profile, writer: Writer, progress: Progress
    ) -> None:
        super().__init__(name="matchboot-keeper", daemon=True)
        folder, self._lock = writer.folder, writer.lock
        self._profile, self._folder, self._progress = profile, folder, progress
        self._logs, workers = logs_of(profile.workers, folder), profile.workers
        self._submitter = queue.Submitter(script, self._logs, "worker", folder)
        self._how_to_connect = (
            f"The scheduler listens at {address}. If the nodes cannot reach that, set host or "
            f"interface in {profile.shown}."
        )
        self._replacements = (
            3 * workers.jobs + 5 if workers.replacements is None else workers.replacements
        )
        self._submissions_left = workers.jobs + self._replacements
        self._since: dict[str, tuple[str, float]] = {}  # each live job's condition, and its start
        self._submitted: set[str] = set()
        self._connected: set[str] = set()
        self._said: set[str] = set()
        self._false_starts, self._last_failure, self._counted = 0, "", 0
        self._ending = threading.Event()
        self._present: frozenset[str] = frozenset()
        self._running: set[str] = set()  # with a worker or, while they start, without
        self._committed, self._changed = 0, time.monotonic()
        self._error: Exception | None = None
        self._waiting = ""

    def update(self, present: frozenset[str], committed: int) -> str:
        """Hear which jobs have workers, and of the work done. Return the queue's state in words."""
        if self._error is not None:
            raise self._error
        if present != self._present:
            if present - self._connected:  # a new job has connected, so jobs can
                self._false_starts = 0
            self._connected |= present
            self._present, self._changed = present, time.monotonic()
        self._committed = committed
        return self._waiting

    def stop(self) -> None:
        """Return once no more jobs can come."""
        self._ending.set()
        self.join()

    def ours(self, listed: list[Queued]) -> list[Queued]:
        """Keep the jobs that this run may cancel. Another run may have taken the folder over."""
        is_held = not listed or self._lock.is_held
        return [job for job in listed if is_held or job.id in self._submitted]

    def run(self) -> None:
        polling, submitting = (
            _Duty(self._poll, self._say_once),
            _Duty(self._replace, self._say_once),
        )
        try:
            polled = time.monotonic()
            while not self._ending.is_set():
                submitting.attempt(lambda: not self._since)
                self._ending.wait(_TICK)
                now = time.monotonic()
                interval = min(1 + (now - self._changed) / 10, 30)  # longer as nothing changes
                if now - polled > interval:
                    polling.attempt(lambda: not self._present)
                    polled = time.monotonic()
        except Exception as error:
            self._error = error

    def _replace(self) -> None:
        if self._committed > self._counted:
            self._counted = self._committed
            self._submissions_left = max(self._submissions_left, self._replacements)
        if self._false_starts >= _MOST_FALSE_STARTS and not self._present:
            if self._running:  # one bad node fails jobs sooner than the good ones connect
                return
            raise RunError(
                f"Worker jobs die before they connect. {self._last_failure}\n{self._how_to_connect}"
            )
        while len(self._since) < self._profile.workers.jobs and self._submissions_left:
            if self._ending.is_set():
                return
            self._lock.confirm()
            self._submitted.add(number := self._submitter.submit())
            self._since[number] = "", time.monotonic()
            self._submissions_left -= 1
        if not self._since:
            raise RunError(
                f"No worker job is left, after {counted(self._replacements, 'replacement')} with "
                f"no work finished in between. Run again to resume. {self._last_failure}"
            )

    def _poll(self) -> None:
        listed = {job.id: job for job in queue.jobs(self._folder) if job.role == "worker"}
        own = [job for job in listed.values() if job.id in self._since]
        self._running = {job.id for job in own if job.state == "RUNNING"}
        pending = [job for job in own if job.is_pending]
        reasons = ", ".join(sorted({job.reason for job in pending}))
        self._waiting = f", {counted(len(pending), 'job')} pending ({reasons})" if pending else ""
        for number in sorted(self._since):
            job = listed.get(number)
            if job is None or job.has_ended:
                state = job.state if job else "gone"
                self._remove(number, f"ended as {state}", is_fault=state != "CANCELLED")
            elif job.is_pending:
                self._watch_pending(job)
            elif job.state == "RUNNING" and number not in self._present:
                self._watch_absent(job)
            elif self._lasted(number, job.state) > _SLOW_START and job.state != "RUNNING":
                self._watch_other(job)
        if not self._submitter.is_in_doubt:  # a dead run's, and those that were given up
            live = [job for job in listed.values() if job.is_pending or job.state == "RUNNING"]
            queue.cancel_jobs(self.ours([job for job in live if job.id not in self._since]))

    def _lasted(self, number: str, condition: str) -> float:
        if self._since[number][0] != condition:
            self._since[number] = condition, time.monotonic()
        return time.monotonic() - self._since[number][1]

    def _watch_pending(self, job: Queued) -> None:
        seconds, obstacle = self._lasted(job.id, f"{job.reason} {job.obstacle}"), job.obstacle
        if obstacle is None or seconds < obstacle.grace:
            if job.reason != "None":
                remedy = f" {obstacle.remedy}" if obstacle else ""
                self._say_once(f"Worker jobs are pending. SLURM's reason: {job.reason}.{remedy}")
            return
        problem = (
            f"job {job.id} will never start. SLURM's reason is {job.reason}. {obstacle.remedy}"
        )
        if not (self._present or self._running) and not (
            obstacle.is_the_jobs_own and self._false_starts + 1 < _MOST_FALSE_STARTS
        ):
            raise InputError(f"{self._profile.shown}, [slurm]: {problem}")
        if obstacle.is_the_jobs_own:
            self._remove(job.id, f"is given up, as it stays {job.reason}", is_fault=True)
        else:
            self._say_once(f"Some workers go on, but {problem}")

    def _watch_absent(self, job: Queued) -> None:
        seconds = self._lasted(job.id, "absent")
        if seconds > self._profile.workers.death_timeout + _LONGEST_START:
            self._remove(
                job.id, f"is given up, with no worker for {duration(seconds)}", is_fault=True
            )
        elif seconds > _SLOW_START and job.id not in self._connected:
            self._say_once(f"A worker job runs, but has not connected. {self._how_to_connect}")

    def _watch_other(self, job: Queued) -> None:
        if job.state == "COMPLETING":  # which lasts for as long as its node hangs
            self._remove(job.id, "is given up, as it stays COMPLETING", is_fault=False)
        else:
            self._say_once(
                f"A worker job stays {job.state}. If that lasts, `scancel` it for another."
            )

    def _remove(self, number: str, fate: str, *, is_fault: bool) -> None:
        del self._since[number]
        self._running.discard(number)
        log = self._logs / f"worker-{number}.log"
        try:
            lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
            tail = "\n".join(lines[-15:])
            self._last_failure = f"Job {number} {fate}. The last lines of {log}:\n{tail}"
        except OSError:
            self._last_failure = f"Job {number} {fate}, with no log. Can its node see {self._logs}?"
        if is_fault and number not in self._connected and "NODE_FAIL" not in fate:
            self._false_starts += 1
        self._progress.say(f"Worker job {number} {fate}.")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._progress.note(text)


class _Duty:
    """Something that is done again and again, with pauses while SLURM fails at it."""

    def __init__(self, action: Callable[[], None], say: Callable[[str], None]) -> None:
        self._action, self._say, self._next = action, say, 0.0
        self._outage: Outage | None = None

    def attempt(self, is_vital: Callable[[], bool]) -> None:
        """Do it, if it is time. Give up only if the run cannot go on without it."""
        if time.monotonic() < self._next:
            return
        try:
            self._action()
            self._outage = None
        except SlurmError as error:
            outage = self._outage = self._outage or Outage()
            if not is_vital():
                outage.excuse()
            elif outage.is_hopeless(error):
                raise
            self._say(
                outage.notice(error)
                if is_vital()
                else f"{error}\nThe run goes on, and tries again."
            )
            self._next = time.monotonic() + outage.pause()
