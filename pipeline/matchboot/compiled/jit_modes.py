"""Running a small analysis as plain Python, because compiling would take longer than the work.

A kernel (a compiled function) may have a Python *fallback*, which gives the same numbers. In the
mode "small", such a kernel runs its fallback, unless this process has already loaded its compiled
code. So a first ``estimate`` on a few hundred units compiles nothing. In the usual mode, "compile",
every kernel is compiled or is read from the cache.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

import numpy as np

from matchboot.core.arrays import Floats
from matchboot.core.gc_pause import gc_paused

Function = TypeVar("Function", bound=Callable[..., Any])
Mode = Literal["compile", "small"]

# An analysis is small if it is within both of the next two limits.
_MOST_UNITS = 2_000
_MOST_VALUES = 30_000  # units times terms
_MOST_FALLBACK_SECONDS = 2.0  # A process that has spent so long in fallbacks compiles from then on.

_mode = ContextVar[Mode]("jit_mode", default="compile")
_fallback_seconds = 0.0


@contextlib.contextmanager
def jit_mode(mode: Mode) -> Iterator[None]:
    """Set the mode for the length of a ``with``."""
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def mode_for(terms: Floats) -> Mode:
    """Return the mode for one analysis, given its matrix of units by terms."""
    is_small = len(terms) <= _MOST_UNITS and terms.size <= _MOST_VALUES
    return "small" if is_small else "compile"


def avoids_compiling() -> bool:
    """Whether the mode is "small"."""
    return _mode.get() == "small"


def python_fallback(kernel: Function) -> Function:
    """Mark a kernel whose own source gives the same numbers when Python runs it uncompiled."""
    plain_form_of(kernel)(getattr(kernel, "py_func", kernel))
    return kernel


def plain_form_of(kernel: Any) -> Callable[[Function], Function]:
    """Mark a function as a kernel's fallback. It does the same work with whole NumPy arrays."""

    def mark(function: Function) -> Function:
        kernel.plain = function
        return function

    return mark


def first_call(kernel: Any, compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function to run when a kernel is called and its compiled code is not loaded.

    That is the fallback, or else the result of ``compile_for``, which reads the cache or compiles.
    """
    fallback = getattr(kernel, "plain", None)
    if fallback is not None and avoids_compiling() and _fallback_seconds < _MOST_FALLBACK_SECONDS:
        return _timed(fallback)
    with gc_paused():
        return compile_for(*arguments)


def _timed(fallback: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a fallback to count its time, and to silence NumPy's warnings, as a kernel has none."""

    def call(*arguments: Any) -> Any:
        global _fallback_seconds
        # This fallback may call others. The total is overwritten below, so their time counts once.
        seconds_before = _fallback_seconds
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = fallback(*arguments)
        _fallback_seconds = seconds_before + (time.perf_counter() - start)
        return result

    return call
