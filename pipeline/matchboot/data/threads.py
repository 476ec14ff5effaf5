"""A few threads for reading. pyarrow and NumPy do their work outside Python's lock."""

import os
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Given = TypeVar("Given")
Result = TypeVar("Result")

THREADS = min(4, os.cpu_count() or 1)


def pool() -> ThreadPoolExecutor:
    """Return an executor, to be used in a ``with`` statement."""
    return ThreadPoolExecutor(THREADS, thread_name_prefix="matchboot-reader")


def each(function: Callable[[Given], Result], named: Mapping[Key, Given]) -> dict[Key, Result]:
    """Apply a function to several columns at once."""
    with pool() as threads:
        return dict(zip(named, threads.map(function, named.values()), strict=True))
