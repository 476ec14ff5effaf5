"""The work that is left, and how to cut it into tasks.

Nothing is known of a design's cost at first, so its first task runs for a set time and says how
far it got. The rest is then cut by that pace. Rows do not depend on how the work is cut.
"""

import math
from collections import deque
from collections.abc import Iterable

from matchboot.execution.worker.batch import LONGEST_TASK
from matchboot.store.inventory import MissingRange

FILES = 5_000  # a large study's tasks grow until it needs about this many, plus one a design
SHORTEST = 4.0  # seconds
_FIRST = 1.0
_MOST_ROWS = 50_000  # of one task, which holds them in memory

Key = tuple[str, tuple[tuple[str, str], ...]]


def task_seconds(total: float, longest: float = LONGEST_TASK) -> float:
    """Return how long a task should take in a study of so many core-seconds."""
    return min(max(total / FILES, SHORTEST), longest)


class Backlog:
    """Hands out ranges of replications, and learns how long they take."""

    def __init__(
        self, gaps: Iterable[MissingRange], longest: float, chunk_size: int | None, shards: int = 1
    ) -> None:
        self._queue, self._longest, self._chunk_size = deque(gaps), longest, chunk_size
        self._shards = shards
        self._paces: dict[Key, float] = {}
        self._left: dict[Key, int] = {}
        self._unknown = self._known = 0.0  # units x rows of the work with no pace yet, and with
        self._seconds = self._spent = 0.0  # core-seconds to come in the latter, and gone
        for gap in self._queue:
            self._left[_key(gap)] = self._left.get(_key(gap), 0) + gap.stop - gap.start
            self._unknown += gap.rows * gap.design.n

    def __bool__(self) -> bool:
        return bool(self._queue)

    @property
    def seconds_left(self) -> float | None:
        """The core-seconds that the rest will take, once anything has been timed."""
        if not self._known:
            return None
        per_unit = (self._seconds + self._spent) / self._known
        return max(self._seconds + self._unknown * per_unit, 0.0)

    def pace_of(self, gap: MissingRange) -> float:
        """Return the seconds of one replication, or 0 if that is not known yet."""
        return self._paces.get(_key(gap), 0.0)

    def take(self, slots: int, idle: int) -> tuple[MissingRange, float]:
        """Return the next range with its time limit. ``idle`` of ``slots`` workers have none."""
        gap = self._queue.popleft()
        length, pace, left = gap.stop - gap.start, self._paces.get(_key(gap)), self.seconds_left
        total = (left or 0.0) + self._spent
        # Shards share the number of files. Their tasks grow with the time that they have run, so
        # that a job which meets its walltime has kept most of its work.
        grown = min(total * self._shards, FILES * self._spent / (3 * slots))
        seconds = task_seconds(max(total, grown) if self._shards > 1 else total, self._longest)
        if pace is None:
            size = math.ceil(length / math.ceil(max(idle, 1) / (len(self._queue) + 1)))
            seconds = max(_FIRST, seconds / 4)
        else:
            at_the_end = max((left or 0.0) / (4 * slots), seconds / 16)  # so that all end together
            seconds = min(seconds, at_the_end)
            size = math.ceil(length / math.ceil(length * max(pace, 1e-9) / seconds))
            seconds *= 2
        if self._chunk_size is not None:
            size, seconds = self._chunk_size, 2 * self._longest
        stop = min(gap.stop, gap.start + max(1, min(size, _MOST_ROWS // len(gap.cells))))
        if stop < gap.stop:  # to the back: designs advance together, and all are timed early
            self._queue.append(gap._replace(start=stop))
        return gap._replace(stop=stop), seconds

    def give_back(self, gap: MissingRange) -> None:
        """Return a range that was not computed."""
        for at, other in enumerate(self._queue):
            if other.start == gap.stop and other.design is gap.design and other.cells is gap.cells:
                self._queue[at] = other._replace(start=gap.start)
                return
        self._queue.append(gap)

    def record(self, gap: MissingRange, pace: float) -> None:
        """Note that a range is done, at so many seconds for each replication."""
        key, done = _key(gap), gap.stop - gap.start
        if key not in self._paces:
            units = self._left[key] * len(gap.cells) * gap.design.n
            self._unknown, self._known = self._unknown - units, self._known + units
        self._seconds -= self._left[key] * self._paces.get(key, 0.0)
        self._left[key] -= done
        self._paces[key] = pace
        self._seconds += self._left[key] * pace
        self._spent += done * pace


def _key(gap: MissingRange) -> Key:
    return gap.design.key, tuple(cell.key for cell in gap.cells)
