"""Work on one sample that several estimators or methods need, and that is done once."""

import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class SharedWork:
    """A cache of results by key, which also adds up the seconds that it has saved.

    Those seconds are added back to a cell's time, so that no cell looks cheaper than it is alone.
    Caches that descend from one ``parent`` keep their own results, but have one sum of seconds.
    """

    def __init__(self, parent: "SharedWork | None" = None) -> None:
        self._results: dict[Hashable, tuple[Any, float]] = {}  # each with the seconds that it took
        self._savings: _Savings = parent._savings if parent else _Savings()

    @property
    def seconds_saved(self) -> float:
        """The seconds that this cache and its relatives have saved so far."""
        return self._savings.seconds

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the result of ``compute``, which is called only for a new key."""
        result: Value
        if key in self._results:
            result, seconds = self._results[key]
            self._savings.seconds += seconds
        else:
            start = time.perf_counter()
            result = compute()
            self._results[key] = (result, time.perf_counter() - start)
        return result


class _Savings:
    seconds = 0.0
