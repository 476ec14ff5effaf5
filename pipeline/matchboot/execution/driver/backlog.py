"""The work that is left, and how to cut it into tasks.

Tasks are cut by time. Nothing is known of a design's cost at first, so its first task runs for a
set time and reports its *pace*: the seconds of one replication. The rest of the design is then cut
by that pace. This needs no model of costs, and so works for users' code too. Rows do not depend on
how the work is cut.

A *slot* is a worker's thread, which runs one task at a time. A *gap* is a range of replications
that some cells of a design lack. A *shard* is a fixed part of a study that runs apart.
"""

import math
from collections import deque
from collections.abc import Iterable

from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.store.inventory import MissingRange

# Each task writes a file. A large study's tasks grow until it needs about this many files, plus
# one for each design.
_TARGET_FILES = 5_000
_SHORTEST_TASK = 4.0  # seconds
_SHORTEST_FIRST_TASK = 1.0  # seconds for a task whose pace is not known yet
_FIRST_TASK_DIVISOR = 4  # such a task gets a quarter of the usual seconds
_FINAL_TASKS_PER_SLOT = 4  # near the end, tasks shrink until each slot has this many left
_FINAL_TASK_DIVISOR = 16  # but they keep at least a sixteenth of the usual seconds
_SHARD_TASK_DIVISOR = 3  # a shard's tasks grow to at most a third of the time that it has run
_OVERRUN_FACTOR = 2  # a task stops early once it has taken this many times its expected seconds
_FASTEST_PACE = 1e-9  # seconds; this avoids a division by zero
_MOST_ROWS = 50_000  # of one task, which holds them in memory

_WorkKey = tuple[str, tuple[tuple[str, str], ...]]
"""The keys of a design and of some of its cells. Ranges with the same such key share a pace."""


def task_seconds(study_seconds: float, longest: float = LONGEST_TASK) -> float:
    """Return the seconds that a task should take, given the core-seconds of the whole study."""
    return min(max(study_seconds / _TARGET_FILES, _SHORTEST_TASK), longest)


