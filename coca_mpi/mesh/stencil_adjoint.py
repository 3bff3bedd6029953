"""The derivative of the read-out in `stencil`, as explicit vector code.

A read-out is a sum over 4³ nodes. On each axis it takes a value or a difference of four of them,
and both are linear in the particle's fraction of its cell.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector
from coca_mpi.mesh.stencil import (
    GROUP,
    in_halves,
    node_offset,
    node_runs,
    plain_rise,
    plain_value,
    slope,
    smooth_value,
    transposed,
)


def _bend(nodes: list[Vector]) -> Vector:
    """The derivative of `slope` by the fraction."""
    return (nodes[3] - nodes[1]) - (nodes[2] - nodes[0])


def _smooth_rise(nodes: list[Vector]) -> Vector:
    """That of `smooth_value`."""
    return (nodes[3] - nodes[0]) * (1 / 6) + (nodes[2] - nodes[1]) * 0.5


def _grad_fractions(
    value: Any, rise: Any, context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    given = Arguments(context, builder, signature.args, values)
    potential, corners, work, first, stride_x, stride_y = given.values
    fx, fy, fz, gx, gy, gz = (
        Vector.load(builder, given.at(work, first, row), GROUP) for row in range(6)
    )

    def runs(n: int) -> tuple[Vector, ...]:
        """For each axis in turn: what goes with a value along z, and what with a difference."""
        planes = node_runs(given, potential, corners, first, n, stride_x, stride_y)
        x, y, of_x, of_y = (in_halves([n] * 4, each) for each in (fx, fy, gx, gy))
        levels, slopes = ([form(plane, y) for plane in planes] for form in (value, slope))
        rises, bends = (list(map(form, planes)) for form in (rise, _bend))
        return (
            of_x * _bend(levels) + of_y * rise(slopes),
            rise(levels),
            of_x * slope(rises, x) + of_y * value(bends, x),
            value(rises, x),
            of_x * slope(levels, x) + of_y * value(slopes, x),
            value(levels, x),
        )

    along_z = [transposed(list(rows)) for rows in zip(*map(runs, range(4)), strict=True)]
    found = [value(along_z[n], fz) + gz * slope(along_z[n + 1], fz) for n in (0, 2)]
    for axis, each in enumerate([*found, rise(along_z[4]) + gz * _bend(along_z[5])]):
        each.store(given.at(work, first, 6 + axis))
    return context.get_dummy_value()


def _grad_nodes(value: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    grad_potential, corner, work, index, stride_x, stride_y = given.values
    *fractions, gx, gy, gz = (
        Vector.load(builder, given.at(work, index, row), 1).pick([0] * 4) for row in range(6)
    )
    four = ir.VectorType(ir.FloatType(), 4)
    units = [Vector(builder, four([float(n == m) for m in range(4)])) for n in range(4)]
    (vx, vy, vz), (sx, sy, sz) = ([form(units, f) for f in fractions] for form in (value, slope))
    weighed = range(1, 3) if value is plain_value else range(4)  # the nodes in a value

    for i in range(4):
        with_value = gx * vz * sx.pick([i] * 4)
        with_slope = gy * vz * vx.pick([i] * 4)
        if i in weighed:
            with_value += gz * sz * vx.pick([i] * 4)
        for j in range(4) if i in weighed else weighed:
            row = builder.add(corner, node_offset(builder, stride_x, stride_y, i - 1, j - 1, -1))
            total = Vector.load(builder, given.at(grad_potential, row), 4)
            if j in weighed:
                total += with_value * vy.pick([j] * 4)
            if i in weighed:
                total += with_slope * sy.pick([j] * 4)
            total.store(given.at(grad_potential, row))
    return context.get_dummy_value()


def _for_weights(value: Any, rise: Any) -> tuple[Any, Any]:
    """In `work`, rows 0 to 2 are the fractions, and 3 to 5 the derivative by the read-out."""
    whole = types.int64

    @intrinsic
    def grad_fractions(
        context: Any,
        potential: Any,
        corners: Any,
        work: Any,
        first: Any,
        stride_x: Any,
        stride_y: Any,
    ) -> Any:
        """Write it into work[6:], for the `GROUP` particles from `first` on."""
        signature = types.void(potential, corners, work, whole, whole, whole)
        return signature, partial(_grad_fractions, value, rise)

    @intrinsic
    def grad_nodes(
        context: Any,
        grad_potential: Any,
        corner: Any,
        work: Any,
        index: Any,
        stride_x: Any,
        stride_y: Any,
    ) -> Any:
        """Add one particle's term to `grad_potential`."""
        return types.void(grad_potential, whole, work, whole, whole, whole), partial(
            _grad_nodes, value
        )

    return grad_fractions, grad_nodes


central_by_fractions, central_by_nodes = _for_weights(plain_value, plain_rise)
isotropic_by_fractions, isotropic_by_nodes = _for_weights(smooth_value, _smooth_rise)
