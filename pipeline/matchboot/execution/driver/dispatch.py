"""The driver's loop: feed the workers ``dask.delayed`` tasks, and commit what they write."""

import contextlib
import queue
import time
import uuid
import warnings
from collections import Counter
from concurrent.futures import CancelledError

import distributed
from dask.delayed import delayed

from matchboot.core.errors import MatchbootError, MatchbootWarning, RunError
from matchboot.execution.clusters.pool import OutOfTime, WorkerPool
from matchboot.execution.clusters.resources import Resources
from matchboot.execution.driver.backlog import Backlog
from matchboot.execution.driver.stalled_tasks import StalledTasks
from matchboot.execution.progress import Progress
from matchboot.execution.worker.batch import Batch
from matchboot.execution.worker.task import ACTIVITY, MOST_RAISED, Receipt, Task, run_task
from matchboot.execution.worker.worker_requirements import WorkerRequirements
from matchboot.store.folder import write_whole
from matchboot.store.inventory import MissingRange
from matchboot.store.plan import Plan
from matchboot.store.writer import Writer

_TICK = 0.5
_BETWEEN_ESTIMATES = 5.0  # seconds between those that `status` can read


class Dispatcher(contextlib.ExitStack):
    """Fills the gaps of a plan. Only a few tasks for each worker exist at any time.

    It starts or reaches the workers for the first gap, and leaves them at the end of ``with``.
    """

    _pool: WorkerPool

    def __init__(self, resources: Resources, writer: Writer, progress: Progress) -> None:
        super().__init__()
        self._resources, self._writer, self._progress = resources, writer, progress
        self._running: dict[distributed.Future[Receipt], MissingRange] = {}
        self._finished: queue.SimpleQueue[distributed.Future[Receipt]] = queue.SimpleQueue()
        self._tried: Counter[tuple[str, ...]] = Counter()
        self._raised: Counter[tuple[str, ...]] = Counter()
        self._watched: set[tuple[str, ...]] = set()
        self._shown: set[str] = set()
        self._holdups = StalledTasks(writer, progress)

    def _open(self, plan: Plan, most: int) -> None:
        self._pool = self.enter_context(self._resources.open(self._writer, self._progress, most))
        if not self._pool.is_local:
            self._pool.outfit = WorkerRequirements.of(plan, self._writer.staging.name)
            self.callback(self._pool.take_back)
        if self._resources.dashboard:
            self._progress.note(f"Dashboard: {self._pool.dashboard}")

    def _may_go_on(self) -> None:
        self._writer.lock.confirm()
        if self._writer.lock.stop_requested:
            raise KeyboardInterrupt
        if (deadline := self._resources.deadline) is not None and time.monotonic() > deadline:
            raise OutOfTime(self._writer.committed)

    def fill(self, plan: Plan, gaps: list[MissingRange], total: int, shards: int = 1) -> None:
        """Return when every gap is filled. They are of ``total`` rows, in one of so many shards."""
        if not hasattr(self, "_pool"):
            self._open(plan, sum(gap.stop - gap.start for gap in gaps))
        backlog = Backlog(gaps, self._pool.longest_task, self._resources.chunk_size, shards)
        slots, tended, told, folder = 0, 0.0, 0.0, self._writer.folder
        done = total - sum(gap.rows for gap in gaps)
        for gap in gaps:  # not scattered rows, which may be tried again and all fail again
            if gap.stop - gap.start >= _enough(gap):
                self._watched |= {(gap.design.key, *cell.key) for cell in gap.cells}
        folder.stuck.unlink(missing_ok=True)  # a killed run's
        self._pool.client.subscribe_topic(ACTIVITY, self._holdups.hear)
        try:
            while backlog or self._running:
                if time.monotonic() - tended >= _TICK:
                    self._may_go_on()
                    slots, state = self._pool.poll_workers(self._writer.committed)
                    left, tended = backlog.seconds_left, time.monotonic()
                    holdup = self._holdups.state(backlog.pace_of)
                    left = left / slots if left and slots and not holdup else None
                    self._progress.update(done, total, left, state + holdup)
                    if left is not None and tended - told >= _BETWEEN_ESTIMATES:
                        told = tended
                        with contextlib.suppress(OSError):
                            write_whole(folder.time_left, f"{left:.0f}".encode())
                while backlog and len(self._running) < slots + (slots + 1) // 2:
                    gap, seconds = backlog.take(slots, slots - len(self._running))
                    self._submit(gap, Batch.of(plan, gap, seconds, self._resources.timeout))
                with contextlib.suppress(queue.Empty):
                    done += self._collect(self._finished.get(timeout=_TICK), backlog)
        finally:
            for future in self._running:
                future.release()
            with contextlib.suppress(Exception):  # the folder or the scheduler may be gone
                folder.time_left.unlink(missing_ok=True)
                folder.stuck.unlink(missing_ok=True)
                self._pool.client.unsubscribe_topic(ACTIVITY)

    def _submit(self, gap: MissingRange, batch: Batch) -> None:
        task = Task(batch, str(self._writer.staging))
        # Bound beforehand, so that Dask does not search the task's tuples for other tasks.
        call = delayed(_Bound(task), name=f"replications-{uuid.uuid4().hex}", traverse=False)
        partition = call(dask_key_name=f"partition-{uuid.uuid4().hex}")
        future = self._pool.client.compute(partition, optimize_graph=False)
        self._running[future] = gap
        self._holdups.started(gap)
        future.add_done_callback(self._finished.put)

    def _collect(self, future: "distributed.Future[Receipt]", backlog: Backlog) -> int:
        self._holdups.ended(gap := self._running.pop(future))
        try:
            receipt = future.result(timeout=5)
        except (TimeoutError, CancelledError):  # its worker died before the receipt was fetched
            backlog.give_back(gap)
            return 0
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
            self._writer.lock.confirm()
            raise RunError(str(error)) from None
        finally:
            future.release()
        finished = gap._replace(stop=receipt.stop)
        self._watch_users_code(finished, receipt)
        for text in receipt.refusals:
            if text not in self._shown:
                self._shown.add(text)
                warnings.warn(text, MatchbootWarning, stacklevel=2)
        self._writer.commit(gap.design.key, receipt.staged, receipt.name)
        backlog.record(finished, receipt.pace)
        if receipt.stop < gap.stop:
            backlog.give_back(gap._replace(start=receipt.stop))
        return finished.rows

    def _watch_users_code(self, gap: MissingRange, receipt: Receipt) -> None:
        """Show each kind of failure once, and stop if a cell has raised nothing else."""
        for cell in gap.cells:
            key = (gap.design.key, *cell.key)
            self._tried[key] += gap.stop - gap.start
            if cell.key not in receipt.raised:
                continue
            count, first, trace = receipt.raised[cell.key]
            self._raised[key] += count
            where = f"{gap.design}, {', '.join(cell.key)}"
            if key in self._watched and self._raised[key] == self._tried[key] >= _enough(gap):
                raise RunError(
                    f"Your code failed in every replication tried ({self._tried[key]}) of {where}. "
                    f"The run has stopped. In replication {first}:\n{trace}"
                )
            place = "\n".join(trace.splitlines()[:-1]) or cell.method.label
            if place not in self._shown:
                self._shown.add(place)
                self._progress.note(
                    f"Your code failed in replication {first} of {where}. Such rows count as "
                    f"failures, and `matchboot replay` repeats one.\n{trace}"
                )


def _enough(gap: MissingRange) -> int:
    return min(MOST_RAISED, gap.design.replications)


class _Bound:
    def __init__(self, task: Task) -> None:
        self.task = task

    def __call__(self) -> Receipt:
        return run_task(self.task)
