"""How far the long loops of one analysis have come.

The loops only record their counts here. ``applied/api/progress.py`` reads the counts from another
thread, and shows them if the analysis turns out to be slow.
"""

import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Self, TypeVar

Item = TypeVar("Item")


class CountedLoop:
    """The count of one loop. It is listed in ``running_loops`` for the length of a ``with``."""

    def __init__(self, name: str, total: int) -> None:
        self.name = name
        self.total = total
        self.done = 0
        self.start_time = time.monotonic()
        self.last_advance_time = self.start_time
        self._running_loops = running_loops.get()

    def __enter__(self) -> Self:
        if self._running_loops is not None:
            self._running_loops.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._running_loops is not None:
            self._running_loops.remove(self)

    def advance(self, count: int = 1) -> None:
        """Note that so many more items are done."""
        self.done += count
        self.last_advance_time = time.monotonic()


running_loops = ContextVar[list[CountedLoop] | None]("running_loops", default=None)
"""The loops that are under way, the outermost first. It is None if nobody shows progress."""


def counting(items: Sequence[Item], name: str) -> Iterator[Item]:
    """Yield some items, and count them as a loop of this name."""
    with CountedLoop(name, len(items)) as loop:
        for item in items:
            yield item
            loop.advance()
