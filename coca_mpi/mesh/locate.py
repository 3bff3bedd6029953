"""Finds the mesh cells of a row of particles, as explicit vector code."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector
from coca_mpi.parallel.regions import Region

LANES = 8  # particles at once; the arrays for a row must be longer by this many
_INT32S = ir.VectorType(ir.IntType(32), LANES)
_INT64S = ir.VectorType(ir.IntType(64), LANES)


class Placement(NamedTuple):
    """Where a block of the lattice lies on a window of the mesh.

    Cell numbers are kept apart from fractions, so that precision does not depend on the box.
    """

    cells: np.ndarray  # (3, planes) float32: the mesh cell of each lattice plane
    fractions: np.ndarray  # (3, planes) float32: its fraction of that cell
    block: np.ndarray  # (3,) int64: the block's shape
    origin: np.ndarray  # (3,) int32: the window's first node
    shape: np.ndarray  # (3,) int64: the window's shape
    period: np.ndarray  # (3,) int32: the mesh's side on axes that wrap, else 0
    ratio: np.float32  # mesh cells per lattice cell


def place(
    block: Region, ratio: float, offset: float, window: Region, period: tuple[int, ...]
) -> Placement:
    """Place a block on a window whose node n lies at (n + offset) / ratio lattice cells."""
    planes = np.array(block.lo)[:, None] + np.arange(max(block.shape) + LANES)
    coordinate = planes * ratio - offset
    cells = np.floor(coordinate)
    return Placement(
        cells.astype(np.float32),
        (coordinate - cells).astype(np.float32),
        np.array(block.shape, np.int64),
        np.array(window.lo, np.int32),
        np.array(window.shape, np.int64),
        np.array(period, np.int32),
        np.float32(ratio),
    )


def _locate(context: Any, builder: IRBuilder, signature: Any, values: list[Value]) -> Value:
    given = Arguments(context, builder, signature.args, values)
    x, row, placement, corners, fractions = given.values
    fields = Arguments(
        context, builder, signature.args[2], cgutils.unpack_tuple(builder, placement)
    )
    at = Placement(*fields.values)
    integer = row.type

    def element(array: Value, axis: int) -> Value:
        return builder.load(given.at(array, integer(axis)))

    def filled(value: Value | float) -> Vector:
        if isinstance(value, int | float):
            value = ir.FloatType()(value)
        elif isinstance(value.type, ir.IntType):
            value = builder.sitofp(value, ir.FloatType())
        return Vector.filled(builder, value, LANES)

    def broadcast(value: Value) -> Value:
        first = builder.insert_element(
            _INT32S(None), builder.trunc(value, _INT32S.element), integer(0)
        )
        return builder.shuffle_vector(first, first, _INT32S(None))

    def along(axis: int, lattice: list[Vector], k: Value, in_row: Value) -> tuple[Value, Value]:
        """Store the fractions on an axis, and return the node below each particle and a mask.

        Where the stencil leaves the window, the mask is set and the nearest node that fits is used.
        """
        cell, start = lattice
        period, origin, last, inverse = limits[axis]
        moved = Vector.load_where(builder, given.at(x, builder.add(first, k), axis), in_row)
        position = start + moved * ratio
        (position - position.floor()).store(given.at(fractions, k, axis))
        cell += position.floor()
        cell -= period * (cell * inverse + filled(0.5) * inverse).floor() + origin
        node = cell.at_least(filled(1)).at_most(last).value
        return builder.fptosi(node, _INT32S), builder.fcmp_unordered("!=", node, cell.value)

    length = element(at.block, 2)
    rows_per_plane = element(at.block, 1)
    ratio = filled(at.ratio)
    first = builder.mul(row, length)
    limits = []
    for axis in range(3):
        period = filled(element(at.period, axis))
        last = filled(element(at.shape, axis)) - filled(3)
        inverse = (filled(1) / period).where(filled(0).below(period), filled(0))
        limits.append((period, filled(element(at.origin, axis)), last, inverse))
    planes = builder.udiv(row, rows_per_plane), builder.urem(row, rows_per_plane)
    row_xy = [
        [filled(builder.load(given.at(table, plane, axis))) for table in (at.cells, at.fractions)]
        for axis, plane in enumerate(planes)
    ]
    # A plane's nodes fit in 32 bits, and only those multiply as vectors.
    stride_y = broadcast(element(at.shape, 2))
    stride_x = builder.mul(broadcast(element(at.shape, 1)), stride_y)
    with cgutils.for_range_slice(builder, integer(0), length, integer(LANES)) as (k, _):
        remaining = broadcast(builder.sub(length, k))
        in_row = builder.icmp_signed("<", _INT32S(list(range(LANES))), remaining)
        row_z = [
            Vector.load(builder, given.at(table, k, 2), LANES) for table in (at.cells, at.fractions)
        ]
        i, out_x = along(0, row_xy[0], k, in_row)
        j, out_y = along(1, row_xy[1], k, in_row)
        m, out_z = along(2, row_z, k, in_row)
        outside = builder.or_(builder.or_(out_x, out_y), out_z)
        filled(0).where(outside, filled(1)).store(given.at(fractions, k, 3))
        plane = builder.mul(builder.zext(i, _INT64S), builder.zext(stride_x, _INT64S))
        in_plane = builder.zext(builder.add(builder.mul(j, stride_y), m), _INT64S)
        Vector(builder, builder.add(plane, in_plane)).store(given.at(corners, k))
    return context.get_dummy_value()


@intrinsic
def locate(context: Any, x: Any, row: Any, at: Any, corners: Any, fractions: Any) -> Any:
    """Find the mesh cells of one row of `x`, (3, particles) in lattice cells.

    `corners` gets the flat index of each particle's lowest node, and fractions[:3] its position
    within that cell.

    fractions[3] is 1 if its stencil, one node wider than its cell on each side, fits in the
    window. Otherwise it is 0, and the index is of the nearest stencil that does.
    """
    return types.void(x, types.int64, at, corners, fractions), _locate