class Backlog:
    """Hands out ranges of replications, and learns how long they take.

    ``longest`` bounds the seconds that a task is meant to take. A ``chunk_size`` fixes the
    replications of each task instead. ``shards`` is the number of shards in the whole study, of
    which this backlog holds only one.
    """

    def __init__(
        self, gaps: Iterable[MissingRange], longest: float, chunk_size: int | None, shards: int = 1
    ) -> None:
        self._queue = deque(gaps)
        self._longest = longest
        self._chunk_size = chunk_size
        self._shards = shards
        self._paces: dict[_WorkKey, float] = {}
        self._replications_left: dict[_WorkKey, int] = {}

        # The units of some work are its rows times their sample size N. Work is "timed" once it
        # has a pace, and its units then stay in _timed_units even when it is done.
        self._untimed_units = 0.0
        self._timed_units = 0.0
        self._timed_seconds_left = 0.0  # core-seconds still needed by the work that has a pace
        self._seconds_spent = 0.0

        for gap in self._queue:
            key = _work_key(gap)
            length = gap.stop - gap.start
            self._replications_left[key] = self._replications_left.get(key, 0) + length
            self._untimed_units += gap.rows * gap.design.n

    def __bool__(self) -> bool:
        return bool(self._queue)

    @property
    def seconds_left(self) -> float | None:
        """The core-seconds that the rest will take, or None until something has been timed.

        Work that has no pace yet is taken to cost as much for each unit as the timed work.
        """
        if not self._timed_units:
            return None
        seconds_per_unit = (self._timed_seconds_left + self._seconds_spent) / self._timed_units
        return max(self._timed_seconds_left + self._untimed_units * seconds_per_unit, 0.0)

    def pace_of(self, gap: MissingRange) -> float:
        """Return the seconds of one replication, or 0 if that is not known yet."""
        return self._paces.get(_work_key(gap), 0.0)

    def take(self, slots: int, idle: int) -> tuple[MissingRange, float]:
        """Return the next task's range, and the seconds after which that task should stop.

        There are ``slots`` in all, and ``idle`` of them have no task.
        """
        gap = self._queue.popleft()
        pace = self._paces.get(_work_key(gap))
        if self._chunk_size is not None:
            size = self._chunk_size
            time_limit = _OVERRUN_FACTOR * self._longest
        elif pace is None:
            size, time_limit = self._cut_untimed(gap, slots, idle)
        else:
            size, time_limit = self._cut_by_pace(gap, pace, slots)

        size = max(1, min(size, _MOST_ROWS // len(gap.cells)))
        stop = min(gap.stop, gap.start + size)
        if stop < gap.stop:
            # The rest goes to the back, so that designs advance together and all are timed early.
            self._queue.append(gap._replace(start=stop))
        return gap._replace(stop=stop), time_limit

    def _cut_untimed(self, gap: MissingRange, slots: int, idle: int) -> tuple[int, float]:
        """Return the number of replications and the time limit of a task whose pace is unknown.

        Only the limit keeps such a task short. The range is cut only to give each idle slot a
        piece: with 8 idle slots and 2 waiting ranges, the task gets a quarter of this range.
        """
        waiting_ranges = len(self._queue) + 1
        pieces = math.ceil(max(idle, 1) / waiting_ranges)
        size = math.ceil((gap.stop - gap.start) / pieces)
        time_limit = max(_SHORTEST_FIRST_TASK, self._usual_seconds(slots) / _FIRST_TASK_DIVISOR)
        return size, time_limit

    def _cut_by_pace(self, gap: MissingRange, pace: float, slots: int) -> tuple[int, float]:
        """Return the number of replications and the time limit of a task whose pace is known.

        A run's last tasks are short, so that all slots finish at about the same time.
        """
        usual_seconds = self._usual_seconds(slots)
        share_of_rest = (self.seconds_left or 0.0) / (_FINAL_TASKS_PER_SLOT * slots)
        seconds = min(usual_seconds, max(share_of_rest, usual_seconds / _FINAL_TASK_DIVISOR))
        length = gap.stop - gap.start
        pieces = math.ceil(length * max(pace, _FASTEST_PACE) / seconds)
        return math.ceil(length / pieces), seconds * _OVERRUN_FACTOR

    def _usual_seconds(self, slots: int) -> float:
        """Return how long a task should take in the middle of the run."""
        total = (self.seconds_left or 0.0) + self._seconds_spent
        if self._shards > 1:
            # _TARGET_FILES is for all shards together, which calls for longer tasks. But a job that
            # meets its walltime loses its running tasks. So allowed_so_far is the total that makes
            # a task last a third of the time run so far, which is _seconds_spent / slots.
            of_all_shards = total * self._shards
            allowed_so_far = _TARGET_FILES * self._seconds_spent / (_SHARD_TASK_DIVISOR * slots)
            total = max(total, min(of_all_shards, allowed_so_far))
        return task_seconds(total, self._longest)

    def give_back(self, gap: MissingRange) -> None:
        """Put back a range that was not computed. Join it to a queued range that continues it."""
        for index, waiting in enumerate(self._queue):
            is_same_work = waiting.design is gap.design and waiting.cells is gap.cells
            if is_same_work and waiting.start == gap.stop:
                self._queue[index] = waiting._replace(start=gap.start)
                return
        self._queue.append(gap)

    def record(self, gap: MissingRange, pace: float) -> None:
        """Note that a range is done, and took ``pace`` seconds for each replication."""
        key = _work_key(gap)
        n_done = gap.stop - gap.start
        if key not in self._paces:
            units = self._replications_left[key] * len(gap.cells) * gap.design.n
            self._untimed_units -= units
            self._timed_units += units

        # The latest pace replaces the earlier one, for all that is left of this work.
        self._timed_seconds_left -= self._replications_left[key] * self._paces.get(key, 0.0)
        self._replications_left[key] -= n_done
        self._paces[key] = pace
        self._timed_seconds_left += self._replications_left[key] * pace
        self._seconds_spent += n_done * pace


def _work_key(gap: MissingRange) -> _WorkKey:
    return gap.design.key, tuple(cell.key for cell in gap.cells)
