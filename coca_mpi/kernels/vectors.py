"""Explicit vector code, for loops whose best form a compiler does not find by itself.

LLVM lowers these vectors to whatever the processor has.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen

_INDEX = ir.IntType(32)
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def has_feature(name: str) -> bool:
    """Whether numba's code, which its settings can restrict, has these instructions."""
    features = numba.config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if features is None else features
    return f"+{name}" in features.split(",") and not numba.config.DISABLE_JIT


WIDTH = 16 if has_feature("avx512f") else 8  # floats in a register, or in a pair of small ones


class Vector:
    """Floats in generated code. A number beside one stands for that number in every lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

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

    def _like(self, other: "Vector | float") -> Any:
        kind = self.value.type
        return (
            other.value
            if isinstance(other, Vector)
            else kind([float(np.float32(other))] * kind.count)
        )

    def _apply(self, operation: str, other: "Vector | float") -> "Vector":
        emit = getattr(self.builder, operation)
        return Vector(self.builder, emit(self.value, self._like(other), flags=("contract",)))

    def _call(self, name: str, *others: Any, **options: Any) -> "Vector":
        """One of LLVM's own functions."""
        arguments = [self.value, *others]
        form = ir.FunctionType(self.value.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, form, f"llvm.{name}")
        return Vector(self.builder, self.builder.call(function, arguments, **options))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._apply("fdiv", other)

    def floor(self) -> "Vector":
        return self._call(f"floor.v{self.value.type.count}f32")

    def below(self, other: "Vector | float") -> Any:
        """A mask, for `where`."""
        return self.builder.fcmp_ordered("<", self.value, self._like(other))

    def above(self, other: "Vector | float") -> Any:
        return self.builder.fcmp_ordered(">", self.value, self._like(other))

    def where(self, mask: Any, otherwise: "Vector | float") -> "Vector":
        return Vector(self.builder, self.builder.select(mask, self.value, self._like(otherwise)))

    def at_least(self, other: "Vector | float") -> "Vector":
        return self.where(self.above(other), other)

    def at_most(self, other: "Vector | float") -> "Vector":
        return self.where(self.below(other), other)

    def compressed(self, mask: Any) -> "Vector":
        """With the lanes of the mask first. It must have the processor's `WIDTH`."""
        builder = self.builder
        kind = self.value.type
        if WIDTH == 16:
            return self._call("x86.avx512.mask.compress.v16f32", self.value, mask)
        # For each set of lanes, as bits: an order of the lanes that puts that set first.
        orders = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype("i")
        name = "lane_orders"
        row = ir.VectorType(_INDEX, 8)
        table = builder.module.globals.get(name) or cgutils.global_constant(
            builder.module, name, ir.ArrayType(row, 256)([row(each) for each in orders.tolist()])
        )
        bits = builder.zext(builder.bitcast(mask, ir.IntType(8)), _INDEX)
        order = builder.load(builder.gep(table, [_INDEX(0), bits]), align=4)
        if has_feature("avx2"):  # LLVM does not find this, and would move the lanes one by one
            return self._call("x86.avx2.permps", order)
        result = kind(None)
        for lane in map(_INDEX, range(8)):
            value = builder.extract_element(self.value, builder.extract_element(order, lane))
            result = builder.insert_element(result, value, lane)
        return Vector(builder, result)

    def inverse_root(self) -> "Vector":
        """To some 22 bits, by a step of Newton's method."""
        root = self._call(f"sqrt.v{self.value.type.count}f32", fastmath=("fast",))
        return Vector(self.builder, self.builder.fdiv(self._like(1), root.value, flags=("fast",)))

    def inverse_root_cubed(self) -> "Vector":
        """With AVX-512, the step is taken on the cube, which spares an operation."""
        if not self.value.type.count == 16 == WIDTH:
            root = self.inverse_root()
            return root * root * root
        root = self._call("x86.avx512.rsqrt14.ps.512", self.value, ir.IntType(16)(-1))
        square = root * root
        return square * root * (self * square * -1.5 + 2.5)

    def log(self) -> "Vector":
        """Of positive numbers. Each is a power of two times a rest near 1, with a short series."""
        builder = self.builder
        kind = self.value.type
        words = ir.VectorType(_INDEX, kind.count)
        bits = builder.bitcast(self.value, words)
        shift = words([23] * kind.count)
        power = builder.ashr(builder.sub(bits, words([_ROOT_HALF] * kind.count)), shift)
        rest = Vector(builder, builder.bitcast(builder.sub(bits, builder.shl(power, shift)), kind))
        s = (rest - 1) / (rest + 1)
        series = s * polynomial([2 / 7, 2 / 5, 2 / 3, 2], s * s)
        return Vector(builder, builder.sitofp(power, kind)) * float(np.log(2)) + series

    def tanh(self) -> "Vector":
        """From Lambert's continued fraction at half the argument."""
        half = self.at_least(-9).at_most(9) * 0.5
        above = half * polynomial([1, 378, 17325, 135135], half * half)
        below = polynomial([28, 3150, 62370, 135135], half * half)
        return above * below * 2 / (above * above + below * below)

    def pick(self, lanes: list[int], other: "Vector | None" = None) -> "Vector":
        """The other vector's lanes are numbered after this one's."""
        mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
        second = (other or self).value
        return Vector(self.builder, self.builder.shuffle_vector(self.value, second, mask))


def polynomial(coefficients: Sequence[Vector | float], x: Vector) -> Vector:
    """Highest power first."""
    value = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def dot(first: Sequence[Vector], second: Sequence[Vector]) -> Vector:
    return reduce(operator.add, map(operator.mul, first, second))


def joined(parts: list[Vector]) -> Vector:
    if len(parts) == 1:
        return parts[0]
    left = joined(parts[: len(parts) // 2])
    right = joined(parts[len(parts) // 2 :])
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
