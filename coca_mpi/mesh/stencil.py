"""The innermost steps of deposit and read-out, and the read-out's adjoint, as explicit vector code.

The nodes around a particle lie in short runs along z. Loading each run as a vector, for several
particles at once, is over twice as fast as scalar code, and a compiler does not find that form by
itself.

A read-out is a sum over 4³ nodes. On each axis it takes a value or a difference of four of them,
and both are linear in the particle's fraction of its cell. `corners` and `fractions` come from
`locate`, and `stride_x` and `stride_y` are the flat window's strides in nodes.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value

from coca_mpi.kernels.vectors import Arguments, Vector, joined, void_intrinsic

GROUP = 8  # particles in one call of `central_differences`; no more than `locate`'s LANES
_FOUR_FLOATS = ir.VectorType(ir.FloatType(), 4)

Interpolation = Callable[[list[Vector], Vector], Vector]  # from four nodes and a fraction
Derivative = Callable[[list[Vector]], Vector]  # an interpolation's derivative by the fraction


def _node_offset(
    builder: IRBuilder, stride_x: Value, stride_y: Value, i: int, j: int, k: int = 0
) -> Value:
    """Return the flat offset of the node (i, j, k)."""
    integer = stride_x.type
    across = builder.add(builder.mul(stride_x, integer(i)), builder.mul(stride_y, integer(j)))
    return builder.add(across, integer(k))


def _pick_in_halves(lanes: list[int], vector: Vector, other: Vector | None = None) -> Vector:
    """Shuffle within each half of eight lanes, which is much faster than across the halves."""
    return vector.pick([half + n + (n & 4) for half in (0, 4) for n in lanes], other)


def _transposed(rows: list[Vector]) -> list[Vector]:
    """Transpose each half of four vectors, as a 4 × 4 matrix."""
    mixed = [
        [_pick_in_halves([n, n + 4, n + 1, n + 5], *pair) for pair in (rows[:2], rows[2:])]
        for n in (0, 2)
    ]
    return [_pick_in_halves([n, n + 1, n + 4, n + 5], *pair) for pair in mixed for n in (0, 2)]


def _by_particle(for_pair: Callable[[int], tuple[Vector, ...]]) -> Iterator[list[Vector]]:
    """Turn quantities with z in the lanes into quantities with a particle in each lane.

    for_pair(n) gives each quantity at four nodes along z, for the particles n and n + 4. This
    yields each quantity as four vectors, one for each node.
    """
    pairs = [for_pair(n) for n in range(4)]
    for rows in zip(*pairs, strict=True):
        yield _transposed(list(rows))


def _blend(low: Vector, high: Vector, fraction: Vector) -> Vector:
    return low + fraction * (high - low)


def _difference(nodes: list[Vector], fraction: Vector) -> Vector:
    """Interpolate the central difference between the middle two of four nodes."""
    return _blend(nodes[2] - nodes[0], nodes[3] - nodes[1], fraction)


def _difference_derivative(nodes: list[Vector]) -> Vector:
    return (nodes[3] - nodes[1]) - (nodes[2] - nodes[0])


def _linear(nodes: list[Vector], fraction: Vector) -> Vector:
    """Interpolate between the middle two of four nodes."""
    return _blend(nodes[1], nodes[2], fraction)


def _linear_derivative(nodes: list[Vector]) -> Vector:
    return nodes[2] - nodes[1]


def _smoothed(nodes: list[Vector], fraction: Vector) -> Vector:
    """Interpolate between the middle two of four nodes, after smoothing by (1, 4, 1) / 6."""
    lanes = fraction.value.type.count
    sixth = Vector.filled(fraction.builder, ir.FloatType()(1 / 6), lanes)
    half = Vector.filled(fraction.builder, ir.FloatType()(1 / 2), lanes)
    outer = sixth * fraction
    inner = half * fraction
    low = (sixth - outer) * nodes[0] + (half + sixth - inner) * nodes[1]
    return low + (sixth + inner) * nodes[2] + outer * nodes[3]


def _smoothed_derivative(nodes: list[Vector]) -> Vector:
    return (nodes[3] - nodes[0]) * (1 / 6) + (nodes[2] - nodes[1]) * 0.5


def _load_nodes(
    given: Arguments,
    field: Value,
    corners: Value,
    first: Value,
    n: int,
    stride_x: Value,
    stride_y: Value,
) -> list[list[Vector]]:
    """Load the 4³ nodes around the particles first + n and first + n + 4.

    The vector [i][j] has four nodes along z for each of the two. The compiler drops unused loads.
    """
    builder = given.builder
    nodes = (given.at(corners, builder.add(first, first.type(n + half))) for half in (0, 4))
    starts = [given.at(field, builder.load(node)) for node in nodes]

    def run(i: int, j: int) -> Vector:
        step = _node_offset(builder, stride_x, stride_y, i, j, -1)
        return joined([Vector.load(builder, builder.gep(at, [step]), 4) for at in starts])

    return [[run(i, j) for j in range(-1, 3)] for i in range(-1, 3)]


@void_intrinsic
def add_particle(
    given: Arguments,
    mesh: Value,
    corner: Value,
    fractions: Value,
    index: Value,
    stride_x: Value,
    stride_y: Value,
) -> None:
    """Share a unit mass among the cell's nodes from mesh[corner] on, by fractions[:, index]."""
    builder = given.builder
    start = Vector(builder, _FOUR_FLOATS([1, 0, 1, 0]))
    sign = Vector(builder, _FOUR_FLOATS([-1, 1, -1, 1]))

    def both_weights(axis: int) -> Vector:
        """Return the lanes 1 - f, f, 1 - f, f for the fraction f on an axis."""
        fraction = Vector.load(builder, given.at(fractions, index, axis), 1)
        return start + sign * fraction.pick([0] * 4)

    x, y, z = map(both_weights, range(3))
    plane = y.pick([0, 0, 1, 1]) * z
    for i in range(2):
        rows = [
            given.at(mesh, builder.add(corner, _node_offset(builder, stride_x, stride_y, i, j)))
            for j in range(2)
        ]
        total = joined([Vector.load(builder, row, 2) for row in rows]) + plane * x.pick([i] * 4)
        for j, row in enumerate(rows):
            total.pick([2 * j, 2 * j + 1]).store(row)


