"""Telling whoever waits that kernels are being compiled, rather than read from the cache."""

import threading
import time
from collections.abc import Callable
from typing import Any, Self

from numba.core import event

NOTICE = "Compiling for this processor. That takes up to a minute, and is kept for the next time."
_EVENT = "numba:compile"  # A kernel that is read from the cache does not raise this event.


class CompilerWatch(event.Listener):  # type: ignore[misc]
    """Within a ``with``, calls ``report(True)`` when compiling starts, and ``report(False)`` after.

    It listens only to the thread that made it.
    """

    def __init__(self, report: Callable[[bool], None]) -> None:
        self._report = report
        self._thread = threading.get_ident()
        self._depth = 0  # Compiling one kernel may start the compiling of others.
        self._start_time = 0.0
        self._seconds_compiling = 0.0

    def __enter__(self) -> Self:
        event.register(_EVENT, self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister(_EVENT, self)

    def clock(self) -> float:
        """Return seconds on a clock that leaves out the compilations that have finished."""
        return time.perf_counter() - self._seconds_compiling

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth += 1
            if self._depth == 1:
                self._start_time = time.perf_counter()
                self._report(True)

    def on_end(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth -= 1
            if not self._depth:
                self._seconds_compiling += time.perf_counter() - self._start_time
                self._report(False)
