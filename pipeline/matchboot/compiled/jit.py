"""How a kernel is compiled and cached, and some instructions that numba lacks."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.extending import intrinsic, register_jitable

from matchboot.compiled.cache import KernelCache
from matchboot.compiled.jit_modes import first_call

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_PACKAGES = "core compiled resampling models matching kernels estimators inference"
"""The packages that hold kernels, or constants and types that are compiled into them."""


def kernel(function: Function, **options: bool) -> Function:
    """Compile on first use, without the GIL and without fastmath, and cache where possible.

    numba renews a cached kernel when its own file changes, but not when something that it uses
    from another file does. And nodes with different processors may share one cache folder. So the
    names of the cached files carry a hash of all kernel sources and of the processor.
    """
    function.__qualname__ += "_" + _cache_key(inspect.getfile(function))
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled = numba.njit(**settings)(function)
    with contextlib.suppress(RuntimeError):  # neither the install nor the home can be written
        compiled._cache = KernelCache(function)
    if not numba.config.DISABLE_JIT:
        compiled._compile_for_args = partial(first_call, compiled, compiled._compile_for_args)
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """Like ``kernel``, for one that neither makes nor returns an array. It compiles sooner."""
    return kernel(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """Compile as part of the kernels that call it, which spares the entry from Python."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Like ``subroutine``, for inner loops. It can neither make an array nor return one.

    In return it counts no references to arrays, which there would cost more than the work.
    """
    options = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return cast(Function, register_jitable(**options)(function))


@cache
def _cache_key(own_file: str) -> str:
    parts = [_sources(), Path(own_file).read_bytes(), _processor().encode()]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


@cache
def _sources() -> bytes:
    root = Path(__file__).parents[1]
    packages = (root / name for name in KERNEL_PACKAGES.split())
    files = sorted(file for package in packages for file in package.rglob("*.py"))
    return hashlib.sha256(b"\0".join(f.read_bytes() for f in files if f.is_file())).digest()


def _features() -> str:
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


FEATURES = _features()
"""The instruction sets that numba compiles for."""


@cache
def _processor() -> str:
    chosen = (numba.config.CPU_NAME, numba.config.ENABLE_AVX)
    return repr((binding.get_process_triple(), binding.get_host_cpu_name(), FEATURES, chosen))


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


def _either(context: Any, condition: Any, chosen: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    kind = context.unify_types(chosen, other)
    return kind(numba.boolean, kind, kind), emit


def _rarely(context: Any, condition: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2)
        )
        return builder.call(expect, [arguments[0], bit(0)])

    return numba.boolean(numba.boolean), emit


def _optimization_barrier(context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(word, numba.types.Integer):  # a vector
            return arguments[0]
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.asm(kind, "", "=r,0", arguments, side_effect=False)

    return word(word), emit


optimization_barrier: Any = intrinsic(
    _optimization_barrier
)  # the same integer; the compiler may not regroup sums across it
rarely: Any = intrinsic(_rarely)  # the condition, with a hint that it seldom holds
either: Any = intrinsic(_either)  # `a if condition else b` with no branch, for a toss-up
high_product: Any = intrinsic(_high_product)  # the upper 64 bits of a 128-bit product
bit_count: Any = intrinsic(_bit_count)
