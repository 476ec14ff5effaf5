"""Short vectors of numbers, which kernels compute on with the usual operators.

A processor can add, multiply or compare several numbers in one instruction (this is called SIMD).
A *vector* is such a bundle of numbers, and a *lane* is one place in it. Think of a NumPy array
whose length is fixed when the kernel is compiled, and which lives in the processor's registers::

    x = read(values, 8, 4)           # values[8:12], say [3, -1, 4, -2]
    x = where(x > 0.0, x * 2.0, 0.0) # [6, 0, 8, 0]
    write(values, 8, x)              # values[8:12] = x

An operator works lane by lane, a plain number stands for itself in every lane, and a comparison
gives a vector of booleans. Lanes cannot take different branches of an ``if``, so ``where`` takes
its place. Integers are unsigned, and wrap around. An array is always addressed by its *flat index*,
as if it had been ravelled.

The code is portable, because ``vector_type`` names no instruction of any one processor. A long
test runs the kernels on a processor with no vector extensions, with every index checked.

A function marked ``_instruction`` can be called only from a kernel, which leaves out the first
argument. numba calls it while compiling, with the *types* of the arguments. It returns the call's
signature and a function ``emit`` that writes the LLVM code, or None if the types do not suit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from matchboot.compiled.instructions import bit_count
from matchboot.compiled.jit import FEATURES, inlined, kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.compiled.vector_type import VectorType, as_vector, as_vectors, shared_type
from matchboot.core.arrays import Floats

WIDTH = 8 if "+avx512f" in FEATURES else 4
"""The number of lanes for a vector of floats that should fit in one of the processor's registers.

It depends on the processor, and changes results only in their rounding.
"""

U: Any = np.uint64
"""Makes an integer unsigned, which kernels do for two reasons.

numba checks a signed index for being negative at every use, which slows an inner loop. And an
unsigned integer stays unsigned only if it is combined with another, as in ``index + U(1)``.
"""

Vector = Any
_instruction: Callable[[Any], Any] = intrinsic(prefer_literal=True)

_CACHE_LINE_BYTES = 64  # the processor moves memory in blocks of this size
_FLOAT_BYTES = 8
_FLOATS_PER_LINE = _CACHE_LINE_BYTES // _FLOAT_BYTES
_EXPONENT_BIAS = 1023  # a float stores its exponent plus this number
_FRACTION_BITS = 52  # and stores it above this many bits

# The options of LLVM's prefetch.
_FOR_READING = 0
_INTO_NEAREST_CACHE = 3
_AS_DATA = 1


@python_fallback
@kernel
def aligned(size: int) -> Floats:
    """Return ``np.empty(size)``, but starting on a cache line, so its vectors are quick to read."""
    room = np.empty(size + _FLOATS_PER_LINE)
    bytes_to_next_line = _CACHE_LINE_BYTES - room.ctypes.data % _CACHE_LINE_BYTES
    first = int(bytes_to_next_line // _FLOAT_BYTES % _FLOATS_PER_LINE)
    return room[first : first + size]


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector_type: VectorType
) -> Any:
    """Return a pointer to the vector that starts at a flat index, of type intp, of an array."""
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        last_index = builder.add(index, index.type(vector_type.count - 1))
        cgutils.do_boundscheck(context, builder, index, fields.nitems)
        cgutils.do_boundscheck(context, builder, last_index, fields.nitems)
    pointer = builder.gep(fields.data, [index])
    return builder.bitcast(pointer, context.get_value_type(vector_type).as_pointer())


def _load_item(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Return the single item at a flat index, of type intp, of an array."""
    address = _address(context, builder, array_type, array, index, VectorType(array_type.dtype, 1))
    item_pointer = context.get_value_type(array_type.dtype).as_pointer()
    return builder.load(builder.bitcast(address, item_pointer))


