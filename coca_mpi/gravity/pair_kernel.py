"""The innermost loops of the pair force, as explicit vector code."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coca_mpi.gravity.interactions import DEGREE, FORMS, Form, Pair
from coca_mpi.kernels.vectors import WIDTH, Arguments, Vector, dot

TARGETS = 4  # particles that share one list of candidates
SOURCES = WIDTH // TARGETS  # candidates that one vector pairs with those targets
FAR = -1e3  # a coordinate beyond the reach of every point


@intrinsic
def widths(context: Any, interaction: Any) -> Any:
    """Return an interaction's counts of columns and sums as constants, so that loops unroll."""
    pair = types.UniTuple(types.int64, 2)

    def constants(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_generic(builder, pair, FORMS[interaction.instance_class][1:])

    return pair(interaction), constants


def _for_each_interaction(emit: Callable[..., Value]) -> Callable[..., int]:
    """Make a function for kernels, whose code is emitted by emit(arguments, form, *values).

    Kernels pass an interaction and then the values, and get an int64. The code is emitted anew for
    the `Form` of each kind of interaction.
    """

    @intrinsic
    def call(context: Any, interaction: Any, *kinds: Any) -> Any:
        kinds = tuple(types.int64 if isinstance(kind, types.Integer) else kind for kind in kinds)

        def generate(
            context: Any, builder: IRBuilder, signature: Any, packed: list[Value]
        ) -> Value:
            arguments = Arguments(context, builder, kinds, cgutils.unpack_tuple(builder, packed[1]))
            return emit(arguments, FORMS[interaction.instance_class], *arguments.values)

        return types.int64(interaction, types.Tuple(kinds)), generate

    return call


@_for_each_interaction
def append(
    arguments: Arguments,
    form: Form,
    points: Value,
    start: Value,
    stop: Value,
    out: Value,
    count: Value,
) -> Value:
    """Append points[:, start:stop] to out[:, :count], and return the new count.

    Both arrays need a padding of `WIDTH` columns.
    """
    builder = arguments.builder
    length = builder.sub(stop, start)

    def copy(offset: Value) -> None:
        for column in range(form.columns):
            source = arguments.at(points, builder.add(start, offset), column)
            Vector.load(builder, source, WIDTH).store(
                arguments.at(out, builder.add(count, offset), column)
            )

    # Most runs fit in one vector, and copying it even for an empty run spares a branch.
    copy(start.type(0))
    width = start.type(WIDTH)
    with cgutils.for_range_slice(builder, width, length, width) as (offset, _):
        copy(offset)
    return builder.add(count, length)


@_for_each_interaction
def gather_near(
    arguments: Arguments,
    form: Form,
    points: Value,
    start: Value,
    stop: Value,
    boxes: Value,
    box: Value,
    reach: Value,
    found: Value,
    used: Value,
) -> Value:
    """Append the points[:, start:stop] that are near a box to found[:, :used]; return the new end.

    The box's two corners start at boxes.flat[box], and `reach` is a squared distance, in float32.
    Whole vectors are read, so the points after `stop` must be out of reach. So are the `SOURCES`
    after those that were found.
    """
    builder = arguments.builder
    integer = start.type
    corners = [builder.load(arguments.at(boxes, builder.add(box, integer(n)))) for n in range(6)]
    corners = [Vector.filled(builder, corner, WIDTH) for corner in corners]
    reach = Vector.filled(builder, reach, WIDTH)
    total = cgutils.alloca_once_value(builder, used)
    with cgutils.for_range_slice(builder, start, stop, integer(WIDTH)) as (first, _):
        values = [
            Vector.load(builder, arguments.at(points, first, c), WIDTH) for c in range(form.columns)
        ]
        gaps = [
            values[axis] - values[axis].at_least(corners[axis]).at_most(corners[3 + axis])
            for axis in range(3)
        ]
        near = dot(gaps, gaps).below(reach)
        end = builder.load(total)
        for column, vector in enumerate(values):
            vector.compressed(near).store(arguments.at(found, end, column))
        count = builder.ctpop(builder.zext(builder.bitcast(near, ir.IntType(WIDTH)), integer))
        builder.store(builder.add(end, count), total)
    far = Vector.filled(builder, ir.FloatType()(FAR), SOURCES)
    far.store(arguments.at(found, builder.load(total)))
    return builder.load(total)


@_for_each_interaction
def attract(
    arguments: Arguments,
    form: Form,
    points: Value,
    first: Value,
    found: Value,
    lo: Value,
    hi: Value,
    packed: Value,
    out: Value,
    offset: Value,
) -> Value:
    """Sum the pairs of the `TARGETS` points from `first` on with the sources found[:, lo:hi].

    The results are added to the (sums, TARGETS) values from out.flat[offset] on, and 0 is returned.
    `packed` is that of a `PairLaw`. `found` is read in runs of `SOURCES`.
    """
    builder = arguments.builder
    integer = first.type

    def spread(array: Value, start: Value, length: int, lanes: list[int]) -> list[Vector]:
        addresses = (arguments.at(array, start, column) for column in range(form.columns))
        return [Vector.load(builder, address, length).pick(lanes) for address in addresses]

    law = [builder.load(arguments.at(packed, integer(i))) for i in range(DEGREE + 3)]
    law = [Vector.filled(builder, value, WIDTH) for value in law]
    targets = spread(points, first, TARGETS, [lane // SOURCES for lane in range(WIDTH)])
    sums = [cgutils.alloca_once_value(builder, law[0].value.type(None)) for _ in range(form.sums)]
    with cgutils.for_range_slice(builder, lo, hi, integer(SOURCES)) as (source, _):
        sources = spread(found, source, SOURCES, [lane % SOURCES for lane in range(WIDTH)])
        pair = Pair(law, targets, sources)
        for total, term in zip(sums, form.terms(pair), strict=True):
            builder.store((Vector(builder, builder.load(total)) + term).value, total)
    for row, total in enumerate(sums):
        lanes = Vector(builder, builder.load(total))
        while lanes.value.type.count > TARGETS:
            count = lanes.value.type.count
            lanes = lanes.pick(list(range(0, count, 2))) + lanes.pick(list(range(1, count, 2)))
        address = arguments.at(out, builder.add(offset, integer(row * TARGETS)))
        (Vector.load(builder, address, TARGETS) + lanes).store(address)
    return integer(0)
