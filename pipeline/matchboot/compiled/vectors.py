"""Short vectors of numbers, which kernels compute on with the usual operators.

A vector is one of LLVM's, which it maps to the registers of whatever processor it compiles for.
No instruction of any one processor is named. An operator works lane by lane, a plain number stands
for itself in every lane, and a comparison gives a vector of booleans. Integers are unsigned, and
wrap around.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from matchboot.compiled.jit import FEATURES, bit_count, inlined, kernel
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats

WIDTH = 8 if "+avx512f" in FEATURES else 4
"""How many floats to keep together, where sums must stay in registers. It affects only rounding."""

Vector = Any
_instruction: Callable[[Any], Any] = intrinsic(prefer_literal=True)


@python_fallback
@kernel
def aligned(size: int) -> Floats:
    """Return an empty array in which no register's worth straddles two lines of the cache."""
    room = np.empty(size + 8)
    first = int((64 - room.ctypes.data % 64) // 8 % 8)
    return room[first : first + size]


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"{count} x {dtype}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, like: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(like), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, like.dtype), cgutils.int32_t(0)
    )
    zeros = ir.Constant(ir.VectorType(cgutils.int32_t, like.count), None)
    return builder.shuffle_vector(first, empty, zeros)


def _shared_type(*kinds: Any) -> _Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, _Vector)}
    is_numeric = all(isinstance(kind, _Vector | types.Number) for kind in kinds)
    return vectors.pop() if len(vectors) == 1 and is_numeric else None


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    like = _shared_type(*kinds)
    assert like is not None
    return [_as_vector(context, builder, *one, like) for one in zip(values, kinds, strict=True)]


def _define(function: Any, for_floats: str, for_integers: str) -> None:
    """Give an operator to vectors: the builder's instructions by name, or a comparison's sign."""
    compares = not for_integers.isidentifier()

    def result(left: Any, right: Any) -> _Vector | None:
        kind = _shared_type(left, right)
        return _Vector(types.boolean, kind.count) if kind and compares else kind

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = _operands(context, builder, signature.args, arguments)
        is_float = not isinstance(left.type.element, ir.IntType)
        if compares:
            compare = builder.fcmp_ordered if is_float else builder.icmp_unsigned
            return compare(for_integers, left, right)
        return getattr(builder, for_floats if is_float else for_integers)(left, right)

    type_callable(function)(lambda context: result)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(emit)


for _name, _names in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", "udiv"),
}.items():
    _define(getattr(operator, f"__{_name}__"), *_names)
    _define(getattr(operator, f"__i{_name}__"), *_names)
for _name, _own in {
    "and": "and_",
    "or": "or_",
    "xor": "xor",
    "lshift": "shl",
    "rshift": "lshr",
}.items():
    _define(getattr(operator, f"__{_name}__"), "", _own)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _sign, _sign)


def _address(context: Any, builder: Any, kinds: Any, arguments: Any, like: _Vector) -> Any:
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    at = context.cast(builder, arguments[1], kinds[1], types.intp)
    if context.enable_boundscheck:
        for end in (at, builder.add(at, at.type(like.count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), context.get_value_type(like).as_pointer())


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """Call one of LLVM's own functions on vectors of floats."""
    kind = arguments[0].type
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{kind.count}f64")
    return builder.call(function, arguments)


@_instruction
def read(typing: Any, array: Any, at: Any, count: Any) -> Any:
    """Return a constant ``count`` of a contiguous array's items, from the flat index ``at`` on."""
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C":
        return None
    kind = _Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, arguments, kind), align=1)

    return kind(array, at, count), emit


