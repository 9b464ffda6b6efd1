"""SIMD vectors for Numba, so that the kernels vectorise by construction.

A vector is LANES neighbouring pixels, real or complex. Vectors take + − * / and mix with scalars;
`vector_memory` moves them to and from arrays.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing.templates import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from napari_pmace.parallel.compiling import subroutine


def _lane_count() -> int:
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 16 if "+avx512f" in features else 8


# Numba's own hints count the typing context among an intrinsic's arguments.
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic

LANES = _lane_count()
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_PAIR = ir.ArrayType(FLOATS, 2)
_FUSE = ("contract",)

Overload: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]]
"""What an intrinsic returns: its types, and the function that emits its code."""

Vector: TypeAlias = Any
"""LANES real or complex pixels. Only compiled code can hold one, so Python has no type for it."""


class _VectorType(types.Type):
    pass


REAL, COMPLEX = _VectorType("RealLanes"), _VectorType("ComplexLanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _VectorType) -> None:
        super().__init__(manager, kind, FLOATS if kind == REAL else _PAIR)


class Emit:
    """A vector while code is generated: arithmetic on it emits instructions."""

    def __init__(self, builder: ir.IRBuilder, re: ir.Value, im: ir.Value | None = None) -> None:
        self.builder, self.re, self.im = builder, re, im

    @classmethod
    def of(
        cls, context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
    ) -> "Emit":
        """Wrap a Numba value, spreading a scalar over the lanes."""
        if kind == REAL:
            return cls(builder, value)
        if kind == COMPLEX:
            return cls(builder, builder.extract_value(value, 0), builder.extract_value(value, 1))
        if isinstance(kind, types.Complex):
            pair = context.cast(builder, value, kind, types.complex64)
            return cls(
                builder, *(_emit_spread(builder, builder.extract_value(pair, i)) for i in (0, 1))
            )
        return cls(
            builder, _emit_spread(builder, context.cast(builder, value, kind, types.float32))
        )

    def value(self) -> ir.Value:
        """Return the Numba value."""
        return self.re if self.im is None else cgutils.pack_array(self.builder, [self.re, self.im])

    def constant(self, number: float) -> "Emit":
        """Return a real constant."""
        return Emit(self.builder, ir.Constant(FLOATS, [float(np.float32(number))] * LANES))

    def conjugate(self) -> "Emit":
        """Return the complex conjugate."""
        return Emit(self.builder, self.re, self.builder.fneg(self.im))

    def times_i(self) -> "Emit":
        """Return this turned by a quarter."""
        return Emit(self.builder, self.builder.fneg(self.im), self.re)

    def _parts(self) -> tuple["Emit", "Emit"]:
        return Emit(self.builder, self.re), Emit(self.builder, self.im)

    def _each(self, instruction: str, re: ir.Value, im: ir.Value | None) -> "Emit":
        emit = getattr(self.builder, instruction)
        imaginary = self.im if None in (self.im, im) else emit(self.im, im, flags=_FUSE)
        return Emit(self.builder, emit(self.re, re, flags=_FUSE), imaginary)

    def __add__(self, other: "Emit") -> "Emit":
        return self._each("fadd", other.re, other.im)

    def __sub__(self, other: "Emit") -> "Emit":
        return self._each("fsub", other.re, other.im)

    def __truediv__(self, real: "Emit") -> "Emit":
        return self._each("fdiv", real.re, real.re)

    def __mul__(self, other: "Emit") -> "Emit":
        if other.im is None:
            return self._each("fmul", other.re, other.re)
        if self.im is None:
            return other * self
        (a, b), (c, d) = self._parts(), other._parts()
        return Emit(self.builder, (a * c - b * d).re, (a * d + b * c).re)

    def dot(self, other: "Emit") -> "Emit":
        """Return Re(conj(self) · other)."""
        (a, b), (c, d) = self._parts(), other._parts()
        return a * c + b * d


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
    """Emit a choice of LANES lanes out of two vectors."""
    return builder.shuffle_vector(first, second, ir.Constant(INTEGERS, lanes))


def _emit_spread(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(FLOATS, None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * LANES)


def _define(
    function: Callable[..., object], result: Callable[..., Any], emit: Callable[..., Emit]
) -> None:
    """Teach Numba a function of one or two arguments, of which at least one is a vector."""

    def typer(*kinds: types.Type) -> types.Type | None:
        return result(*kinds) if any(isinstance(kind, _VectorType) for kind in kinds) else None

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pairs = zip(signature.args, values, strict=True)
        return emit(*(Emit.of(context, builder, kind, value) for kind, value in pairs)).value()

    binary = emit.__code__.co_argcount == 2
    type_callable(function)(lambda _: (lambda a, b: typer(a, b)) if binary else lambda a: typer(a))
    vector, number = _VectorType, types.Number
    for kinds in [(vector, vector), (vector, number), (number, vector)] if binary else [(vector,)]:
        lower_builtin(function, *kinds)(lower)


def _is_complex(kind: types.Type) -> bool:
    return kind == COMPLEX or isinstance(kind, types.Complex)


def _widest(*kinds: types.Type) -> types.Type:
    return COMPLEX if any(map(_is_complex, kinds)) else REAL


def _alike(first: types.Type, second: types.Type) -> types.Type | None:
    return _widest(first) if _is_complex(first) == _is_complex(second) else None


def _vector_function(result: _VectorType) -> Callable[[Callable[..., Emit]], Any]:
    def define(emit: Callable[..., Emit]) -> Any:
        _define(emit, lambda *_: result, emit)
        return emit

    return define


_OPERATORS: list[tuple[Callable[..., object], Callable[..., object], Callable[..., Emit]]] = [
    *((add, _alike, Emit.__add__) for add in (operator.add, operator.iadd)),
    (operator.sub, _alike, Emit.__sub__),
    (operator.mul, _widest, Emit.__mul__),
    (operator.truediv, _widest, Emit.__truediv__),
]
for _operator, _result, _emit in _OPERATORS:
    _define(_operator, _result, _emit)


@_vector_function(COMPLEX)
def conj(vector: Emit) -> Emit:
    """The complex conjugate."""
    return vector.conjugate()


@_vector_function(REAL)
def dot(first: Emit, second: Emit) -> Emit:
    """Re(conj(first) · second)."""
    return first.dot(second)


@_vector_function(REAL)
def abs2(vector: Emit) -> Emit:
    """The squared modulus."""
    return vector.dot(vector)


@_vector_function(REAL)
def sqrt(vector: Emit) -> Emit:
    """The square root."""
    b = vector.builder
    signature = ir.FunctionType(FLOATS, [FLOATS])
    root = cgutils.get_or_insert_function(b.module, signature, f"llvm.sqrt.v{LANES}f32")
    return Emit(b, b.call(root, [vector.re]))


@_vector_function(REAL)
def maximum(vector: Emit, floor: Emit) -> Emit:
    """The larger of the two; `floor` where `vector` is NaN."""
    b = vector.builder
    return Emit(b, b.select(b.fcmp_ordered(">", vector.re, floor.re), vector.re, floor.re))


@_vector_function(REAL)
def only_where(keep: Emit, vector: Emit) -> Emit:
    """`vector` where `keep` is positive, else zero, whatever `vector` holds there."""
    b, zero = vector.builder, vector.constant(0).re
    return Emit(b, b.select(b.fcmp_ordered(">", keep.re, zero), vector.re, zero))


def _polynomial(
    function: Callable[[np.ndarray], np.ndarray], domain: list[int], degree: int, x: Emit
) -> Emit:
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    highest, *lower = fitted.convert(kind=np.polynomial.Polynomial).coef[::-1]
    value = x.constant(highest)
    for coefficient in lower:
        value = value * x + x.constant(coefficient)
    return value


@_vector_function(REAL)
def power(base: Emit, exponent: Emit) -> Emit:
    """base ** exponent for base ≥ 0, to 1e-5 of itself, and never below 2 ** −80."""
    b = base.builder

    def each(integer: int) -> ir.Value:
        return ir.Constant(INTEGERS, [integer] * LANES)

    # A float32 is 2 ** (top bits − 127) × (1 + fraction), which leaves log2 and exp2 on [0, 1].
    bits = b.bitcast(base.re, INTEGERS)
    octave = Emit(b, b.sitofp(b.sub(b.lshr(bits, each(23)), each(127)), FLOATS))
    mantissa = Emit(b, b.bitcast(b.or_(b.and_(bits, each(2**23 - 1)), each(127 << 23)), FLOATS))
    log2 = octave + _polynomial(lambda f: np.log2(1 + f), [0, 1], 6, mantissa - base.constant(1))
    log2 = maximum(log2 * exponent, base.constant(-80))
    biased = b.fptosi((log2 + base.constant(127)).re, INTEGERS)
    fraction = log2 - Emit(b, b.sitofp(b.sub(biased, each(127)), FLOATS))
    whole = Emit(b, b.bitcast(b.shl(biased, each(23)), FLOATS))
    return whole * _polynomial(np.exp2, [0, 1], 4, fraction)


@intrinsic
def spread(_: object, scalar: types.Type) -> Overload:
    """A real or complex scalar in every lane."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return Emit.of(context, builder, scalar, values[0]).value()

    return _widest(scalar)(scalar), lower


@intrinsic
def _lane(_: object, vector: types.Type, index: types.Type) -> Overload:
    """One lane of a real vector."""
    return types.float32(REAL, types.intp), lambda _, b, __, values: b.extract_element(*values)


@subroutine
def total(vector: Vector) -> float:
    """The sum over a real vector's lanes, in float64."""
    result = 0.0
    for index in range(LANES):
        result += _lane(vector, index)
    return result


@subroutine
def largest(vector: Vector) -> float:
    """The largest of a real vector's lanes."""
    result = _lane(vector, 0)
    for index in range(1, LANES):
        result = max(result, _lane(vector, index))
    return result
