"""The innermost loops of the pair force, as explicit vector code."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.gravity.interactions import DEGREE, FORMS, Form, Pair
from coca_mpi.kernels.vectors import Arguments, Vector

TARGETS = 4  # particles that share one list of candidates
LANES = 8  # pairs in one vector
SOURCES = LANES // TARGETS
SCAN = 8  # candidates that are tested at once
# For each set of SCAN lanes, as bits: an order of the lanes that puts that set first.
PACKING = np.argsort(~np.arange(1 << SCAN)[:, None] >> np.arange(SCAN) & 1, kind="stable").astype(
    "i"
)


def _form(signature: Any) -> Form:
    """Of the interaction, which is the last argument of each function here."""
    return FORMS[signature.args[-1].instance_class]


@intrinsic
def widths(context: Any, interaction: Any) -> Any:
    """The numbers of an interaction's columns and sums, as constants, so that loops unroll."""
    pair = types.UniTuple(types.int64, 2)

    def constants(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_generic(builder, pair, _form(signature)[1:])

    return pair(interaction), constants


def _append(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    points, start, stop, out, count, _ = given.values
    length = builder.sub(stop, start)

    def copy(offset: Any) -> None:
        for column in range(_form(signature).columns):
            source = given.at(points, builder.add(start, offset), column)
            Vector.load(builder, source, SCAN).store(
                given.at(out, builder.add(count, offset), column)
            )

    # Most runs fit in one vector, and copying it even for an empty run spares a branch.
    copy(start.type(0))
    with cgutils.for_range_slice(builder, start.type(SCAN), length, start.type(SCAN)) as (
        offset,
        _,
    ):
        copy(offset)
    return builder.add(count, length)


@intrinsic
def append(
    context: Any, points: Any, start: Any, stop: Any, out: Any, count: Any, interaction: Any
) -> Any:
    """Append points[:, start:stop] to out[:, :count], and return the new count. Both arrays need
    room for `SCAN` more."""
    whole = types.int64
    return whole(points, whole, whole, out, whole, interaction), _append


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    points, start, stop, bounds, packing, found, count, _ = given.values
    columns = _form(signature).columns
    whole, index = start.type, ir.IntType(32)
    indices = ir.VectorType(index, SCAN)

    def bound(place: int) -> Vector:
        return Vector.filled(builder, builder.load(given.at(bounds, whole(place))), SCAN)

    low, high, reach = [bound(i) for i in range(3)], [bound(3 + i) for i in range(3)], bound(6)
    total = cgutils.alloca_once_value(builder, count)
    with cgutils.for_range_slice(builder, start, stop, whole(SCAN)) as (first, _):
        values = [Vector.load(builder, given.at(points, first, c), SCAN) for c in range(columns)]
        position = values[:3]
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
        for column, vector in enumerate(values):
            vector.permuted(order, context).store(given.at(found, place, column))
        builder.store(builder.add(place, builder.ctpop(chosen)), total)
    return builder.load(total)


@intrinsic
def gather_near(
    context: Any, points: Any, start: Any, stop: Any, bounds: Any, packing: Any, found: Any,
    count: Any, interaction: Any,
) -> Any:  # fmt: skip
    """Append those of points[:, start:stop] that are near a box to found[:, :count], and return
    the new count. `bounds` is the box's two corners, then the squared distance that is near.
    Both arrays need room for `SCAN` more."""
    whole = types.int64
    return whole(points, whole, whole, bounds, packing, found, whole, interaction), _gather


def _attract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    points, first, found, count, packed, out, _ = given.values
    whole, form = first.type, _form(signature)

    def number(value: float) -> Vector:
        return Vector.filled(builder, ir.FloatType()(value), LANES)

    def spread(array: Any, start: Any, length: int, lanes: list[int]) -> list[Vector]:
        addresses = (given.at(array, start, column) for column in range(form.columns))
        return [Vector.load(builder, address, length).pick(lanes) for address in addresses]

    law = [builder.load(given.at(packed, whole(i))) for i in range(DEGREE + 3)]
    law = [Vector.filled(builder, value, LANES) for value in law]
    targets = spread(points, first, TARGETS, [lane // SOURCES for lane in range(LANES)])
    sums = [cgutils.alloca_once_value(builder, number(0).value) for _ in range(form.sums)]
    with cgutils.for_range_slice(builder, whole(0), count, whole(SOURCES)) as (source, _):
        sources = spread(found, source, SOURCES, [lane % SOURCES for lane in range(LANES)])
        for total, term in zip(sums, form.terms(Pair(law, number, targets, sources)), strict=True):
            builder.store((Vector(builder, builder.load(total)) + term).value, total)
    for row, total in enumerate(sums):
        lanes = Vector(builder, builder.load(total))
        parts = [lanes.pick(list(range(n, LANES, SOURCES))) for n in range(SOURCES)]
        sum(parts[1:], parts[0]).store(given.at(out, whole(0), row))
    return context.get_dummy_value()


@intrinsic
def attract(
    context: Any, points: Any, first: Any, found: Any, count: Any, law: Any, out: Any,
    interaction: Any,
) -> Any:  # fmt: skip
    """Write into `out`, (sums, TARGETS), what found[:, :count] add for the `TARGETS` points from
    `first` on. `law` is a `PairLaw.packed`. `found` is read up to a multiple of `SOURCES`."""
    whole = types.int64
    return types.void(points, whole, found, whole, law, out, interaction), _attract
