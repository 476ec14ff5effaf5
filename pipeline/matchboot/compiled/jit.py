"""The decorators that compile a function with numba. A compiled function is called a kernel.

Kernels run on one thread, because Dask owns the parallelism. They use no ``fastmath``, which would
let the compiler reorder sums differently on each processor. A kernel is compiled only when it is
first called.

numba renews a cached kernel when the kernel's own file changes, but not when something that it uses
from another file does. And nodes with different processors may share one cache folder. So the names
of the cached files carry a hash of all of ``KERNEL_PACKAGES`` and of the processor, and an edit in
any of those packages makes every kernel compile again.
"""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.extending import register_jitable

from matchboot.compat.numba_internals import (
    NO_REFERENCE_COUNTING,
    cache_on_disk,
    intercept_compiling,
)
from matchboot.compiled.jit_modes import first_call

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_PACKAGES = (
    "core",
    "compiled",
    "resampling",
    "models",
    "matching",
    "kernels",
    "estimators",
    "inference",
)
"""The packages that hold kernels, or constants and types that are compiled into them."""


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached where possible."""
    # numba names the cached files after the function.
    function.__qualname__ += "_" + _cache_key(inspect.getfile(function))
    compile_lazily = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    compiled = compile_lazily(function)
    cache_on_disk(compiled, function)
    if not numba.config.DISABLE_JIT:
        intercept_compiling(compiled, first_call)
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """Like ``kernel``, but quicker to compile. The function can neither make nor return arrays."""
    return kernel(function, **NO_REFERENCE_COUNTING)


def subroutine(function: Function) -> Function:
    """Compile a function as part of each kernel that calls it. From Python it runs uncompiled."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Like ``subroutine``, for inner loops. The function can neither make nor return an array.

    In return numba does no reference counting of arrays, which in an inner loop would cost more
    than the work itself.
    """
    decorator = register_jitable(error_model="numpy", forceinline=True, **NO_REFERENCE_COUNTING)
    return cast(Function, decorator(function))


@cache
def _cache_key(kernels_file: str) -> str:
    parts = [_hash_of_kernel_packages(), Path(kernels_file).read_bytes(), _processor().encode()]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


@cache
def _hash_of_kernel_packages() -> bytes:
    root = Path(__file__).parents[1]
    files = sorted(file for name in KERNEL_PACKAGES for file in (root / name).rglob("*.py"))
    sources = [file.read_bytes() for file in files if file.is_file()]
    return hashlib.sha256(b"\0".join(sources)).digest()


def _processor_features() -> str:
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system.
        return ""


FEATURES = _processor_features()
"""The instruction sets that numba compiles for."""


@cache
def _processor() -> str:
    """Describe the processor that numba compiles for, with any settings that override its own."""
    overrides = (numba.config.CPU_NAME, numba.config.ENABLE_AVX)
    return repr((binding.get_process_triple(), binding.get_host_cpu_name(), FEATURES, overrides))
