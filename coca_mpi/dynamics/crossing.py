"""The kernels that find a block's crossings of a light-cone between two times, and place them.

Lengths are in lattice cells, from the observer, along the box's axes. The functions of one particle
state the physics, in the precision of their arguments. `crossing_positions.py` uses them too.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from coca_mpi.kernels.jit import exact_kernel, inline, kernel

DEGREE = 7  # of the polynomials of an `Interval`
_RUN = 32  # particles along z that are first tested as one
_BATCH = 256  # crossings that are placed at once, in the first-level cache
# Python's own numbers would turn float32 into float64.
_ZERO = cast(float, np.float32(0))
_ONE = cast(float, np.float32(1))


class Interval(NamedTuple):
    """The cone between two times, in which its radius shrinks from `far` to `near`.

    The last three fields are polynomials, highest power first, in the fraction of that distance
    that the radius has covered.
    """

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
def is_outside(x: float, y: float, z: float, radius: float, cone: Interval) -> bool:
    """Tell whether a ball about (x, y, z) misses this part of the cone."""
    distance = math.sqrt(x * x + y * y + z * z)
    along = x * cone.axis[0] + y * cone.axis[1] + z * cone.axis[2]
    aside = along + 2 * radius < distance * cone.cosine
    return aside or distance - radius > cone.far or distance + radius < cone.near


@inline
def crosses(
    point: tuple[float, ...],
    start: tuple[float, ...],
    end: tuple[float, ...],
    far: float,
    near: float,
) -> bool:
    """Tell whether a particle was inside the cone's squared radius, and no longer is.

    It moves from `start` to `end`, counted from its lattice `point`. An `exact_kernel` repeats the
    test bit for bit in the next interval, so no particle can be taken twice or not at all.
    """
    x, y, z = point
    early = (x + start[0]) ** 2 + (y + start[1]) ** 2 + (z + start[2]) ** 2
    late = (x + end[0]) ** 2 + (y + end[1]) ** 2 + (z + end[2]) ** 2
    return (early < far) & (late >= near)


@inline
def covered(x: float, y: float, z: float, far: float, per_length: float) -> float:
    """Return the fraction of an interval's depth that the cone has covered at a position."""
    return min(max((far - math.sqrt(x * x + y * y + z * z)) * per_length, _ZERO), _ONE)


@inline
def polynomial(terms: tuple[float, ...], u: float) -> float:
    """Evaluate a polynomial of the `DEGREE`, written out so that loops are vectorised."""
    a, b, c, d, e, f, g, h = terms
    return ((((((a * u + b) * u + c) * u + d) * u + e) * u + f) * u + g) * u + h


@inline
def hermite(start: float, change: float, early: float, late: float, s: float) -> float:
    """Evaluate the cubic that makes a `change` from s = 0 to 1, with these slopes at its ends."""
    bend = (_ONE - s) * (early - change) - s * (late - change)
    return start + s * change + s * (_ONE - s) * bend


@inline
def inside_cap(x: float, y: float, z: float, cone: Interval) -> float:
    """Return a number that is below 0 if a position is outside the half angle."""
    ux, uy, uz = cone.axis
    return x * ux + y * uy + z * uz - cone.cosine * math.sqrt(x * x + y * y + z * z)


@exact_kernel
def find_crossings(
    x0: np.ndarray,
    x1: np.ndarray,
    span: np.ndarray,
    shape: tuple[int, ...],
    row: int,
    origin: np.ndarray,
    cone: Interval,
    points: np.ndarray,
) -> tuple[int, int]:
    """Fill `points`, (3, n), with the block's lattice indices of crossing particles.

    x0 and x1, (3, particles), are the displacements at the two times, and lie within `span`. The
    search starts at a `row` along z. Returns how many were found, and the row to go on from.
    """
    middle = origin + (span[0] + span[1]) / 2
    half = (span[1] - span[0]) / 2 + 1
    radius = math.sqrt(half[0] ** 2 + half[1] ** 2 + (half[2] + _RUN / 2) ** 2)
    far = cone.far**2
    near = cone.near**2
    total = 0
    taken = np.empty(_RUN, np.int64)
    while row < shape[0] * shape[1] and total + shape[2] < points.shape[1]:
        i, j = divmod(row, shape[1])
        qx = origin[0] + i
        qy = origin[1] + j
        qz = origin[2]
        before = total
        for k in range(0, shape[2], _RUN):
            if is_outside(middle[0] + i, middle[1] + j, middle[2] + k + _RUN / 2, radius, cone):
                continue
            n = row * shape[2] + k
            count = min(_RUN, shape[2] - k)
            ax, ay, az = x0[0, n:], x0[1, n:], x0[2, n:]
            bx, by, bz = x1[0, n:], x1[1, n:], x1[2, n:]
            for m in range(count):
                point = qx, qy, qz + (k + m)
                taken[m] = crosses(point, (ax[m], ay[m], az[m]), (bx[m], by[m], bz[m]), far, near)
            for m in range(count):
                points[2, np.uint64(total)] = k + m
                total += taken[m]
        points[0, before:total] = i
        points[1, before:total] = j
        row += 1
    return total, row


