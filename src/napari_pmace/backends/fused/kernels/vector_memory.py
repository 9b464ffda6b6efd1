"""Moving vectors to and from C-contiguous float32 arrays. Nothing here checks bounds.

A plane is (rows, columns) if real and (rows, 2, columns) if complex: `load` and `store` reach any
column. Strips are (..., LANES) if real and (..., 2, LANES) if complex: `get` and `put` take the
leading indices.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing.templates import Signature

from napari_pmace.backends.fused.kernels.simd import (
    COMPLEX,
    FLOATS,
    INTEGERS,
    LANES,
    REAL,
    Emit,
    Overload,
    intrinsic,
    shuffle,
)


class Address:
    """Where a vector's one or two parts lie, while code is generated."""

    def __init__(
        self,
        context: BaseContext,
        b: ir.IRBuilder,
        kind: types.Array,
        value: ir.Value,
        offsets: list[ir.Value],
    ) -> None:
        if kind.dtype != types.float32 or kind.layout != "C":
            raise TypeError(f"expected C-contiguous float32, received {kind}")
        data = context.make_array(kind)(context, b, value).data
        self.builder = b
        self.parts = [b.bitcast(b.gep(data, [at]), FLOATS.as_pointer()) for at in offsets]

    @classmethod
    def in_plane(
        cls, context: BaseContext, b: ir.IRBuilder, kind: types.Array, values: Sequence[ir.Value]
    ) -> "Address":
        """Locate `values`, which are a plane, a row and a column."""
        plane, row, column = values
        parts = kind.ndim - 1
        width = b.extract_value(context.make_array(kind)(context, b, plane).shape, parts)
        start = b.add(b.mul(row, b.mul(width, row.type(parts))), column)
        return cls(context, b, kind, plane, [start, b.add(start, width)][:parts])

    @classmethod
    def in_strips(
        cls,
        context: BaseContext,
        b: ir.IRBuilder,
        kind: types.Array,
        strips: ir.Value,
        index: list[ir.Value],
    ) -> "Address":
        """Locate a row of strips by its leading indices."""
        shape = context.make_array(kind)(context, b, strips).shape
        parts, row = kind.ndim - len(index), index[0]
        for axis in range(1, len(index)):
            row = b.add(b.mul(row, b.extract_value(shape, axis)), index[axis])
        start = b.mul(row, row.type(parts * LANES))
        return cls(context, b, kind, strips, [start, b.add(start, row.type(LANES))][:parts])

    def load(self) -> Emit:
        """Emit a load."""
        return Emit(self.builder, *(self.builder.load(part, align=4) for part in self.parts))

    def store(self, vector: Emit) -> None:
        """Emit a store."""
        for value, part in zip((vector.re, vector.im), self.parts, strict=False):
            self.builder.store(value, part, align=4)


_VECTOR_OF_PARTS = {1: REAL, 2: COMPLEX}


@intrinsic
def load(_: object, plane: types.Array, row: types.Type, column: types.Type) -> Overload:
    """Read a plane's pixels from this one on."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return Address.in_plane(context, b, plane, values).load().value()

    return _VECTOR_OF_PARTS[plane.ndim - 1](plane, types.intp, types.intp), lower


@intrinsic
def store(
    _: object, plane: types.Array, row: types.Type, column: types.Type, vector: types.Type
) -> Overload:
    """Write a plane's pixels from this one on."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        Address.in_plane(context, b, plane, values[:3]).store(
            Emit.of(context, b, vector, values[3])
        )

    return types.none(plane, types.intp, types.intp, _VECTOR_OF_PARTS[plane.ndim - 1]), lower


@intrinsic
def load_first(
    _: object, plane: types.Array, row: types.Type, column: types.Type, count: types.Type
) -> Overload:
    """Read only `count` pixels of a real plane, for the end of a row that has no padding."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        (place,) = Address.in_plane(context, b, plane, values[:3]).parts
        limit = b.insert_element(ir.Constant(INTEGERS, None), values[3], values[3].type(0))
        lanes = ir.Constant(INTEGERS, list(range(LANES)))
        wanted = b.icmp_signed("<", lanes, shuffle(b, limit, limit, [0] * LANES))
        arguments = [place, ir.IntType(32)(4), wanted, ir.Constant(FLOATS, None)]
        return _call(b, f"llvm.masked.load.v{LANES}f32.p0", FLOATS, arguments)

    return REAL(plane, types.intp, types.intp, types.int32), lower


@intrinsic
def prefetch(_: object, plane: types.Array, offset: types.Type) -> Overload:
    """Start bringing the pixel at a flat offset into the cache. Any offset is safe."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        (place,) = Address(context, b, plane, values[0], [values[1]]).parts
        _emit_prefetch(b, place, locality=2)

    return types.none(plane, types.intp), lower


@intrinsic
def expect(_: object, plane: types.Array, row: types.Type, column: types.Type) -> Overload:
    """Start bringing a plane's pixel into the first-level cache. Any place is safe."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        for place in Address.in_plane(context, b, plane, values).parts:
            _emit_prefetch(b, place, locality=3)

    return types.none(plane, types.intp, types.intp), lower


def _emit_prefetch(b: ir.IRBuilder, place: ir.Value, locality: int) -> None:
    read, level, data = (ir.IntType(32)(flag) for flag in (0, locality, 1))
    _call(b, "llvm.prefetch.p0", ir.VoidType(), [place, read, level, data])


def _call(b: ir.IRBuilder, name: str, result: ir.Type, arguments: list[ir.Value]) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return b.call(cgutils.get_or_insert_function(b.module, signature, name), arguments)


def _index_type(index: types.Type) -> types.Type:
    return (
        types.UniTuple(types.intp, len(index)) if isinstance(index, types.BaseTuple) else types.intp
    )


def _strip_vector(strips: types.Array, index: types.Type) -> types.Type:
    return _VECTOR_OF_PARTS[strips.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)]


def _strip_address(
    context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> Address:
    strips, index = signature.args[:2]
    leading = [values[1]] if index == types.intp else cgutils.unpack_tuple(b, values[1])
    return Address.in_strips(context, b, strips, values[0], leading)


@intrinsic
def get(_: object, strips: types.Array, index: types.Type) -> Overload:
    """Read a row of strips."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return _strip_address(context, b, signature, values).load().value()

    return _strip_vector(strips, index)(strips, _index_type(index)), lower


@intrinsic
def put(_: object, strips: types.Array, index: types.Type, vector: types.Type) -> Overload:
    """Write a row of strips."""

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        _strip_address(context, b, signature, values).store(Emit.of(context, b, vector, values[2]))

    return types.none(strips, _index_type(index), _strip_vector(strips, index)), lower
