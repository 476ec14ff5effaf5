"""numba's cache of compiled kernels, made safe to share and to do without."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong with its files, such as a full quota, costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # a damaged pickle may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Saving takes no lock, so two processes may give one file to two variants of a kernel.
        is_right = found is not None and found.signature.args == normalize_signature(signature)[0]
        return found if is_right else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
