"""Teaches numba a vector type and its operators. Kernels use it through ``vectors``.

The type is one of LLVM's own vectors. LLVM is the compiler behind numba, and maps a vector to the
registers of whatever processor it compiles for. So no instruction of any one processor is named.

The functions here run while a kernel is being compiled. ``context`` is numba's code generator,
``builder`` appends LLVM instructions to the kernel, a ``*_type`` is a numba type, and a ``value``
is the LLVM name of something that the kernel will compute.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


class VectorType(types.Type):  # type: ignore[misc]
    """The numba type of ``count`` numbers of the type ``dtype``."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"{count} x {dtype}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba which LLVM type stands for a ``VectorType``."""

    def __init__(self, manager: Any, vector_type: VectorType) -> None:
        lane_type = manager.lookup(vector_type.dtype).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(lane_type, vector_type.count))


def as_vector(
    context: Any, builder: Any, value: Any, value_type: Any, vector_type: VectorType
) -> Any:
    """Return a vector as it is, and a plain number as a vector that holds it in every lane."""
    if isinstance(value_type, VectorType):
        return value
    number = context.cast(builder, value, value_type, vector_type.dtype)
    empty = ir.Constant(context.get_value_type(vector_type), ir.Undefined)
    in_first_lane = builder.insert_element(empty, number, cgutils.int32_t(0))
    all_from_first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, vector_type.count), None)
    return builder.shuffle_vector(in_first_lane, empty, all_from_first_lane)


def shared_type(*operand_types: Any) -> VectorType | None:
    """Return the one vector type among the operands, if all other operands are plain numbers.

    Otherwise return None, which tells numba that the operation is not one on vectors.
    """
    if not all(isinstance(operand, VectorType | types.Number) for operand in operand_types):
        return None
    vector_types = {operand for operand in operand_types if isinstance(operand, VectorType)}
    return vector_types.pop() if len(vector_types) == 1 else None


def as_vectors(context: Any, builder: Any, value_types: Any, values: Any) -> list[Any]:
    """Return an operation's operands as vectors of their shared type."""
    vector_type = shared_type(*value_types)
    assert vector_type is not None
    return [
        as_vector(context, builder, value, value_type, vector_type)
        for value, value_type in zip(values, value_types, strict=True)
    ]


def _holds_integers(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.IntType)


def _register(function: Any, result_type: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Define an operator for two vectors, and for a vector and a plain number in either order."""
    type_callable(function)(lambda context: result_type)
    lower_builtin(function, VectorType, VectorType)(emit)
    lower_builtin(function, VectorType, types.Number)(emit)
    lower_builtin(function, types.Number, VectorType)(emit)


def _define_arithmetic(function: Any, *, for_integers: str, for_floats: str = "") -> None:
    """Give vectors an operator, by the names of the builder's instructions that carry it out."""

    def result_type(left: Any, right: Any) -> VectorType | None:
        return shared_type(left, right)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = as_vectors(context, builder, signature.args, arguments)
        instruction = for_integers if _holds_integers(left) else for_floats
        return getattr(builder, instruction)(left, right)

    _register(function, result_type, emit)


def _define_comparison(function: Any, sign: str) -> None:
    """Give vectors a comparison, whose result is a vector of booleans."""

    def result_type(left: Any, right: Any) -> VectorType | None:
        vector_type = shared_type(left, right)
        if vector_type is None:
            return None
        return VectorType(types.boolean, vector_type.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = as_vectors(context, builder, signature.args, arguments)
        if _holds_integers(left):
            return builder.icmp_unsigned(sign, left, right)
        return builder.fcmp_ordered(sign, left, right)

    _register(function, result_type, emit)


_define_arithmetic(operator.add, for_integers="add", for_floats="fadd")
_define_arithmetic(operator.iadd, for_integers="add", for_floats="fadd")
_define_arithmetic(operator.sub, for_integers="sub", for_floats="fsub")
_define_arithmetic(operator.isub, for_integers="sub", for_floats="fsub")
_define_arithmetic(operator.mul, for_integers="mul", for_floats="fmul")
_define_arithmetic(operator.imul, for_integers="mul", for_floats="fmul")
_define_arithmetic(operator.truediv, for_integers="udiv", for_floats="fdiv")
_define_arithmetic(operator.itruediv, for_integers="udiv", for_floats="fdiv")
_define_arithmetic(operator.and_, for_integers="and_")
_define_arithmetic(operator.or_, for_integers="or_")
_define_arithmetic(operator.xor, for_integers="xor")
_define_arithmetic(operator.lshift, for_integers="shl")
_define_arithmetic(operator.rshift, for_integers="lshr")
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
