"""Sparing the wait for a kernel that this process has neither compiled nor loaded yet.

One analysis of a small sample runs the kernel's own source as plain Python. Workers that start
together each compile other kernels, and find the rest in the cache.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from matchboot.core.gc_pause import gc_paused

Function = TypeVar("Function", bound=Callable[..., Any])
Mode = Literal["compile", "small", "share", "rehearse"]

_MOST_UNITS, _MOST_VALUES = 2_000, 30_000
_LOADING = 0.2  # seconds for which another process may hold a kernel, and yet not be compiling
_mode = ContextVar[Mode]("kernels", default="compile")
_seconds_left = [2.0]  # of plain Python in this process, after which compiling pays


class Taken(BaseException):
    """Another process is compiling this kernel."""


@contextlib.contextmanager
def jit_mode(mode: Mode) -> Iterator[None]:
    """Say what becomes of such kernels meanwhile.

    ``small`` takes their plain forms. ``share`` raises ``Taken`` rather than compile beside another
    process, and so does ``rehearse``, unless there is a plain form.
    """
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def mode_for(values: Any) -> Mode:
    """Return the mode for one analysis of a matrix of terms."""
    return "small" if len(values) <= _MOST_UNITS and values.size <= _MOST_VALUES else "compile"


def avoids_compiling() -> bool:
    """Whether a small sample is being analysed."""
    return _mode.get() == "small"


def python_fallback(kernel: Function) -> Function:
    """Mark a kernel whose source gives the same numbers as plain Python."""
    return plain_form_of(kernel)(getattr(kernel, "py_func", kernel)) and kernel


def plain_form_of(kernel: Any) -> Callable[[Function], Function]:
    """Mark a function that does a kernel's work with whole arrays, and gives the same numbers."""

    def mark(function: Function) -> Function:
        kernel.plain = function
        return function

    return mark


def first_call(kernel: Any, compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """Return what to call in a kernel's place. numba asks whenever it has no code at hand."""
    mode, plain = _mode.get(), getattr(kernel, "plain", None) if _seconds_left[0] > 0 else None
    if mode == "small" and plain:
        return _timed(plain)
    with contextlib.ExitStack() as stack:
        if mode in ("share", "rehearse") and not _claim(kernel, stack, mode == "share"):
            if mode == "share" or not plain:
                raise Taken
            return _timed(plain)
        with gc_paused():
            return compile_for(*arguments)


def _timed(plain: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        began, before = time.perf_counter(), _seconds_left[0]
        with np.errstate(all="ignore"):
            result = plain(*arguments)
        _seconds_left[0] = before - (time.perf_counter() - began)
        return result

    return call


def _claim(kernel: Any, stack: contextlib.ExitStack, is_patient: bool) -> bool:
    """Lock a file in the cache until the stack closes. Where that cannot be done, just go on."""
    if sys.platform == "win32" or (folder := kernel.stats.cache_path) is None:
        return True
    import fcntl

    deadline = time.monotonic() + _LOADING * is_patient
    while True:
        try:
            path = Path(folder, f"{kernel.__module__}.{kernel.__name__}.lock")
            fcntl.flock(stack.enter_context(path.open("ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.01)
            continue
        except OSError:
            pass
        return True