@_instruction
def read(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """Return ``array.flat[start : start + count]``, for a contiguous array and a constant count."""
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C":
        return None
    vector_type = VectorType(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, start_value, _ = arguments
        index = context.cast(builder, start_value, start, types.intp)
        address = _address(context, builder, array, array_value, index, vector_type)
        return builder.load(address, align=1)

    return vector_type(array, start, count), emit


@_instruction
def write(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """Store a vector in a contiguous array of its type, from the flat index ``start`` on."""
    if vector.dtype != array.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, start_value, vector_value = arguments
        index = context.cast(builder, start_value, start, types.intp)
        address = _address(context, builder, array, array_value, index, vector)
        builder.store(vector_value, address, align=1)
        return context.get_dummy_value()

    return types.void(array, start, vector), emit


@_instruction
def gather(typing: Any, array: Any, indices: Any, start: Any, count: Any) -> Any:
    """Return ``array[indices[start : start + count]]``.

    Both arrays must be contiguous, the indices unsigned, and the count a constant.
    """
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C" or indices.layout != "C":
        return None
    vector_type = VectorType(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, indices_value, start_value, _ = arguments
        first = context.cast(builder, start_value, start, types.intp)
        gathered = ir.Constant(context.get_value_type(vector_type), ir.Undefined)
        for lane in range(vector_type.count):
            place = builder.add(first, first.type(lane))
            index = _load_item(context, builder, indices, indices_value, place)
            index = context.cast(builder, index, indices.dtype, types.intp)
            item = _load_item(context, builder, array, array_value, index)
            gathered = builder.insert_element(gathered, item, cgutils.int32_t(lane))
        return gathered

    return vector_type(array, indices, start, count), emit


@_instruction
def fetch_ahead(typing: Any, array: Any, index: Any) -> Any:
    """Hint that a contiguous array will soon be read at an index, which may lie beyond its end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, index_value = arguments
        data = context.make_array(array)(context, builder, array_value).data
        address = builder.bitcast(builder.gep(data, [index_value]), cgutils.voidptr_t)
        options = [cgutils.int32_t(code) for code in (_FOR_READING, _INTO_NEAREST_CACHE, _AS_DATA)]
        operands = [address, *options]
        function_type = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(prefetch, operands)
        return context.get_dummy_value()

    return types.void(array, index), emit


@_instruction
def filled(typing: Any, value: Any, count: Any) -> Any:
    """Return a vector that holds one value in each of a constant ``count`` of lanes."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector_type = VectorType(types.unliteral(value), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, _ = arguments
        return as_vector(context, builder, number, value, vector_type)

    return vector_type(value, count), emit


@_instruction
def widen(typing: Any, vector: Any, dtype: Any) -> Any:
    """Convert unsigned integers, each under 2^31, to a wider type. Floats stay as they are."""
    if isinstance(vector.dtype, types.Float):
        wide_type = vector
    else:
        wide_type = VectorType(dtype.dtype, vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow, _ = arguments
        if wide_type == vector:
            return narrow
        if isinstance(wide_type.dtype, types.Integer):
            return builder.zext(narrow, context.get_value_type(wide_type))
        # Processors convert signed 32-bit integers to floats most readily.
        signed = builder.zext(narrow, ir.VectorType(cgutils.int32_t, vector.count))
        return builder.sitofp(signed, context.get_value_type(wide_type))

    return wide_type(vector, dtype), emit


@_instruction
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane, as ``np.where`` does. One of the two choices may be a plain number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        condition_value, *choices = arguments
        if_true, if_false = as_vectors(context, builder, (chosen, other), choices)
        return builder.select(condition_value, if_true, if_false)

    vector_type: Any = shared_type(chosen, other)
    return vector_type(condition, chosen, other), emit


@_instruction
def multiply_add(typing: Any, left: Any, right: Any, term: Any) -> Any:
    """Return ``left * right + term`` for floats, in one step if the processor has one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = as_vectors(context, builder, signature.args, arguments)
        llvm_type = context.get_value_type(vector_type)
        function_type = ir.FunctionType(llvm_type, [llvm_type] * len(operands))
        name = f"llvm.fmuladd.v{vector_type.count}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, operands)

    vector_type: Any = shared_type(left, right, term)
    return vector_type(left, right, term), emit


@_instruction
def power_of_two(typing: Any, shifted: Any) -> Any:
    """Return 2^k, given floats ``k + 1.5 * 2**52`` for integers k from -1022 to 1023.

    Such a float holds k in its lowest bits, from where it is moved into the exponent.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (floats,) = arguments
        words = ir.VectorType(ir.IntType(64), shifted.count)
        bias = words([_EXPONENT_BIAS] * shifted.count)
        exponents = builder.add(builder.bitcast(floats, words), bias)
        powers = builder.shl(exponents, words([_FRACTION_BITS] * shifted.count))
        return builder.bitcast(powers, floats.type)

    return shifted(shifted), emit


@_instruction
def sum_lanes(typing: Any, vector: Any) -> Any:
    """Sum a vector of 2^k floats, by adding its two halves until one number is left."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (sums,) = arguments
        half = vector.count // 2
        while half:
            lanes = ir.VectorType(cgutils.int32_t, half)
            lower = builder.shuffle_vector(sums, sums, lanes(list(range(half))))
            upper = builder.shuffle_vector(sums, sums, lanes(list(range(half, 2 * half))))
            sums = builder.fadd(lower, upper)
            half //= 2
        return builder.extract_element(sums, cgutils.int32_t(0))

    return vector.dtype(vector), emit


@_instruction
def as_bits(typing: Any, condition: Any) -> Any:
    """Return an integer with a bit set for each lane in which a comparison holds.

    So ``if as_bits(x > 0)`` asks whether x is positive in any lane.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (booleans,) = arguments
        bits = builder.bitcast(booleans, ir.IntType(condition.count))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(condition), emit


@inlined
def count_true(condition: Vector) -> int:
    """Count the lanes in which a comparison holds."""
    return np.int64(bit_count(as_bits(condition)))  # type: ignore[return-value]