def _read(
    value: Interpolation,
    difference: Interpolation,
    given: Arguments,
    potential: Value,
    corners: Value,
    fractions: Value,
    first: Value,
    stride_x: Value,
    stride_y: Value,
    out: Value,
    out_first: Value,
) -> None:
    """Read a gradient into out[:, out_first:], for the `GROUP` particles from `first` on.

    Each component takes the `difference` along its own axis, and the `value` along the other two.
    """
    fx, fy, fz = (
        Vector.load(given.builder, given.at(fractions, first, row), GROUP) for row in range(3)
    )

    def across(n: int) -> tuple[Vector, ...]:
        """Return the x difference, the y difference and φ, each at z - 1 to z + 2."""
        x = _pick_in_halves([n] * 4, fx)
        y = _pick_in_halves([n] * 4, fy)
        planes = _load_nodes(given, potential, corners, first, n, stride_x, stride_y)
        values_y = [value(plane, y) for plane in planes]
        differences_y = [difference(plane, y) for plane in planes]
        return difference(values_y, x), value(differences_y, x), value(values_y, x)

    for axis, nodes in enumerate(_by_particle(across)):
        along_z = difference if axis == 2 else value
        along_z(nodes, fz).store(given.at(out, out_first, axis))


def _grad_fractions(
    value: Interpolation,
    derivative: Derivative,
    given: Arguments,
    potential: Value,
    corners: Value,
    work: Value,
    first: Value,
    stride_x: Value,
    stride_y: Value,
) -> None:
    """Differentiate `_read` by the fractions, for the `GROUP` particles from `first` on.

    work[:3] holds the fractions, and work[3:6] the loss's derivative by the read-out. Its
    derivative by the fractions is written into work[6:].
    """
    fx, fy, fz, gx, gy, gz = (
        Vector.load(given.builder, given.at(work, first, row), GROUP) for row in range(6)
    )

    def across(n: int) -> tuple[Vector, ...]:
        """Return for each axis the term that takes a value along z, then that with a difference."""
        planes = _load_nodes(given, potential, corners, first, n, stride_x, stride_y)
        x, y, grad_gx, grad_gy = (_pick_in_halves([n] * 4, each) for each in (fx, fy, gx, gy))
        values = [value(plane, y) for plane in planes]
        differences = [_difference(plane, y) for plane in planes]
        values_dy = [derivative(plane) for plane in planes]
        differences_dy = [_difference_derivative(plane) for plane in planes]
        return (
            grad_gx * _difference_derivative(values) + grad_gy * derivative(differences),
            derivative(values),
            grad_gx * _difference(values_dy, x) + grad_gy * value(differences_dy, x),
            value(values_dy, x),
            grad_gx * _difference(values, x) + grad_gy * value(differences, x),
            value(values, x),
        )

    terms = list(_by_particle(across))
    grads = [value(terms[n], fz) + gz * _difference(terms[n + 1], fz) for n in (0, 2)]
    grads.append(derivative(terms[4]) + gz * _difference_derivative(terms[5]))
    for axis, grad in enumerate(grads):
        grad.store(given.at(work, first, 6 + axis))


