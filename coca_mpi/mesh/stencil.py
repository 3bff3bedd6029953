"""The innermost steps of deposit and read-out, as explicit vector code.

The nodes around a particle lie in short runs along z. Loading each run as a vector, for several
particles at once, is over twice as fast as scalar code, and a compiler does not find that form by
itself.
"""

from functools import partial
from itertools import pairwise
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector, joined

GROUP = 4  # particles in one call of `central_differences`


def _blend(low: Vector, high: Vector, fraction: Vector) -> Vector:
    return low + fraction * (high - low)


def node_offset(builder: Any, stride_x: Any, stride_y: Any, i: int, j: int, k: int = 0) -> Any:
    add, times, whole = builder.add, builder.mul, stride_x.type
    return add(add(times(stride_x, whole(i)), times(stride_y, whole(j))), whole(k))


def _read(context: Any, builder: Any, signature: Any, values: Any, isotropic: bool = False) -> Any:
    given = Arguments(context, builder, signature.args, values)
    potential, corners, fractions, first, stride_x, stride_y, out, place = given.values
    starts = [given.at(corners, builder.add(first, first.type(n))) for n in range(GROUP)]
    starts = [given.at(potential, builder.load(start)) for start in starts]

    def run(i: int, j: int) -> Vector:
        """φ at z - 1, z, z + 1 and z + 2 for each particle, i and j rows from its corner."""
        step = node_offset(builder, stride_x, stride_y, i, j, -1)
        return joined([Vector.load(builder, builder.gep(start, [step]), 4) for start in starts])

    def lane(vector: Vector, index: int) -> Vector:
        return vector.pick([4 * n + index for n in range(GROUP)])

    fx, fy, fz = (
        Vector.load(builder, given.at(fractions, first, axis), GROUP) for axis in range(3)
    )
    fx, fy = (f.pick([n for n in range(GROUP) for _ in range(4)]) for f in (fx, fy))
    if isotropic:
        sixth, rest = (Vector.filled(builder, ir.FloatType()(w), 4 * GROUP) for w in (1 / 6, 4 / 6))

        def value(nodes: list[Vector], fraction: Vector) -> Vector:
            a, b, c = (_blend(low, high, fraction) for low, high in pairwise(nodes))
            return sixth * (a + c) + rest * b

        def slope(nodes: list[Vector], fraction: Vector) -> Vector:
            return _blend(nodes[2] - nodes[0], nodes[3] - nodes[1], fraction)

        def across_z(runs: Vector) -> tuple[Vector, Vector]:
            before, after = (
                runs.pick([n + k for n in range(0, 4 * GROUP, 4) for k in lanes])
                for lanes in ((0, 0, 1, 1), (2, 2, 3, 3))
            )
            smoothed = sixth * (before + after) + rest * runs
            return lane(smoothed, 1), lane(smoothed, 2)

        planes = [[run(i, j) for j in range(-1, 3)] for i in range(-1, 3)]
        along_x = [value(plane, fy) for plane in planes]
        dy = value([slope(plane, fy) for plane in planes], fx)
        pairs, along_z = [across_z(slope(along_x, fx)), across_z(dy)], value(along_x, fx)
    else:
        runs = {
            (i, j): run(i, j)
            for i in range(-1, 3)
            for j in range(-1, 3)
            if i in (0, 1) or j in (0, 1)
        }
        along_x = [_blend(runs[i, 0], runs[i, 1], fy) for i in range(-1, 3)]
        along_y = [_blend(runs[0, j], runs[1, j], fx) for j in range(-1, 3)]
        dx = _blend(along_x[2] - along_x[0], along_x[3] - along_x[1], fx)
        dy = _blend(along_y[2] - along_y[0], along_y[3] - along_y[1], fy)
        pairs = [(lane(dx, 1), lane(dx, 2)), (lane(dy, 1), lane(dy, 2))]
        along_z = _blend(along_x[1], along_x[2], fx)
    z = [lane(along_z, index) for index in range(4)]
    pairs.append((z[2] - z[0], z[3] - z[1]))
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


@intrinsic
def isotropic_differences(
    context: Any, potential: Any, corners: Any, fractions: Any, first: Any, stride_x: Any,
    stride_y: Any, out: Any, place: Any,
) -> Any:  # fmt: skip
    """The same, with each difference smoothed by (1, 4, 1) / 6 along the other two axes. The
    gradient then points the right way to fourth order, from the same 4³ nodes."""
    whole = types.int64
    signature = types.void(potential, corners, fractions, whole, whole, whole, out, whole)
    return signature, partial(_read, isotropic=True)


def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    mesh, corner, fractions, index, stride_x, stride_y = given.values

    def both_weights(axis: int) -> Vector:
        """1 - f and f, twice."""
        four = ir.VectorType(ir.FloatType(), 4)
        start, sign = (Vector(builder, four(lanes)) for lanes in ([1, 0, 1, 0], [-1, 1, -1, 1]))
        return start + sign * Vector.load(builder, given.at(fractions, index, axis), 1).pick(
            [0] * 4
        )

    x, y, z = map(both_weights, range(3))
    plane = y.pick([0, 0, 1, 1]) * z
    for i in range(2):
        rows = [
            given.at(mesh, builder.add(corner, node_offset(builder, stride_x, stride_y, i, j)))
            for j in range(2)
        ]
        total = joined([Vector.load(builder, row, 2) for row in rows]) + plane * x.pick([i] * 4)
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
