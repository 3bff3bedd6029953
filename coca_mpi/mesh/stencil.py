"""The innermost steps of deposit and read-out, as explicit vector code.

The nodes around a particle lie in short runs along z. Loading each run as a vector, for several
particles at once, is over twice as fast as scalar code, and a compiler does not find that form by
itself.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector, joined

GROUP = 8  # particles in one call of `central_differences`; no more than `locate`'s LANES


def node_offset(builder: Any, stride_x: Any, stride_y: Any, i: int, j: int, k: int = 0) -> Any:
    add = builder.add
    times = builder.mul
    whole = stride_x.type
    return add(add(times(stride_x, whole(i)), times(stride_y, whole(j))), whole(k))


def in_halves(lanes: list[int], vector: Vector, other: Vector | None = None) -> Vector:
    """`pick` in each half of eight lanes, which is much faster than across them."""
    return vector.pick([half + n + (n & 4) for half in (0, 4) for n in lanes], other)


def transposed(rows: list[Vector]) -> list[Vector]:
    """Each half of four vectors, as a 4 x 4 matrix."""
    mixed = [
        [in_halves([n, n + 4, n + 1, n + 5], *pair) for pair in (rows[:2], rows[2:])]
        for n in (0, 2)
    ]
    return [in_halves([n, n + 1, n + 4, n + 5], *pair) for pair in mixed for n in (0, 2)]


def _blend(low: Vector, high: Vector, fraction: Vector) -> Vector:
    return low + fraction * (high - low)


def slope(nodes: list[Vector], fraction: Vector) -> Vector:
    """The central difference, between the middle two of four nodes."""
    return _blend(nodes[2] - nodes[0], nodes[3] - nodes[1], fraction)


def plain_value(nodes: list[Vector], fraction: Vector) -> Vector:
    return _blend(nodes[1], nodes[2], fraction)


def plain_rise(nodes: list[Vector]) -> Vector:
    """The derivative of `plain_value` by the fraction."""
    return nodes[2] - nodes[1]


def smooth_value(nodes: list[Vector], fraction: Vector) -> Vector:
    """The `plain_value` of nodes that are smoothed by (1, 4, 1) / 6."""
    builder = fraction.builder
    lanes = fraction.value.type.count
    sixth, half = (Vector.filled(builder, ir.FloatType()(w), lanes) for w in (1 / 6, 1 / 2))
    outer = sixth * fraction
    inner = half * fraction
    low = (sixth - outer) * nodes[0] + (half + sixth - inner) * nodes[1]
    return low + (sixth + inner) * nodes[2] + outer * nodes[3]


def node_runs(
    given: Arguments, field: Any, corners: Any, first: Any, n: int, stride_x: Any, stride_y: Any
) -> list[list[Vector]]:
    """[i][j] has four nodes along z for the particle first + n, and then for first + n + 4. Loads
    that are not used are left out by the compiler."""
    builder = given.builder
    nodes = (given.at(corners, builder.add(first, first.type(n + half))) for half in (0, 4))
    starts = [given.at(field, builder.load(node)) for node in nodes]

    def run(i: int, j: int) -> Vector:
        step = node_offset(builder, stride_x, stride_y, i, j, -1)
        return joined([Vector.load(builder, builder.gep(at, [step]), 4) for at in starts])

    return [[run(i, j) for j in range(-1, 3)] for i in range(-1, 3)]


def _read(
    value: Any, difference: Any, context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    given = Arguments(context, builder, signature.args, values)
    potential, corners, fractions, first, stride_x, stride_y, out, place = given.values
    fx, fy, fz = (Vector.load(builder, given.at(fractions, first, row), GROUP) for row in range(3))

    def runs(n: int) -> tuple[Vector, Vector, Vector]:
        """The x slope, the y slope and φ at z - 1 to z + 2, for the particles n and n + 4."""
        x, y = in_halves([n] * 4, fx), in_halves([n] * 4, fy)
        planes = node_runs(given, potential, corners, first, n, stride_x, stride_y)
        along_x = [value(plane, y) for plane in planes]
        slopes_y = [difference(plane, y) for plane in planes]
        return difference(along_x, x), value(slopes_y, x), value(along_x, x)

    for axis, rows in enumerate(zip(*map(runs, range(4)), strict=True)):
        along_z = difference if axis == 2 else value
        along_z(transposed(list(rows)), fz).store(given.at(out, place, axis))
    return context.get_dummy_value()


def _reader(value: Any, difference: Any) -> Any:
    @intrinsic
    def read(
        context: Any,
        potential: Any,
        corners: Any,
        fractions: Any,
        first: Any,
        stride_x: Any,
        stride_y: Any,
        out: Any,
        place: Any,
    ) -> Any:
        """Write into out[axis, place:] the difference along each axis and the value across it, for
        the `GROUP` particles from `first` on. `corners` and `fractions` are from `locate`."""
        whole = types.int64
        signature = types.void(potential, corners, fractions, whole, whole, whole, out, whole)
        return signature, partial(_read, value, difference)

    return read


central_differences = _reader(plain_value, slope)  # φ(+1) - φ(-1), interpolated
# Smoothed across their axes, they point the right way to fourth order, from the same 4³ nodes.
isotropic_differences = _reader(smooth_value, slope)
interpolated_gradient = _reader(plain_value, lambda nodes, _: plain_rise(nodes))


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