def _grad_nodes(
    value: Interpolation,
    given: Arguments,
    grad_potential: Value,
    corner: Value,
    work: Value,
    index: Value,
    stride_x: Value,
    stride_y: Value,
) -> None:
    """Add one particle's term to the derivative of `_read` by the potential.

    work[:3] holds the fractions, and work[3:6] the loss's derivative by the read-out.
    """
    builder = given.builder
    *fractions, gx, gy, gz = (
        Vector.load(builder, given.at(work, index, row), 1).pick([0] * 4) for row in range(6)
    )
    # Interpolating unit vectors gives the weights of the four nodes, one in each lane.
    units = [Vector(builder, _FOUR_FLOATS(row)) for row in np.eye(4).tolist()]
    vx, vy, vz = (value(units, fraction) for fraction in fractions)
    dx, dy, dz = (_difference(units, fraction) for fraction in fractions)
    in_value = range(1, 3) if value is _linear else range(4)  # the nodes with a weight in a value

    for i in range(4):
        with_value = gx * vz * dx.pick([i] * 4)
        with_difference = gy * vz * vx.pick([i] * 4)
        if i in in_value:
            with_value += gz * dz * vx.pick([i] * 4)
        for j in range(4):
            if i not in in_value and j not in in_value:
                continue
            row = builder.add(corner, _node_offset(builder, stride_x, stride_y, i - 1, j - 1, -1))
            total = Vector.load(builder, given.at(grad_potential, row), 4)
            if j in in_value:
                total += with_value * vy.pick([j] * 4)
            if i in in_value:
                total += with_difference * dy.pick([j] * 4)
            total.store(given.at(grad_potential, row))


# Central differences are φ(+1) - φ(-1), interpolated to the particle.
central_differences = void_intrinsic(partial(_read, _linear, _difference))
central_grad_fractions = void_intrinsic(partial(_grad_fractions, _linear, _linear_derivative))
central_grad_nodes = void_intrinsic(partial(_grad_nodes, _linear))

# Smoothed across their axes, differences point the right way to fourth order, from the same nodes.
isotropic_differences = void_intrinsic(partial(_read, _smoothed, _difference))
isotropic_grad_fractions = void_intrinsic(partial(_grad_fractions, _smoothed, _smoothed_derivative))
isotropic_grad_nodes = void_intrinsic(partial(_grad_nodes, _smoothed))

# This is the exact gradient of the trilinear interpolation, per mesh cell.
interpolated_gradient = void_intrinsic(
    partial(_read, _linear, lambda nodes, _: _linear_derivative(nodes))
)
