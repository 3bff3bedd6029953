"""The innermost steps of deposit and read-out, as explicit vector code.

The nodes around a particle lie in short runs along z. Loading each run as a vector, for several
particles at once, is over twice as fast as scalar code, and a compiler does not find that form by
itself. LLVM lowers these vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

GROUP = 4  # particles in one call of `central_differences`
_INDEX = ir.IntType(32)


class _Vector:
    """Floats in generated code."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def load(cls, builder: Any, pointer: Any, lanes: int) -> "_Vector":
        kind = ir.VectorType(ir.FloatType(), lanes)
        return cls(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4))

    def store(self, pointer: Any) -> None:
        target = self.builder.bitcast(pointer, self.value.type.as_pointer())
        self.builder.store(self.value, target, align=4)

    def _apply(self, operation: str, other: "_Vector") -> "_Vector":
        emit = getattr(self.builder, operation)
        return _Vector(self.builder, emit(self.value, other.value, flags=("contract",)))

    def __add__(self, other: "_Vector") -> "_Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "_Vector") -> "_Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "_Vector") -> "_Vector":
        return self._apply("fmul", other)

    def pick(self, lanes: list[int], other: "_Vector | None" = None) -> "_Vector":
        """The other vector's lanes are numbered after this one's."""
        mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
        second = (other or self).value
        return _Vector(self.builder, self.builder.shuffle_vector(self.value, second, mask))


def _joined(parts: list[_Vector]) -> _Vector:
    if len(parts) == 1:
        return parts[0]
    left, right = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    return left.pick(list(range(2 * left.value.type.count)), right)


def _blend(low: _Vector, high: _Vector, fraction: _Vector) -> _Vector:
    return low + fraction * (high - low)


class _Arguments:
    """A call's arrays, as pointers into their data."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def at(self, array: Any, index: Any, row: int = 0) -> Any:
        """The address of array[index], or of array[row, index]."""
        if row:
            length = self.builder.extract_value(array.shape, 1)
            index = self.builder.add(index, self.builder.mul(length, length.type(row)))
        return self.builder.gep(array.data, [index])

    def step(self, stride_x: Any, stride_y: Any, i: int, j: int, k: int = 0) -> Any:
        add, times, whole = self.builder.add, self.builder.mul, stride_x.type
        return add(add(times(stride_x, whole(i)), times(stride_y, whole(j))), whole(k))


def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = _Arguments(context, builder, signature, values)
    potential, corners, fractions, first, stride_x, stride_y, out, place = given.values
    starts = [given.at(corners, builder.add(first, first.type(n))) for n in range(GROUP)]
    starts = [given.at(potential, builder.load(start)) for start in starts]

    def run(i: int, j: int) -> _Vector:
        """φ at z - 1, z, z + 1 and z + 2 for each particle, i and j rows from its corner."""
        step = given.step(stride_x, stride_y, i, j, -1)
        return _joined([_Vector.load(builder, builder.gep(start, [step]), 4) for start in starts])

    def lane(vector: _Vector, index: int) -> _Vector:
        return vector.pick([4 * n + index for n in range(GROUP)])

    fx, fy, fz = (
        _Vector.load(builder, given.at(fractions, first, axis), GROUP) for axis in range(3)
    )
    fx, fy = (f.pick([n for n in range(GROUP) for _ in range(4)]) for f in (fx, fy))
    runs = {
        (i, j): run(i, j) for i in range(-1, 3) for j in range(-1, 3) if i in (0, 1) or j in (0, 1)
    }
    along_x = [_blend(runs[i, 0], runs[i, 1], fy) for i in range(-1, 3)]
    along_y = [_blend(runs[0, j], runs[1, j], fx) for j in range(-1, 3)]
    dx = _blend(along_x[2] - along_x[0], along_x[3] - along_x[1], fx)
    dy = _blend(along_y[2] - along_y[0], along_y[3] - along_y[1], fy)
    z = [lane(_blend(along_x[1], along_x[2], fx), index) for index in range(4)]
    pairs = [(lane(dx, 1), lane(dx, 2)), (lane(dy, 1), lane(dy, 2)), (z[2] - z[0], z[3] - z[1])]
    for axis, (low, high) in enumerate(pairs):
        _blend(low, high, fz).store(given.at(out, place, axis))
    return context.get_dummy_value()


@intrinsic
def central_differences(
    context: Any, potential: Any, corners: Any, fractions: Any, first: Any, stride_x: Any,
    stride_y: Any, out: Any, place: Any,
) -> Any:  # fmt: skip
    """Interpolate φ(+1) - φ(-1) along each axis into out[axis, place:], for the `GROUP` particles
    from `first` on. Their lowest nodes are potential[corners], and `fractions` is (3, ...)."""
    whole = types.int64
    return types.void(potential, corners, fractions, whole, whole, whole, out, whole), _read


def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = _Arguments(context, builder, signature, values)
    mesh, corner, fractions, index, stride_x, stride_y = given.values

    def both_weights(axis: int) -> _Vector:
        """1 - f and f, twice."""
        four = ir.VectorType(ir.FloatType(), 4)
        start, sign = (_Vector(builder, four(lanes)) for lanes in ([1, 0, 1, 0], [-1, 1, -1, 1]))
        return start + sign * _Vector.load(builder, given.at(fractions, index, axis), 1).pick(
            [0] * 4
        )

    x, y, z = map(both_weights, range(3))
    plane = y.pick([0, 0, 1, 1]) * z
    for i in range(2):
        rows = [
            given.at(mesh, builder.add(corner, given.step(stride_x, stride_y, i, j)))
            for j in range(2)
        ]
        total = _joined([_Vector.load(builder, row, 2) for row in rows]) + plane * x.pick([i] * 4)
        for j, row in enumerate(rows):
            total.pick([2 * j, 2 * j + 1]).store(row)
    return context.get_dummy_value()


@intrinsic
def add_particle(
    context: Any, mesh: Any, corner: Any, fractions: Any, index: Any, stride_x: Any, stride_y: Any
) -> Any:
    """Share a unit mass among the cell's nodes from mesh[corner] on, by fractions[:, index]."""
    whole = types.int64
    return types.void(mesh, whole, fractions, whole, whole, whole), _add
