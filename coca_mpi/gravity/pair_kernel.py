"""The innermost loops of the pair force, as explicit vector code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.gravity.interactions import DEGREE, FORMS, Form, Pair
from coca_mpi.kernels.vectors import WIDTH, Arguments, Vector, dot

TARGETS = 4  # particles that share one list of candidates
SOURCES = WIDTH // TARGETS  # in one vector
FAR = -1e3  # a coordinate beyond the reach of every point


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
            Vector.load(builder, source, WIDTH).store(
                given.at(out, builder.add(count, offset), column)
            )

    # Most runs fit in one vector, and copying it even for an empty run spares a branch.
    copy(start.type(0))
    with cgutils.for_range_slice(builder, start.type(WIDTH), length, start.type(WIDTH)) as (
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
    room for `WIDTH` more."""
    whole = types.int64
    return whole(points, whole, whole, out, whole, interaction), _append


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    points, start, stop, boxes, box, reach, found, used, _ = given.values
    columns = _form(signature).columns
    whole = start.type
    addresses = (given.at(boxes, builder.add(box, whole(n))) for n in range(6))
    *corners, reach = (
        Vector.filled(builder, v, WIDTH) for v in (*map(builder.load, addresses), reach)
    )
    total = cgutils.alloca_once_value(builder, used)
    with cgutils.for_range_slice(builder, start, stop, whole(WIDTH)) as (first, _):
        values = [Vector.load(builder, given.at(points, first, c), WIDTH) for c in range(columns)]
        gaps = [
            v - v.at_least(lo).at_most(hi)
            for v, lo, hi in zip(values, corners, corners[3:], strict=False)
        ]
        near = dot(gaps, gaps).below(reach)
        place = builder.load(total)
        for column, vector in enumerate(values):
            vector.compressed(near).store(given.at(found, place, column))
        count = builder.ctpop(builder.zext(builder.bitcast(near, ir.IntType(WIDTH)), whole))
        builder.store(builder.add(place, count), total)
    far = Vector.filled(builder, ir.FloatType()(FAR), SOURCES)
    far.store(given.at(found, builder.load(total)))
    return builder.load(total)


@intrinsic
def gather_near(
    context: Any,
    points: Any,
    start: Any,
    stop: Any,
    boxes: Any,
    box: Any,
    reach: Any,
    found: Any,
    used: Any,
    interaction: Any,
) -> Any:
    """Append those of points[:, start:stop] that are near a box to found[:, :used], and return
    the new end. The box's two corners start at boxes.flat[box], and `reach` is a squared distance.

    Whole vectors are read, so the points after `stop` must be out of reach. So are the `SOURCES`
    after those that were found.
    """
    whole = types.int64
    return whole(
        points, whole, whole, boxes, whole, types.float32, found, whole, interaction
    ), _gather


def _attract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    points, first, found, lo, hi, packed, out, place, _ = given.values
    whole = first.type
    form = _form(signature)

    def spread(array: Any, start: Any, length: int, lanes: list[int]) -> list[Vector]:
        addresses = (given.at(array, start, column) for column in range(form.columns))
        return [Vector.load(builder, address, length).pick(lanes) for address in addresses]

    law = [builder.load(given.at(packed, whole(i))) for i in range(DEGREE + 3)]
    law = [Vector.filled(builder, value, WIDTH) for value in law]
    targets = spread(points, first, TARGETS, [lane // SOURCES for lane in range(WIDTH)])
    sums = [cgutils.alloca_once_value(builder, law[0].value.type(None)) for _ in range(form.sums)]
    with cgutils.for_range_slice(builder, lo, hi, whole(SOURCES)) as (source, _):
        sources = spread(found, source, SOURCES, [lane % SOURCES for lane in range(WIDTH)])
        pair = Pair(law, targets, sources)
        for total, term in zip(sums, form.terms(pair), strict=True):
            builder.store((Vector(builder, builder.load(total)) + term).value, total)
    for row, total in enumerate(sums):
        lanes = Vector(builder, builder.load(total))
        while (count := lanes.value.type.count) > TARGETS:
            lanes = lanes.pick(list(range(0, count, 2))) + lanes.pick(list(range(1, count, 2)))
        address = given.at(out, builder.add(place, whole(row * TARGETS)))
        (Vector.load(builder, address, TARGETS) + lanes).store(address)
    return context.get_dummy_value()


@intrinsic
def attract(
    context: Any,
    points: Any,
    first: Any,
    found: Any,
    lo: Any,
    hi: Any,
    law: Any,
    out: Any,
    place: Any,
    interaction: Any,
) -> Any:
    """Add to the (sums, TARGETS) values from out.flat[place] on what found[:, lo:hi] give for the
    points from `first` on. `law` is a `PairLaw.packed`. `found` is read in runs of `SOURCES`."""
    whole = types.int64
    return types.void(points, whole, found, whole, whole, law, out, whole, interaction), _attract
