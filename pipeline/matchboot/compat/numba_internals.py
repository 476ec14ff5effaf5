"""The parts of numba that it does not document, and that a new version may therefore change."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.sigutils import normalize_signature

NO_REFERENCE_COUNTING = {"_nrt": False}
"""An option for compiling. Such code counts no references to arrays, and so cannot make any."""


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk. Trouble with its files, such as a full quota, costs a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # A damaged pickle may raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Saving takes no lock, so two processes may save a kernel for different argument types
        # under one file name. Code that was compiled for other types must not be used.
        argument_types, _ = normalize_signature(signature)
        if compiled is not None and compiled.signature.args == argument_types:
            return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Cache a jitted function as ``cache=True`` would, but never fail because of the cache."""
    with contextlib.suppress(RuntimeError):  # Neither the install nor the home can be written.
        dispatcher._cache = _TolerantCache(function)


def intercept_compiling(dispatcher: Any, hook: Callable[..., Any]) -> None:
    """Call ``hook(dispatcher, compile, *arguments)`` whenever numba has no code for a call.

    numba then calls what the hook returns. ``compile(*arguments)`` returns numba's own code, which
    it reads from the cache or else compiles.
    """
    dispatcher._compile_for_args = partial(hook, dispatcher, dispatcher._compile_for_args)


def prepare_to_load_kernels() -> None:
    """Fill numba's tables of implementations now. Its first kernel would do so, and take long."""
    cpu_target.target_context.refresh()
