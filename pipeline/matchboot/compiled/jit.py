"""How a kernel is compiled and cached, and two processor instructions that numba lacks."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_PACKAGES = ("core", "compiled", "resampling", "matching", "variance")
"""The packages that hold kernels, or constants and types that are compiled into them."""


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL and without fastmath, and cache where possible.

    numba renews a cached kernel when its own file changes, but not when something that it uses
    from another file does. And nodes with different processors may share one cache folder. So the
    names of the cached files carry a hash of all kernel sources and of the processor.
    """
    function.__qualname__ += "_" + _cache_key(inspect.getfile(function))
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return cast(Function, numba.njit(**options)(function))


@cache
def _cache_key(own_file: str) -> str:
    parts = [_sources(), Path(own_file).read_bytes(), _processor().encode()]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


@cache
def _sources() -> bytes:
    root = Path(__file__).parents[1]
    files = sorted(file for name in KERNEL_PACKAGES for file in (root / name).rglob("*.py"))
    return hashlib.sha256(b"\0".join(f.read_bytes() for f in files if f.is_file())).digest()


@cache
def _processor() -> str:
    """Describe the processor that numba compiles for."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    chosen = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX)
    return repr((binding.get_process_triple(), binding.get_host_cpu_name(), features, chosen))


def _high_product(context: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, ir.Constant(wide, 64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), emit


def _bit_count(context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.uint64(numba.uint64), emit


high_product: Any = intrinsic(_high_product)  # the upper 64 bits of a 128-bit product
bit_count: Any = intrinsic(_bit_count)
