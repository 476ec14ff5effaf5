"""Pausing Python's garbage collector, which takes a fifth of the time of imports."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def gc_paused(*, for_good: bool = False) -> Iterator[None]:
    """Pause garbage collection.

    With ``for_good``, all objects that exist at the end are excluded from later collections. That
    is only for a process of matchboot's own, and not for a user's.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if for_good:
            gc.freeze()
        if was_on:
            gc.enable()
