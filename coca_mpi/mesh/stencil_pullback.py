"""The derivative of the read-out in `stencil`, for one particle, as explicit vector code.

A read-out is a sum over 4³ nodes. On each axis it has four weights for a value, or four for a
difference, and both are linear in the particle's fraction of its cell. A vector here is one plane
of 4 × 4 nodes.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from coca_mpi.kernels.vectors import Arguments, Vector, joined
from coca_mpi.mesh.stencil import node_offset

# The weights at a fraction of 0, and their slopes.
_DIFFERENCE = (-1, 0, 1, 0), (1, -1, -1, 1)
_VALUE = (0, 1, 0, 0), (0, -1, 1, 0)
_SMOOTHED_VALUE = (1 / 6, 4 / 6, 1 / 6, 0), (-1 / 6, -3 / 6, 3 / 6, 1 / 6)
_ALONG_Y, _ALONG_Z = [lane // 4 for lane in range(16)], [lane % 4 for lane in range(16)]


def _halved(vector: Vector, lanes: int) -> Vector:
    """Adds one half to the other, until so many lanes are left."""
    while (count := vector.value.type.count) > lanes:
        vector = vector.pick(list(range(count // 2))) + vector.pick(list(range(count // 2, count)))
    return vector


def _pull_back(context: Any, builder: Any, signature: Any, values: Any, value: Any) -> Any:
    given = Arguments(context, builder, signature.args, values)
    potential, by_potential, corner, fractions, index, stride_x, stride_y, by_g, place = (
        given.values
    )

    def scalar(array: Any, at: Any, row: int) -> Vector:
        return Vector.load(builder, given.at(array, at, row), 1).pick([0] * 16)

    def weights(form: Any, axis: int, lanes: list[int]) -> tuple[Vector, Vector]:
        """And their derivative by the fraction."""
        kind = ir.VectorType(ir.FloatType(), 16)
        start, slope = (Vector(builder, kind([four[n] for n in lanes])) for four in form)
        return start + slope * scalar(fractions, index, axis), slope

    gx, gy, gz = (scalar(by_g, place, axis) for axis in range(3))
    (vy, dvy), (sy, dsy) = (weights(form, 1, _ALONG_Y) for form in (value, _DIFFERENCE))
    (vz, dvz), (sz, dsz) = (weights(form, 2, _ALONG_Z) for form in (value, _DIFFERENCE))
    # What multiplies the difference along x, and the value along x.
    with_difference, with_value = gx * vy * vz, gy * sy * vz + gz * vy * sz

    sums: list[Vector] = []
    for i in range(4):
        (vx, dvx), (sx, dsx) = (weights(form, 0, [i] * 16) for form in (value, _DIFFERENCE))
        offsets = (node_offset(builder, stride_x, stride_y, i - 1, j, -1) for j in range(-1, 3))
        rows = [builder.add(corner, offset) for offset in offsets]
        plane, total = (
            joined([Vector.load(builder, given.at(mesh, row), 4) for row in rows])
            for mesh in (potential, by_potential)
        )
        total = total + sx * with_difference + vx * with_value
        for j, row in enumerate(rows):
            total.pick(list(range(4 * j, 4 * j + 4))).store(given.at(by_potential, row))
        terms = [weight * plane for weight in (sx, vx, dsx, dvx)]
        sums = [a + b for a, b in zip(sums, terms, strict=True)] if sums else terms

    difference, level, by_difference, by_level = sums
    slopes = (
        by_difference * with_difference + by_level * with_value,
        difference * gx * dvy * vz + level * (gy * dsy * vz + gz * dvy * sz),
        difference * gx * vy * dvz + level * (gy * sy * dvz + gz * vy * dsz),
    )
    for axis, slope in enumerate(slopes):
        _halved(slope, 1).store(given.at(fractions, index, 3 + axis))
    return context.get_dummy_value()


def _for_weights(value: Any) -> Any:
    @intrinsic
    def pull_back(
        context: Any, potential: Any, by_potential: Any, corner: Any, fractions: Any, index: Any,
        stride_x: Any, stride_y: Any, by_g: Any, place: Any,
    ) -> Any:  # fmt: skip
        """For the particle at fractions[:3, index], given by_g[:, place]: add to `by_potential`,
        and write the derivative by those fractions into fractions[3:6, index]."""
        whole = types.int64
        arguments = potential, by_potential, whole, fractions, whole, whole, whole, by_g, whole
        return types.void(*arguments), partial(_pull_back, value=value)

    return pull_back


central_pullback, isotropic_pullback = map(_for_weights, (_VALUE, _SMOOTHED_VALUE))
