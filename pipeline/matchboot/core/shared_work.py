"""Work on one sample that several estimators or methods need, and that is done once."""

import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class SharedWork:
    """Results by key. It also sums the seconds that it saves, so that no cell looks too cheap."""

    def __init__(self, parent: "SharedWork | None" = None) -> None:
        self._results: dict[Hashable, tuple[Any, float]] = {}
        self._saved: list[float] = parent._saved if parent else [0.0]

    @property
    def seconds_saved(self) -> float:
        """By this store and those made from it."""
        return self._saved[0]

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the result of ``make``, which is called only for a new key."""
        if key in self._results:
            self._saved[0] += self._results[key][1]
        else:
            began = time.perf_counter()
            self._results[key] = make(), time.perf_counter() - began
        result: Value = self._results[key][0]
        return result
