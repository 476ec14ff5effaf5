"""Processor instructions and compiler hints that numba lacks. Only kernels can call these.

Each function below is given the numba types of its arguments. It returns a signature, and a
function ``emit`` that writes the LLVM code. Kernels call it by its name at the end of this file,
and leave out the first argument, ``context``. A *word* is an unsigned 64-bit integer.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def _high_product(context: Any, left: Any, right: Any) -> Any:
    """Return the upper 64 bits of the 128-bit product of two words."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        wide_left, wide_right = (builder.zext(argument, wide) for argument in arguments)
        product = builder.mul(wide_left, wide_right)
        upper_half = builder.lshr(product, ir.Constant(wide, 64))
        return builder.trunc(upper_half, ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), emit


def _bit_count(context: Any, word: Any) -> Any:
    """Return how many bits of a word are 1."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.uint64(numba.uint64), emit


def _either(context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return ``if_true if condition else if_false`` with no branch that could be mispredicted."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    value_type = context.unify_types(if_true, if_false)
    return value_type(numba.boolean, value_type, value_type), emit


def _rarely(context: Any, condition: Any) -> Any:
    """Return a condition unchanged, and tell the compiler that it seldom holds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        function_type = ir.FunctionType(bit, [bit, bit])
        expect = builder.module.declare_intrinsic("llvm.expect", [bit], function_type)
        return builder.call(expect, [arguments[0], bit(0)])

    return numba.boolean(numba.boolean), emit


def _optimization_barrier(context: Any, word: Any) -> Any:
    """Return an integer unchanged, but hide from the compiler how it was computed.

    The compiler can then neither treat it as a constant nor regroup sums across it.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(word, numba.types.Integer):  # A vector needs no barrier.
            return arguments[0]
        # This is an empty line of assembly, which the compiler must assume may change the value.
        function_type = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.asm(function_type, "", "=r,0", arguments, side_effect=False)

    return word(word), emit


high_product: Any = intrinsic(_high_product)
bit_count: Any = intrinsic(_bit_count)
either: Any = intrinsic(_either)
rarely: Any = intrinsic(_rarely)
optimization_barrier: Any = intrinsic(_optimization_barrier)
