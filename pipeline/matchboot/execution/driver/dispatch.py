"""The driver's loop: feed the workers ``dask.delayed`` tasks, and commit what they write.

The *driver* is the process that holds the lock of the results folder. Each task writes its rows as
one Parquet file, a *partition*, into a staging folder. Only the driver *commits* a partition, by
moving it into the results. So a task that runs twice, or that outlives its run, adds no row.

``backlog.py`` defines gaps, slots and shards.
"""

import contextlib
import queue
import time
import uuid
import warnings
from concurrent.futures import CancelledError

import distributed
from dask.delayed import delayed

from matchboot.core.errors import MatchbootError, MatchbootWarning, RunError
from matchboot.execution.clusters.pool import OutOfTime, WorkerPool
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.driver.backlog import Backlog
from matchboot.execution.driver.stalled_tasks import StalledTasks
from matchboot.execution.driver.user_failures import UserFailures
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import Batch
from matchboot.execution.worker.task import ACTIVITY, Receipt, Task, run_task
from matchboot.execution.worker.worker_requirements import WorkerRequirements
from matchboot.store.folder import write_whole
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Plan
from matchboot.store.writer import Writer

_POLL_SECONDS = 0.5  # between two looks at the workers and the lock
_SECONDS_BETWEEN_ESTIMATES = 5.0  # of the time left, which are written for `status` to read
_RECEIPT_TIMEOUT = 5  # seconds to fetch the result of a task that has finished


