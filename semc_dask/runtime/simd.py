"""Explicit vectors for numba kernels.

numba's own vectoriser handles neither exp, nor table look-ups, nor sums held in registers. A value of
the types here is one CPU register of `LANES` numbers, and arithmetic between it and a scalar works as
in NumPy. LLVM lowers each operation to what the CPU has. Positions in arrays are flat and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from semc_dask.runtime.kernel_cache import cached


def _has_wide_registers() -> bool:
    features = config.CPU_FEATURES
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)


LANES = 16 if _has_wide_registers() else 8
# Arrays are laid out for the widest CPU, so that the machines of one cluster can differ.
WIDEST = 16


def kernel(function: Any) -> Any:
    """Compile a function at its first call, and keep the machine code for later runs."""
    return cached(njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True))


# For helpers that take arrays but make none: counting references would cost more than their work.
# Unlike njit, this compiles no wrapper for Python to call, and no copy for each constant argument.
helper: Callable[[Any], Any] = register_jitable(
    error_model="numpy", forceinline=True, _nrt=False, no_cfunc_wrapper=True
)

_I32 = ir.IntType(32)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_I32, LANES)
_FUSE = ("contract",)


class Vector(types.Type):
    """The numba type of `LANES` float32 or int32 values."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


floats, integers = Vector(types.float32), Vector(types.int32)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == floats else _INTEGERS)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """float32 zeros that start on a cache line: a vector that straddles two costs double."""
    return aligned_room(int(np.prod(shape))).reshape(shape)


@register_jitable(no_cfunc_wrapper=True)
def aligned_room(size: int) -> np.ndarray:
    """The same, flat, for use inside a kernel."""
    memory = np.zeros(size + WIDEST, np.float32)
    start = -np.int64(memory.ctypes.data) // 4 % WIDEST
    return memory[start : start + size]


def rounded_up(count: int, multiple: int) -> int:
    """The first multiple that is not below `count`."""
    return -(-count // multiple) * multiple


def _repeated(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTEGERS, [0] * LANES))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _math(builder: Any, name: str, value: Any) -> Any:
    return _call(builder, f"llvm.{name}.v{LANES}f32", _FLOATS, value)


def _lowering(result: Vector | Any, build: Callable[..., Any], *kinds: Any, like: Vector = floats) -> Any:
    """An intrinsic's signature and code, with scalar arguments repeated into vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value if isinstance(kind, Vector) else _repeated(builder, context.cast(builder, value, kind, like.dtype))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return build(builder, *vectors)

    return result(*kinds), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The pointer to flat position `values[1]` of the array `values[0]`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """The vector that starts at a position of a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        pointer = builder.bitcast(_address(context, builder, signature, values), kind.as_pointer())
        return builder.load(pointer, align=4)

    return Vector(array.dtype)(array, at), generate


