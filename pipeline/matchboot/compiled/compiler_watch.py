"""Telling whoever waits that kernels are being compiled, rather than read from the cache."""

import threading
import time
from collections.abc import Callable
from typing import Any, Self

from numba.core import event

NOTICE = "Compiling for this processor. That takes up to a minute, and is kept for the next time."
_EVENT = "numba:compile"  # which a kernel that comes from the cache does not raise


class CompilerWatch(event.Listener):  # type: ignore[misc]
    """Within ``with``, calls ``report(True)`` as this thread starts to compile, and then False."""

    def __init__(self, report: Callable[[bool], None]) -> None:
        self._report, self._thread, self._depth = report, threading.get_ident(), 0
        self._began = self._seconds = 0.0

    def __enter__(self) -> Self:
        event.register(_EVENT, self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister(_EVENT, self)

    def clock(self) -> float:
        """Return seconds on a clock that stands still during compiling."""
        return time.perf_counter() - self._seconds

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth += 1
            if self._depth == 1:
                self._began = time.perf_counter()
                self._report(True)

    def on_end(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth -= 1
            if not self._depth:
                self._seconds += time.perf_counter() - self._began
                self._report(False)
