"""Finds the mesh cells of a row of particles, as explicit vector code."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector
from coca_mpi.parallel.regions import Region

LANES = 8  # particles at once; arrays for a row need room for this many more
_WORDS, _LONGS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 64))


class Placement(NamedTuple):
    """Where a block of the lattice lies on a window of the mesh.

    Cell numbers are kept apart from fractions, so that precision does not depend on the box.
    """

    cells: np.ndarray  # (3, planes) float32: the whole mesh cell of each lattice plane
    fractions: np.ndarray  # (3, planes) float32: its place in that cell
    block: np.ndarray  # (3,) int64: the block's shape
    origin: np.ndarray  # (3,) int32: the window's first node
    shape: np.ndarray  # (3,) int64: the window's shape
    period: np.ndarray  # (3,) int32: the mesh's side on axes that wrap, else 0
    ratio: np.float32  # mesh cells per lattice cell


def place(
    block: Region, ratio: float, offset: float, window: Region, period: tuple[int, ...]
) -> Placement:
    """Mesh node n lies at (n + offset) / ratio lattice cells."""
    coordinate = (
        np.array(block.lo)[:, None] + np.arange(max(block.shape) + LANES)
    ) * ratio - offset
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


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    x, row, placement, corners, fractions = given.values
    fields = Arguments(
        context, builder, signature.args[2], cgutils.unpack_tuple(builder, placement)
    )
    at = Placement(*fields.values)
    whole = row.type

    def number(array: Any, axis: int) -> Any:
        return builder.load(given.at(array, whole(axis)))

    def filled(value: Any) -> Vector:
        if isinstance(value, int | float):
            value = ir.FloatType()(value)
        elif isinstance(value.type, ir.IntType):
            value = builder.sitofp(value, ir.FloatType())
        return Vector.filled(builder, value, LANES)

    def everywhere(value: Any, kind: Any) -> Any:
        first = builder.insert_element(kind(None), builder.trunc(value, kind.element), whole(0))
        return builder.shuffle_vector(first, first, _WORDS(None))

    def along(axis: int, cell: Vector, start: Vector, k: Any, wanted: Any) -> tuple[Any, Any]:
        """The node below each particle, or the nearest whose stencil fits; and if they differ."""
        period, origin, last, inverse = limits[axis]
        moved = Vector.load_where(builder, given.at(x, builder.add(first, k), axis), wanted)
        position = start + moved * ratio
        (position - position.floor()).store(given.at(fractions, k, axis))
        cell += position.floor()
        cell -= period * (cell * inverse + filled(0.5) * inverse).floor() + origin
        node = cell.at_least(filled(1)).at_most(last).value
        return builder.fptosi(node, _WORDS), builder.fcmp_unordered("!=", node, cell.value)

    length = number(at.block, 2)
    across = number(at.block, 1)
    ratio = filled(at.ratio)
    first = builder.mul(row, length)
    limits = []
    for axis in range(3):
        period = filled(number(at.period, axis))
        last = filled(number(at.shape, axis)) - filled(3)
        inverse = (filled(1) / period).where(filled(0).below(period), filled(0))
        limits.append((period, filled(number(at.origin, axis)), last, inverse))
    planes = builder.udiv(row, across), builder.urem(row, across)
    fixed = [
        [filled(builder.load(given.at(table, plane, axis))) for table in (at.cells, at.fractions)]
        for axis, plane in enumerate(planes)
    ]
    # A plane's nodes fit in 32 bits, and only those multiply as vectors.
    stride_y = everywhere(number(at.shape, 2), _WORDS)
    stride_x = builder.mul(everywhere(number(at.shape, 1), _WORDS), stride_y)
    with cgutils.for_range_slice(builder, whole(0), length, whole(LANES)) as (k, _):
        left = everywhere(builder.sub(length, k), _WORDS)
        wanted = builder.icmp_signed("<", _WORDS(list(range(LANES))), left)
        own = [
            Vector.load(builder, given.at(table, k, 2), LANES) for table in (at.cells, at.fractions)
        ]
        (i, out_x), (j, out_y), (m, out_z) = (
            along(axis, cell, start, k, wanted) for axis, (cell, start) in enumerate([*fixed, own])
        )
        outside = builder.or_(builder.or_(out_x, out_y), out_z)
        filled(0).where(outside, filled(1)).store(given.at(fractions, k, 3))
        plane = builder.mul(builder.zext(i, _LONGS), builder.zext(stride_x, _LONGS))
        in_plane = builder.zext(builder.add(builder.mul(j, stride_y), m), _LONGS)
        Vector(builder, builder.add(plane, in_plane)).store(given.at(corners, k))
    return context.get_dummy_value()


@intrinsic
def locate(context: Any, x: Any, row: Any, at: Any, corners: Any, fractions: Any) -> Any:
    """For one row of `x`, (3, particles): the flat index of each one's lowest node, and its place
    in that cell in fractions[:3].

    fractions[3] is 1 if its stencil, one node wider than its cell on each side, fits in the
    window. Otherwise it is 0, and the index is of the nearest stencil that does.
    """
    return types.void(x, types.int64, at, corners, fractions), _locate