@inline
def _evaluate(terms: tuple[float, ...], x: np.ndarray, count: int, out: np.ndarray) -> None:
    for m in range(count):
        out[m] = polynomial(terms, x[m])


@inline
def _interpolate(ends: np.ndarray, progress: np.ndarray, count: int, out: np.ndarray) -> None:
    """Evaluate the cubic through both ends' positions and velocities, along one axis."""
    start = ends[0]
    change = ends[1]
    early = ends[2]
    late = ends[3]
    for m in range(count):
        out[m] = hermite(start[m], change[m], early[m], late[m], progress[m])


@kernel
def _meet(ends: np.ndarray, count: int, cone: Interval, found: np.ndarray) -> None:
    """Fill `found` with the eight rows of `place_crossings`, in the box's own axes and units.

    `ends`, (3, 4, n), has along each axis the first position, its change, and dx/ds at both times.
    Three further rows of `found` are scratch space.
    """
    x = found[0]
    y = found[1]
    z = found[2]
    inside = found[7]
    fraction = found[8]
    s = found[9]
    unit = found[10]
    per_length = 1 / (cone.far - cone.near)
    for m in range(count):
        x[m], y[m], z[m] = ends[0, 0, m], ends[1, 0, m], ends[2, 0, m]
    # Each iteration moves a particle to where it is when the cone passes its last position, which
    # shrinks the error by v/c.
    for _ in range(3):
        for m in range(count):
            fraction[m] = covered(x[m], y[m], z[m], cone.far, per_length)
        _evaluate(cone.progress, fraction, count, s)
        for axis in range(3):
            _interpolate(ends[axis], s, count, found[axis])
    _evaluate(cone.scale_factor, fraction, count, found[6])
    _evaluate(cone.km_per_s, fraction, count, unit)
    for axis in range(3):
        early = ends[axis, 2]
        late = ends[axis, 3]
        velocity = found[3 + axis]
        for m in range(count):
            velocity[m] = (early[m] + s[m] * (late[m] - early[m])) * unit[m]
    for m in range(count):
        inside[m] = inside_cap(x[m], y[m], z[m], cone)


@kernel
def place_crossings(
    x0: np.ndarray,
    p0: np.ndarray,
    x1: np.ndarray,
    p1: np.ndarray,
    shape: tuple[int, ...],
    origin: np.ndarray,
    cone: Interval,
    points: np.ndarray,
    count: int,
    to_sky: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find where and when the first `count` of the `points` meet the cone.

    The eight rows of `out` get x, y, z in Mpc/h, the velocity in km/s, the scale factor, and a
    number that is below 0 outside the half angle. `to_sky`, (6, 4), gives each component of x and
    of v as three weights of the box's axes and a constant.
    """
    ends = np.empty((3, 4, _BATCH))
    found = np.empty((11, _BATCH))
    particles = np.empty(_BATCH, np.uint64)
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        i, j, k = points[0, first:], points[1, first:], points[2, first:]
        for m in range(size):
            particles[m] = (i[m] * shape[1] + j[m]) * shape[2] + k[m]
        for axis in range(3):
            q = points[axis, first:]
            corner = origin[axis]
            axis_ends = ends[axis]
            early_x = x0[axis]
            early_p = p0[axis]
            late_x = x1[axis]
            late_p = p1[axis]
            for m in range(size):
                n = particles[m]
                start = np.float64(early_x[n])
                axis_ends[0, m] = corner + q[m] + start
                axis_ends[1, m] = late_x[n] - start
                axis_ends[2, m] = early_p[n] * cone.early_slope
                axis_ends[3, m] = late_p[n] * cone.late_slope
        _meet(ends, size, cone, found)
        for row in range(6):
            a, b, c, constant = to_sky[row]
            target = out[row, first:]
            top = row // 3 * 3
            x, y, z = found[top], found[top + 1], found[top + 2]
            for m in range(size):
                target[m] = a * x[m] + b * y[m] + c * z[m] + constant
        for row in range(6, 8):
            source = found[row]
            target = out[row, first:]
            for m in range(size):
                target[m] = source[m]
