"""How far the long loops of one analysis have come, for whoever shows progress."""

import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Self, TypeVar

Item = TypeVar("Item")


class CountedLoop:
    """A loop, which is under way within ``with``."""

    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.done = name, total, 0
        self.began = self.advanced = time.monotonic()
        self._listed = running_loops.get()

    def __enter__(self) -> Self:
        if self._listed is not None:
            self._listed.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listed is not None:
            self._listed.remove(self)

    def advance(self, count: int = 1) -> None:
        """Note that so many more are done."""
        self.done, self.advanced = self.done + count, time.monotonic()


running_loops = ContextVar[list[CountedLoop] | None]("steps", default=None)
"""If somebody watches, the loops from the outermost in."""


def counting(items: Sequence[Item], name: str) -> Iterator[Item]:
    """Yield the items as a step."""
    with CountedLoop(name, len(items)) as step:
        for item in items:
            yield item
            step.advance()
