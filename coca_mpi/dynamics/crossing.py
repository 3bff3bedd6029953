"""The kernels that find a block's crossings of a light-cone between two times, and place them.

Lengths are in lattice cells, from the observer, along the box's axes.
"""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.jit import exact_kernel, inline, kernel

DEGREE = 7  # of the polynomials of an `Interval`
_RUN = 32  # particles along z that are first tested as one
_BATCH = 256  # crossings that are placed at once, in the first-level cache


class Interval(NamedTuple):
    """The cone between two times. The last three are polynomials, highest power first, in the share
    of the way from the radius `far` to `near`."""

    far: float
    near: float
    axis: tuple[float, ...]
    cosine: float  # of the half angle
    early_slope: float  # dx/ds for unit momentum at the first time
    late_slope: float  # and at the second
    progress: tuple[float, ...]  # s, which is linear in the growth factor, from 0 to 1
    scale_factor: tuple[float, ...]
    km_per_s: tuple[float, ...]  # for unit dx/ds


@inline
def _is_outside(x: float, y: float, z: float, radius: float, cone: Interval) -> bool:
    """Whether a ball misses this part of the cone."""
    distance = math.sqrt(x * x + y * y + z * z)
    along = x * cone.axis[0] + y * cone.axis[1] + z * cone.axis[2]
    aside = along + 2 * radius < distance * cone.cosine
    return aside or distance - radius > cone.far or distance + radius < cone.near


@exact_kernel
def find_crossings(
    x0: np.ndarray, x1: np.ndarray, span: np.ndarray, shape: tuple[int, ...], row: int,
    origin: np.ndarray, cone: Interval, points: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Fills `points`, (3, n), with places in the block, from a `row` on. Returns how many, and the
    row to go on from. Displacements are within `span`.

    A particle crosses if it was inside the cone's radius and no longer is. Each test is repeated
    bit for bit in the next interval, so no particle can be taken twice or not at all.
    """
    middle, half = origin + (span[0] + span[1]) / 2, (span[1] - span[0]) / 2 + 1
    radius = math.sqrt(half[0] ** 2 + half[1] ** 2 + (half[2] + _RUN / 2) ** 2)
    far, near, total, crosses = cone.far**2, cone.near**2, 0, np.empty(_RUN, np.int64)
    while row < shape[0] * shape[1] and total + shape[2] < points.shape[1]:
        i, j = divmod(row, shape[1])
        qx, qy, qz, before = origin[0] + i, origin[1] + j, origin[2], total
        for k in range(0, shape[2], _RUN):
            if _is_outside(middle[0] + i, middle[1] + j, middle[2] + k + _RUN / 2, radius, cone):
                continue
            n, count = row * shape[2] + k, min(_RUN, shape[2] - k)
            ax, ay, az, bx, by, bz = (
                x0[0, n:],
                x0[1, n:],
                x0[2, n:],
                x1[0, n:],
                x1[1, n:],
                x1[2, n:],
            )
            for m in range(count):
                q = qz + (k + m)
                early = (qx + ax[m]) ** 2 + (qy + ay[m]) ** 2 + (q + az[m]) ** 2
                late = (qx + bx[m]) ** 2 + (qy + by[m]) ** 2 + (q + bz[m]) ** 2
                crosses[m] = (early < far) & (late >= near)
            for m in range(count):
                points[2, np.uint64(total)] = k + m
                total += crosses[m]
        points[0, before:total], points[1, before:total], row = i, j, row + 1
    return total, row


@inline
def _polynomial(terms: tuple[float, ...], x: float) -> float:
    value = 0.0
    for term in terms:
        value = value * x + term
    return value


@inline
def _hermite(ends: np.ndarray, axis: int, m: int, s: float) -> float:
    """The cubic through both ends' positions and velocities."""
    at = 4 * axis * _BATCH + m
    start, change = ends[at], ends[at + _BATCH]
    bend = (1 - s) * (ends[at + 2 * _BATCH] - change) - s * (ends[at + 3 * _BATCH] - change)
    return start + s * change + s * (1 - s) * bend


@inline
def _refined(
    ends: np.ndarray, m: int, x: float, y: float, z: float, cone: Interval
) -> tuple[float, float, float, float, float]:
    """Where a particle is when the cone passes (x, y, z). The error shrinks by v/c."""
    way = (cone.far - math.sqrt(x * x + y * y + z * z)) * (1 / (cone.far - cone.near))
    way = min(max(way, 0.0), 1.0)
    s = _polynomial(cone.progress, way)
    return _hermite(ends, 0, m, s), _hermite(ends, 1, m, s), _hermite(ends, 2, m, s), way, s


@kernel
def place_crossings(
    x0: np.ndarray, p0: np.ndarray, x1: np.ndarray, p1: np.ndarray, shape: tuple[int, ...],
    origin: np.ndarray, cone: Interval, points: np.ndarray, count: int, to_sky: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """For the first `count` of the `points`. The rows of `out` are x, y, z in Mpc/h, the velocity
    in km/s, the scale factor, and a number that is below 0 outside the half angle.

    `to_sky` is (6, 4): of x and of v, the weights of the box's three axes, then a constant.
    """
    ends, found = np.empty(12 * _BATCH), np.empty(8 * _BATCH)
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        i, j, k = points[0, first:], points[1, first:], points[2, first:]
        for axis in range(3):
            q, at = points[axis, first:], 4 * axis * _BATCH
            early_x, early_p, late_x, late_p = x0[axis], p0[axis], x1[axis], p1[axis]
            for m in range(size):
                n = np.uint64((i[m] * shape[1] + j[m]) * shape[2] + k[m])
                ends[at + m] = origin[axis] + q[m] + early_x[n]
                ends[at + _BATCH + m] = np.float64(late_x[n]) - early_x[n]
                ends[at + 2 * _BATCH + m] = early_p[n] * cone.early_slope
                ends[at + 3 * _BATCH + m] = late_p[n] * cone.late_slope
        for m in range(size):
            x, y, z, way, s = _refined(
                ends, m, ends[m], ends[4 * _BATCH + m], ends[8 * _BATCH + m], cone
            )
            x, y, z, way, s = _refined(ends, m, x, y, z, cone)
            x, y, z, way, s = _refined(ends, m, x, y, z, cone)
            found[m], found[_BATCH + m], found[2 * _BATCH + m] = x, y, z
            unit = _polynomial(cone.km_per_s, way)
            for axis in range(3):
                v0, v1 = ends[(4 * axis + 2) * _BATCH + m], ends[(4 * axis + 3) * _BATCH + m]
                found[(3 + axis) * _BATCH + m] = (v0 + s * (v1 - v0)) * unit
            found[6 * _BATCH + m] = _polynomial(cone.scale_factor, way)
            along = x * cone.axis[0] + y * cone.axis[1] + z * cone.axis[2]
            found[7 * _BATCH + m] = along - cone.cosine * math.sqrt(x * x + y * y + z * z)
        for row in range(6):
            (a, b, c, constant), own, target = (
                to_sky[row],
                found[row // 3 * 3 * _BATCH :],
                out[row, first:],
            )
            for m in range(size):
                target[m] = a * own[m] + b * own[_BATCH + m] + c * own[2 * _BATCH + m] + constant
        for row in range(6, 8):
            own, target = found[row * _BATCH :], out[row, first:]
            for m in range(size):
                target[m] = own[m]