@intrinsic
def spread(typing: Any, array: Any, at: Any) -> Any:
    """One element of a C-ordered array, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, builder.load(_address(context, builder, signature, values)))

    return Vector(array.dtype)(array, at), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector from a position of a C-ordered array onwards."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, signature, values), values[2].type.as_pointer())
        builder.store(values[2], pointer, align=4)

    return (types.none(array, at, vector), generate) if vector == Vector(array.dtype) else None


@intrinsic
def gather_pairs(typing: Any, array: Any, at: Any) -> Any:
    """Two vectors from a float32 array: its elements at a vector of positions, and those just after."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        # Plain 64-bit loads, because the gather instruction is slower on most CPUs.
        pairs = ir.Constant(ir.VectorType(ir.IntType(64), LANES), ir.Undefined)
        for lane in range(LANES):
            position = builder.zext(builder.extract_element(values[1], _I32(lane)), ir.IntType(64))
            pointer = builder.bitcast(builder.gep(data, [position]), ir.IntType(64).as_pointer())
            pairs = builder.insert_element(pairs, builder.load(pointer, align=4), _I32(lane))
        mixed = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        picks = [ir.Constant(_INTEGERS, list(range(first, 2 * LANES, 2))) for first in range(2)]
        halves = [builder.shuffle_vector(mixed, mixed, pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(floats, 2)(array, at), generate


@intrinsic
def gather_eights(typing: Any, array: Any, at: Any) -> Any:
    """Eight vectors from a float32 array: its elements at a vector of positions, and the seven after each."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        rows = []
        for lane in range(LANES):
            position = builder.zext(builder.extract_element(values[1], _I32(lane)), ir.IntType(64))
            pointer = builder.bitcast(builder.gep(data, [position]), ir.VectorType(ir.FloatType(), 8).as_pointer())
            rows.append(builder.load(pointer, align=4))

        def pick(places: range) -> list[Any]:
            mask = ir.Constant(_INTEGERS, list(places))
            return [builder.shuffle_vector(*pair, mask) for pair in zip(rows[::2], rows[1::2], strict=True)]

        rows = pick(range(LANES)) if LANES > 8 else rows
        # Dealing the elements into even and odd ones three times transposes them.
        for _ in range(3):
            rows = pick(range(0, 2 * LANES, 2)) + pick(range(1, 2 * LANES, 2))
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(floats, 8)(array, at), generate


def _define_operator(function: Any, float_name: str, integer_name: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Vector) else right

        def build(builder: Any, a: Any, b: Any) -> Any:
            if kind == floats:
                return getattr(builder, float_name)(a, b, flags=_FUSE)
            return getattr(builder, integer_name)(a, b)

        return _lowering(kind, build, left, right, like=kind)

    def call(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return call if isinstance(left, Vector) or isinstance(right, Vector) else None

    for form in (function, getattr(operator, "i" + function.__name__)):
        overload(form, jit_options={"forceinline": True, "no_cfunc_wrapper": True})(choose)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")


def _unary(result: Any, build: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, value: _lowering(result, build, value))


def _folded(combine: Callable[..., Any]) -> Any:
    def build(builder: Any, value: Any) -> Any:
        width = LANES // 2
        while width:
            swap = ir.Constant(_INTEGERS, [lane ^ width for lane in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, swap))
            width //= 2
        return builder.extract_element(value, _I32(0))

    return _unary(types.float32, build)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


splat = _unary(floats, lambda builder, value: value)
sqrt = _unary(floats, lambda builder, value: _math(builder, "sqrt", value))
fabs = _unary(floats, lambda builder, value: _math(builder, "fabs", value))
floor = _unary(floats, lambda builder, value: _math(builder, "floor", value))
to_integers = _unary(integers, lambda builder, value: builder.fptosi(value, _INTEGERS))
total = _folded(lambda builder, a, b: builder.fadd(a, b))
highest = _folded(_larger)
to_floats = _unary(floats, lambda builder, value: builder.sitofp(value, _FLOATS))
_bits = _unary(integers, lambda builder, value: builder.bitcast(value, _INTEGERS))
_from_bits = _unary(floats, lambda builder, value: builder.bitcast(value, _FLOATS))


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where `a` is not a number."""
    return _lowering(floats, _larger, a, b)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lowering(floats, build, a, b, then, otherwise)


@helper
def minimum(a: Any, b: Any) -> Any:
    """The smaller in each lane; `b` where `a` is not a number."""
    return if_less(a, b, a, b)


@helper
def exp(x: Any) -> Any:
    """exp(x) for x <= 0, to a relative 1e-5. It stops at exp(-40), short of the slow denormals."""
    x = maximum(x, -40.0)
    # Adding this rounds to a whole number, and leaves the exponent of 2 to that power in the low bits.
    rounder = 1.5 * (1 << 23) + 127
    shifted = x * 1.4426950409 + rounder
    r = x - (shifted - rounder) * 0.6931471806
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return series * _from_bits(_bits(shifted) * (1 << 23))


@helper
def log(x: Any) -> Any:
    """log(x) for positive x, to 1e-5."""
    whole = floor(to_floats(_bits(x)) * (1 / (1 << 23)) - 126.42)
    mantissa = _from_bits(_bits(x) - to_integers(whole) * (1 << 23))
    r = (mantissa - 1.0) / (mantissa + 1.0)
    square = r * r
    return whole * 0.6931471806 + r * (2.0 + square * (2 / 3 + square * (2 / 5)))


@helper
def arctan2(y: Any, x: Any) -> Any:
    """The angle of (x, y), to 1e-4 rad."""
    across, up = fabs(x), fabs(y)
    small, large = minimum(across, up), maximum(maximum(across, up), 1e-20)
    # Measuring from the middle of the octant keeps the series short.
    middle = np.tan(np.pi / 8)
    r = (small - large * middle) / (large + small * middle)
    square = r * r
    angle = np.pi / 8 + r * (1.0 + square * (-1 / 3 + square * (1 / 5 - square * (1 / 7))))
    angle = if_less(across, up, np.pi / 2 - angle, angle)
    angle = if_less(x, 0.0, np.pi - angle, angle)
    return if_less(y, 0.0, 0.0 - angle, angle)
