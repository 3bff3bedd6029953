"""Explicit vector code, for loops whose best form a compiler does not find by itself.

LLVM lowers these vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

_INDEX = ir.IntType(32)


def has_feature(context: Any, name: str) -> bool:
    """Whether the processor that numba compiles for has these instructions."""
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


class Vector:
    """Floats in generated code."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def load(cls, builder: Any, pointer: Any, lanes: int) -> "Vector":
        kind = ir.VectorType(ir.FloatType(), lanes)
        return cls(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4))

    @classmethod
    def load_where(cls, builder: Any, pointer: Any, mask: Any) -> "Vector":
        """Other lanes are zero, and their memory is not touched."""
        kind = ir.VectorType(ir.FloatType(), mask.type.count)
        arguments = [builder.bitcast(pointer, kind.as_pointer()), _INDEX(4), mask, kind(None)]
        form = ir.FunctionType(kind, [argument.type for argument in arguments])
        name = f"llvm.masked.load.v{kind.count}f32.p0"
        load = cgutils.get_or_insert_function(builder.module, form, name)
        return cls(builder, builder.call(load, arguments))

    def store(self, pointer: Any) -> None:
        target = self.builder.bitcast(pointer, self.value.type.as_pointer())
        self.builder.store(self.value, target, align=4)

    @classmethod
    def filled(cls, builder: Any, scalar: Any, lanes: int) -> "Vector":
        one = ir.VectorType(ir.FloatType(), 1)(ir.Undefined)
        return cls(builder, builder.insert_element(one, scalar, _INDEX(0))).pick([0] * lanes)

    def _apply(self, operation: str, other: "Vector") -> "Vector":
        emit = getattr(self.builder, operation)
        return Vector(self.builder, emit(self.value, other.value, flags=("contract",)))

    def __add__(self, other: "Vector") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._apply("fdiv", other)

    def floor(self) -> "Vector":
        kind = self.value.type
        name, form = f"llvm.floor.v{kind.count}f32", ir.FunctionType(kind, [kind])
        floor = cgutils.get_or_insert_function(self.builder.module, form, name)
        return Vector(self.builder, self.builder.call(floor, [self.value]))

    def below(self, other: "Vector") -> Any:
        """A mask, for `where`."""
        return self.builder.fcmp_ordered("<", self.value, other.value)

    def where(self, mask: Any, otherwise: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.select(mask, self.value, otherwise.value))

    def at_least(self, other: "Vector") -> "Vector":
        return self.where(other.below(self), other)

    def at_most(self, other: "Vector") -> "Vector":
        return self.where(self.below(other), other)

    def permuted(self, order: Any, context: Any) -> "Vector":
        """With lanes in an order that is a vector of integers, known only at run time."""
        builder, result = self.builder, self.value
        if result.type.count == 8 and has_feature(context, "avx2"):
            # LLVM does not find this instruction, and would move the lanes one by one.
            kind = ir.FunctionType(result.type, [result.type, order.type])
            permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.permps")
            return Vector(builder, builder.call(permute, [result, order]))
        for lane in map(_INDEX, range(result.type.count)):
            value = builder.extract_element(self.value, builder.extract_element(order, lane))
            result = builder.insert_element(result, value, lane)
        return Vector(builder, result)

    def inverse_root(self) -> "Vector":
        """To some 22 bits: the processor's estimate, and a step of Newton's method."""
        kind, builder = self.value.type, self.builder
        name = f"llvm.sqrt.v{kind.count}f32"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        roots = builder.call(root, [self.value], fastmath=("fast",))
        return Vector(builder, builder.fdiv(kind([1.0] * kind.count), roots, flags=("fast",)))

    def pick(self, lanes: list[int], other: "Vector | None" = None) -> "Vector":
        """The other vector's lanes are numbered after this one's."""
        mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
        second = (other or self).value
        return Vector(self.builder, self.builder.shuffle_vector(self.value, second, mask))


def joined(parts: list[Vector]) -> Vector:
    if len(parts) == 1:
        return parts[0]
    left, right = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return left.pick(list(range(2 * left.value.type.count)), right)


class Arguments:
    """A call's arrays, as pointers into their data."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.builder = builder
        self.values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, values, strict=True)
        ]

    def at(self, array: Any, index: Any, row: int = 0) -> Any:
        """The address of array[index], or of array[row, index]."""
        if row:
            length = self.builder.extract_value(array.shape, 1)
            index = self.builder.add(index, self.builder.mul(length, length.type(row)))
        return self.builder.gep(array.data, [index])