class Dispatcher(contextlib.ExitStack):
    """Computes the missing ranges of a plan. Only a few tasks for each worker exist at any time.

    The workers are started or reached at the first call of ``fill``, so a run with nothing to do
    needs none. They are let go at the end of the ``with`` block.
    """

    _pool: WorkerPool  # set by the first call of `fill`

    def __init__(self, resources: Resources, writer: Writer, progress: Progress) -> None:
        super().__init__()
        self._resources = resources
        self._writer = writer
        self._progress = progress
        self._has_pool = False
        self._running: dict[distributed.Future[Receipt], MissingRange] = {}
        self._finished: queue.SimpleQueue[distributed.Future[Receipt]] = queue.SimpleQueue()
        self._stalled_tasks = StalledTasks(writer, progress)
        self._user_failures = UserFailures(progress)
        self._warned_refusals: set[str] = set()
        self._estimate_written_at = 0.0

    def fill(
        self, plan: Plan, gaps: list[MissingRange], total_rows: int, *, n_shards: int = 1
    ) -> None:
        """Compute and commit the rows of every gap.

        ``total_rows`` counts the stored rows too, and is what the progress is measured against.
        If the gaps are those of one shard, ``n_shards`` is the number of shards in the study.
        """
        if not self._has_pool:
            self._open_pool(plan, most_tasks=sum(gap.stop - gap.start for gap in gaps))
        backlog = Backlog(gaps, self._pool.longest_task, self._resources.chunk_size, n_shards)
        rows_done = total_rows - sum(gap.rows for gap in gaps)
        self._user_failures.watch(gaps)
        self._writer.folder.stuck.unlink(missing_ok=True)  # a killed run may have left it
        self._pool.client.subscribe_topic(ACTIVITY, self._stalled_tasks.receive)

        slots = 0
        polled_at = 0.0
        self._estimate_written_at = 0.0
        try:
            while backlog or self._running:
                if time.monotonic() - polled_at >= _POLL_SECONDS:
                    self._stop_if_due()
                    slots, workers_state = self._pool.poll_workers(self._writer.committed)
                    polled_at = time.monotonic()
                    self._report(backlog, slots, workers_state, rows_done, total_rows)
                self._submit_tasks(plan, backlog, slots)
                with contextlib.suppress(queue.Empty):
                    future = self._finished.get(timeout=_POLL_SECONDS)
                    rows_done += self._collect(future, backlog)
        finally:
            self._clean_up()

    def _open_pool(self, plan: Plan, *, most_tasks: int) -> None:
        opening = self._resources.open(self._writer, self._progress, most_tasks)
        self._pool = self.enter_context(opening)
        self._has_pool = True
        if not self._pool.is_local:
            self._pool.require(WorkerRequirements.of(plan, self._writer.staging.name))
            self.callback(self._pool.remove_copies)
        if self._resources.dashboard:
            self._progress.note(f"Dashboard: {self._pool.dashboard}")

    def _stop_if_due(self) -> None:
        """Raise if the lock is lost, the user has cancelled the run, or the walltime is near."""
        self._writer.lock.confirm()
        if self._writer.lock.stop_requested:
            raise KeyboardInterrupt
        deadline = self._resources.deadline
        if deadline is not None and time.monotonic() > deadline:
            raise OutOfTime(self._writer.committed)

    def _report(
        self, backlog: Backlog, slots: int, workers_state: str, rows_done: int, total_rows: int
    ) -> None:
        """Show the progress. The time left is unknown while a task compiles or seems stuck."""
        stall = self._stalled_tasks.report(backlog.pace_of)
        core_seconds_left = backlog.seconds_left
        seconds_left = None
        if core_seconds_left and slots and not stall:
            seconds_left = core_seconds_left / slots
        self._progress.update(rows_done, total_rows, seconds_left, workers_state + stall)

        now = time.monotonic()
        is_estimate_due = now - self._estimate_written_at >= _SECONDS_BETWEEN_ESTIMATES
        if seconds_left is not None and is_estimate_due:
            self._estimate_written_at = now
            with contextlib.suppress(OSError):
                write_whole(self._writer.folder.time_left, f"{seconds_left:.0f}".encode())

    def _submit_tasks(self, plan: Plan, backlog: Backlog, slots: int) -> None:
        """Keep 1.5 tasks submitted for each slot, so that no slot waits for the driver."""
        most_running = slots + (slots + 1) // 2
        while backlog and len(self._running) < most_running:
            gap, time_limit = backlog.take(slots, idle=slots - len(self._running))
            self._submit(gap, Batch.of(plan, gap, time_limit, self._resources.timeout))

    def _submit(self, gap: MissingRange, batch: Batch) -> None:
        task = Task(batch, str(self._writer.staging))
        call = delayed(_TaskCall(task), name=f"replications-{uuid.uuid4().hex}", traverse=False)
        partition = call(dask_key_name=f"partition-{uuid.uuid4().hex}")
        future = self._pool.client.compute(partition, optimize_graph=False)
        self._running[future] = gap
        self._stalled_tasks.started(gap)
        future.add_done_callback(self._finished.put)

    def _collect(self, future: "distributed.Future[Receipt]", backlog: Backlog) -> int:
        """Commit the partition of a task that has ended, and return the number of its rows."""
        gap = self._running.pop(future)
        self._stalled_tasks.ended(gap)
        receipt = self._fetch_receipt(future, gap)
        if receipt is None:
            backlog.give_back(gap)
            return 0

        finished = gap._replace(stop=receipt.stop)
        self._user_failures.record(finished, receipt)
        for refusal in receipt.refusals:
            if refusal not in self._warned_refusals:
                self._warned_refusals.add(refusal)
                warnings.warn(refusal, MatchbootWarning, stacklevel=2)
        self._writer.commit(gap.design.key, receipt.staged, receipt.name)
        backlog.record(finished, receipt.pace)
        if receipt.stop < gap.stop:  # the task stopped at its time limit
            backlog.give_back(gap._replace(start=receipt.stop))
        return finished.rows

    def _fetch_receipt(
        self, future: "distributed.Future[Receipt]", gap: MissingRange
    ) -> Receipt | None:
        """Return a task's result, or None if its worker died before that could be fetched."""
        try:
            receipt: Receipt = future.result(timeout=_RECEIPT_TIMEOUT)
        except (TimeoutError, CancelledError):
            return None
        except distributed.KilledWorker:
            raise RunError(
                f"Workers keep dying on {gap.design}, from replication {gap.start} on. They may "
                "lack memory. With --timeout, a replication that ends its process is a failed row."
            ) from None
        except MemoryError:
            raise RunError(
                f"A worker ran out of memory on {gap.design}. Use fewer workers, or give each more."
            ) from None
        except MatchbootError as error:
            self._writer.lock.confirm()  # a lost lock would be the real cause
            raise RunError(str(error)) from None
        finally:
            future.release()
        return receipt

    def _clean_up(self) -> None:
        """Let go of the running tasks, and remove the files that tell `status` about them."""
        for future in self._running:
            future.release()
        with contextlib.suppress(Exception):  # the folder or the scheduler may be gone
            self._writer.folder.time_left.unlink(missing_ok=True)
            self._writer.folder.stuck.unlink(missing_ok=True)
            self._pool.client.unsubscribe_topic(ACTIVITY)


class _TaskCall:
    """A call of ``run_task`` that hides its argument, which Dask would search for other tasks."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self) -> Receipt:
        return run_task(self.task)
