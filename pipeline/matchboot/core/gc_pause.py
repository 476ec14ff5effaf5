"""Python's garbage collector, which takes a fifth of the time of importing and compiling."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def gc_paused(*, for_good: bool = False) -> Iterator[None]:
    """Pause it. In a process of our own, it may leave alone ``for_good`` all that is there then."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if for_good:
            gc.freeze()
        if was_on:
            gc.enable()
