"""The innermost loops of the pair force, as explicit vector code."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector

TARGETS = 4  # particles that share one list of candidates
LANES = 8  # pairs in one vector
SOURCES = LANES // TARGETS
SCAN = 8  # candidates that are tested at once
DEGREE = 5  # of the polynomial in r² for the mesh's share of the force
# For each set of SCAN lanes, as bits: an order of the lanes that puts that set first.
PACKING = np.argsort(~np.arange(1 << SCAN)[:, None] >> np.arange(SCAN) & 1, kind="stable").astype(
    "i"
)


def _append(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature, values)
    points, start, stop, out, count = given.values
    length = builder.sub(stop, start)

    def copy(offset: Any) -> None:
        for axis in range(3):
            vector = Vector.load(builder, given.at(points, builder.add(start, offset), axis), SCAN)
            vector.store(given.at(out, builder.add(count, offset), axis))

    # Most runs fit in one vector, and copying it even for an empty run spares a branch.
    copy(start.type(0))
    with cgutils.for_range_slice(builder, start.type(SCAN), length, start.type(SCAN)) as (
        offset,
        _,
    ):
        copy(offset)
    return builder.add(count, length)


@intrinsic
def append(context: Any, points: Any, start: Any, stop: Any, out: Any, count: Any) -> Any:
    """Append points[:, start:stop] to out[:, :count], and return the new count. Both arrays need
    room for `SCAN` more."""
    whole = types.int64
    return whole(points, whole, whole, out, whole), _append


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature, values)
    points, start, stop, bounds, packing, found, count = given.values
    whole, index = start.type, ir.IntType(32)
    indices = ir.VectorType(index, SCAN)

    def bound(place: int) -> Vector:
        return Vector.filled(builder, builder.load(given.at(bounds, whole(place))), SCAN)

    low, high, reach = [bound(i) for i in range(3)], [bound(3 + i) for i in range(3)], bound(6)
    total = cgutils.alloca_once_value(builder, count)
    with cgutils.for_range_slice(builder, start, stop, whole(SCAN)) as (first, _):
        position = [Vector.load(builder, given.at(points, first, axis), SCAN) for axis in range(3)]
        x, y, z = (
            v - v.at_least(lo).at_most(hi) for v, lo, hi in zip(position, low, high, strict=True)
        )
        near = builder.bitcast((x * x + y * y + z * z).below(reach), ir.IntType(SCAN))
        left = builder.sub(stop, first)
        left = builder.select(builder.icmp_signed("<", left, whole(SCAN)), left, whole(SCAN))
        valid = builder.sub(builder.shl(whole(1), left), whole(1))
        chosen = builder.and_(builder.zext(near, whole), valid)
        row = given.at(packing, builder.mul(chosen, whole(SCAN)))
        order = builder.load(builder.bitcast(row, indices.as_pointer()), align=4)
        place = builder.load(total)
        for axis, vector in enumerate(position):
            vector.permuted(order, context).store(given.at(found, place, axis))
        builder.store(builder.add(place, builder.ctpop(chosen)), total)
    return builder.load(total)


@intrinsic
def gather_near(
    context: Any, points: Any, start: Any, stop: Any, bounds: Any, packing: Any, found: Any,
    count: Any,
) -> Any:  # fmt: skip
    """Append those of points[:, start:stop] that are near a box to found[:, :count], and return
    the new count. `bounds` is the box's two corners, then the squared distance that is near.
    Both arrays need room for `SCAN` more."""
    whole = types.int64
    return whole(points, whole, whole, bounds, packing, found, whole), _gather


def _attract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature, values)
    points, first, found, count, law, out = given.values
    whole = first.type
    softening, cutoff, *coefficients = (
        Vector.filled(builder, builder.load(given.at(law, whole(i))), LANES)
        for i in range(DEGREE + 3)
    )
    zero = Vector.filled(builder, ir.FloatType()(0), LANES)
    targets = [
        Vector.load(builder, given.at(points, first, axis), TARGETS).pick(
            [lane // SOURCES for lane in range(LANES)]
        )
        for axis in range(3)
    ]
    sums = [cgutils.alloca_once_value(builder, zero.value) for _ in range(3)]
    with cgutils.for_range_slice(builder, whole(0), count, whole(SOURCES)) as (source, _):
        x, y, z = offsets = [
            Vector.load(builder, given.at(found, source, axis), SOURCES).pick(
                [lane % SOURCES for lane in range(LANES)]
            )
            - targets[axis]
            for axis in range(3)
        ]
        square = x * x + y * y + z * z
        mesh_share = coefficients[0]
        for coefficient in coefficients[1:]:
            mesh_share = mesh_share * square + coefficient
        inverse = square.at_least(softening).inverse_root()
        strength = (inverse * inverse * inverse - mesh_share).where(square.below(cutoff), zero)
        for total, offset in zip(sums, offsets, strict=True):
            builder.store((Vector(builder, builder.load(total)) + strength * offset).value, total)
    for axis, total in enumerate(sums):
        lanes = Vector(builder, builder.load(total))
        parts = [lanes.pick(list(range(n, LANES, SOURCES))) for n in range(SOURCES)]
        sum(parts[1:], parts[0]).store(given.at(out, whole(0), axis))
    return context.get_dummy_value()


@intrinsic
def attract(
    context: Any, points: Any, first: Any, found: Any, count: Any, law: Any, out: Any
) -> Any:
    """Write into `out`, (3, TARGETS), the pull of found[:, :count] on the `TARGETS` points from
    `first` on. `law` is a `PairLaw.packed`. `found` is read up to a multiple of `SOURCES`."""
    whole = types.int64
    return types.void(points, whole, found, whole, law, out), _attract