@_instruction
def fetch_ahead(typing: Any, array: Any, at: Any) -> Any:
    """Hint that a contiguous array will soon be read at ``at``, which may lie beyond its end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, from nearby, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, *hints])
        return context.get_dummy_value()

    return types.void(array, at), emit


@_instruction
def gather(typing: Any, array: Any, indices: Any, at: Any, count: Any) -> Any:
    """Return ``array[indices[at : at + count]]``, for unsigned indices and a constant count."""
    if not isinstance(count, types.IntegerLiteral) or {array.layout, indices.layout} != {"C"}:
        return None
    kind = _Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def item(of: int, at: Any, at_kind: Any) -> Any:
            place, like = (signature.args[of], at_kind), signature.args[of].dtype
            address = _address(context, builder, place, (arguments[of], at), _Vector(like, 1))
            return builder.load(builder.bitcast(address, context.get_value_type(like).as_pointer()))

        first = context.cast(builder, arguments[2], signature.args[2], types.intp)
        found = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane in range(kind.count):
            index = item(1, builder.add(first, first.type(lane)), types.intp)
            value = item(0, index, indices.dtype)
            found = builder.insert_element(found, value, cgutils.int32_t(lane))
        return found

    return kind(array, indices, at, count), emit


@_instruction
def write(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Store a vector in a contiguous array of its type, from the flat index ``at`` on."""
    if vector.dtype != array.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature.args, arguments, vector)
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.void(array, at, vector), emit


@_instruction
def filled(typing: Any, value: Any, count: Any) -> Any:
    """Return a vector that holds one value a constant ``count`` of times."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = _Vector(types.unliteral(value), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], value, kind)

    return kind(value, count), emit


@_instruction
def widen(typing: Any, vector: Any, dtype: Any) -> Any:
    """Convert unsigned integers, each under 2^31, to a wider type. Floats stay as they are."""
    is_float = isinstance(vector.dtype, types.Float)
    kind = vector if is_float else _Vector(dtype.dtype, vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if kind == vector:
            return arguments[0]
        if isinstance(kind.dtype, types.Integer):
            return builder.zext(arguments[0], context.get_value_type(kind))
        signed = builder.zext(arguments[0], ir.VectorType(cgutils.int32_t, vector.count))
        return builder.sitofp(signed, context.get_value_type(kind))

    return kind(vector, dtype), emit


@_instruction
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane, as ``np.where`` does."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choices = _operands(context, builder, signature.args[1:], arguments[1:])
        return builder.select(arguments[0], *choices)

    kind: Any = _shared_type(chosen, other)
    return kind(condition, chosen, other), emit


@_instruction
def multiply_add(typing: Any, left: Any, right: Any, term: Any) -> Any:
    """Return ``left * right + term`` for floats, in one step if the processor has one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature.args, arguments)
        return _call(builder, "llvm.fmuladd", *operands)

    kind: Any = _shared_type(left, right, term)
    return kind(left, right, term), emit


@_instruction
def power_of_two(typing: Any, shifted: Any) -> Any:
    """Return 2^k, given floats ``k + 1.5 * 2**52`` for integers k from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), shifted.count)
        exponent = builder.add(builder.bitcast(arguments[0], words), words([1023] * shifted.count))
        return builder.bitcast(
            builder.shl(exponent, words([52] * shifted.count)), arguments[0].type
        )

    return shifted(shifted), emit


@_instruction
def total(typing: Any, vector: Any) -> Any:
    """Sum a vector of floats, by adding its halves."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), half = arguments, vector.count // 2
        while half:
            lanes = ir.VectorType(cgutils.int32_t, half)
            halves = (lanes(list(range(first, first + half))) for first in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, one) for one in halves))
            half //= 2
        return builder.extract_element(value, cgutils.int32_t(0))

    return vector.dtype(vector), emit


@_instruction
def as_bits(typing: Any, condition: Any) -> Any:
    """Return a word with a bit set for each lane in which a comparison holds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(condition.count))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(condition), emit


@inlined
def count_true(condition: Vector) -> int:
    """Count the lanes in which a comparison holds."""
    return np.int64(bit_count(as_bits(condition)))  # type: ignore[return-value]
