"""A few threads for reading. pyarrow does its work outside Python's lock."""

import os
from concurrent.futures import ThreadPoolExecutor

THREADS = min(4, os.cpu_count() or 1)


def pool() -> ThreadPoolExecutor:
    """Return an executor, to be used in a ``with`` statement."""
    return ThreadPoolExecutor(THREADS, thread_name_prefix="matchboot-reader")
