"""The kernels that find only the positions of a block's crossings, which is all that maps need.

They take the particles that `crossing.py` takes, on the same cubic, in another order. The block is
cut into bricks, and each stays in the cache for all the replicas of the box. Movements are
interpolated in float32 and added to the start in float64, so a position is nearly always the
very float32 number that the particle would get. Lengths are in lattice cells.
"""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.crossing import (
    Interval,
    covered,
    crosses,
    hermite,
    inside_cap,
    is_outside,
    polynomial,
)
from coca_mpi.kernels.jit import exact_kernel, inline, kernel

# A brick is a cube of the lattice. It is made of groups, which are cubes that are placed at once.
_GROUP_SIDE = 4
_BRICK_SIDE = 16
_GROUP = _GROUP_SIDE**3
_GROUPS_A_SIDE = _BRICK_SIDE // _GROUP_SIDE
BRICK = _BRICK_SIDE**3
# A group is one flat array, so that the compiler sees that its rows do not overlap. These vectors
# start there: the lattice point, and the displacement and dx/ds at either time.
_LATTICE = 0
_START = 3 * _GROUP
_END = 6 * _GROUP
_EARLY = 9 * _GROUP
_LATE = 12 * _GROUP
_BALL = 15 * _GROUP  # the centre and radius of a ball that holds the group at both times
_GROUP_LENGTH = _BALL + 16  # in whole cache lines
_MISSING = np.float32(np.nan)
_CACHE_LINE = 64  # bytes
_ROUNDING = 0.05  # cells; far more than float32 loses in a ball


class Timing(NamedTuple):
    """The fields of an `Interval` that say when the cone passes a distance, in float32."""

    far: np.float32
    per_length: np.float32
    progress: tuple[np.float32, ...]

    @classmethod
    def of(cls, cone: Interval) -> "Timing":
        progress = tuple(np.array(cone.progress, np.float32))
        return cls(np.float32(cone.far), np.float32(1 / (cone.far - cone.near)), progress)


def brick_corners(shape: tuple[int, ...]) -> np.ndarray:
    """Return the first point of each of a block's bricks, (n, 3), counted within the block."""
    counts = [math.ceil(length / _BRICK_SIDE) for length in shape]
    return _BRICK_SIDE * np.ascontiguousarray(np.indices(counts).reshape(3, -1).T)


def empty_brick() -> np.ndarray:
    """Return room for a brick, whose rows start on cache lines."""
    size = 4 * _GROUPS_A_SIDE**3 * _GROUP_LENGTH
    room = np.empty(size + _CACHE_LINE, np.uint8)
    aligned = room[-room.ctypes.data % _CACHE_LINE :][:size]
    return aligned.view(np.float32).reshape(-1, _GROUP_LENGTH)


@kernel
def origins_met(
    first: np.ndarray, span: np.ndarray, origins: np.ndarray, cone: Interval
) -> np.ndarray:
    """Return those of the replicas' `origins`, (n, 3), from which a brick may meet the cone.

    The brick starts at the lattice point `first`. Its displacements lie within `span`, (2, 3).
    """
    middle = first + (_BRICK_SIDE + span[0] + span[1]) / 2
    half = (_BRICK_SIDE + span[1] - span[0]) / 2 + 1
    radius = math.sqrt(half[0] ** 2 + half[1] ** 2 + half[2] ** 2)
    met = np.empty(len(origins), np.bool_)
    for n, (x, y, z) in enumerate(origins):
        met[n] = not is_outside(x + middle[0], y + middle[1], z + middle[2], radius, cone)
    return origins[met]


@inline
def _slot(i: int, j: int, k: int) -> tuple[int, int]:
    """Return the group of a brick's lattice point, and the point's number within it."""
    a, i = divmod(i, _GROUP_SIDE)
    b, j = divmod(j, _GROUP_SIDE)
    c, k = divmod(k, _GROUP_SIDE)
    return (a * _GROUPS_A_SIDE + b) * _GROUPS_A_SIDE + c, (i * _GROUP_SIDE + j) * _GROUP_SIDE + k


@kernel
def _enclose(group: np.ndarray) -> None:
    """Set a group's ball. Its centre is NaN if a point is missing, so that it settles nothing."""
    if math.isnan(group[_START]):  # all its points are missing, so the ball is outside any cone
        group[_BALL : _BALL + 3] = 0
        group[_BALL + 3] = -np.inf
        return
    squares = np.zeros((2, _GROUP), np.float32)
    for axis in range(3):
        first = axis * _GROUP
        centre = np.float32(0)
        for m in range(first, first + _GROUP):
            centre += (group[_LATTICE + m] + group[_START + m]) / np.float32(_GROUP)
        for m in range(_GROUP):
            point = group[_LATTICE + first + m] - centre
            squares[0, m] += (point + group[_START + first + m]) ** 2
            squares[1, m] += (point + group[_END + first + m]) ** 2
        group[_BALL + axis] = centre
    group[_BALL + 3] = math.sqrt(squares.max()) + _ROUNDING


@kernel
def _copy(
    source: np.ndarray,
    shape: tuple[int, ...],
    corner: np.ndarray,
    factor: float,
    start: int,
    brick: np.ndarray,
) -> None:
    """Copy a block's vectors, (3, particles), times a `factor`, to the columns from `start` on.

    One array is read at a time, since those of a block often compete for the same cache sets.
    """
    lengths = np.minimum(np.array(shape) - corner, _BRICK_SIDE)
    for axis in range(3):
        for i in range(lengths[0]):
            for j in range(lengths[1]):
                row = ((corner[0] + i) * shape[1] + corner[1] + j) * shape[2] + corner[2]
                group, m = _slot(i, j, 0)
                for k in range(_BRICK_SIDE):
                    value = source[axis, np.uint64(row + k)] if k < lengths[2] else _MISSING
                    column = np.uint64(start + axis * _GROUP + m + k % _GROUP_SIDE)
                    brick[np.uint64(group + k // _GROUP_SIDE), column] = factor * value


@kernel
def fill_brick(
    x0: np.ndarray,
    p0: np.ndarray,
    x1: np.ndarray,
    p1: np.ndarray,
    shape: tuple[int, ...],
    corner: np.ndarray,
    first: np.ndarray,
    cone: Interval,
    brick: np.ndarray,
) -> None:
    """Copy the particles from a `corner` of the block on, given at the interval's two times.

    `first` is that corner on the whole lattice, so that no rounding depends on the blocks. Points
    beyond the block are NaN, and never cross.
    """
    if (corner + _BRICK_SIDE > np.array(shape)).any():
        brick[:] = _MISSING
    for i, j, k in np.ndindex(_BRICK_SIDE, _BRICK_SIDE, _BRICK_SIDE):
        group, m = _slot(i, j, k)
        brick[group, _LATTICE + m] = first[0] + i
        brick[group, _LATTICE + _GROUP + m] = first[1] + j
        brick[group, _LATTICE + 2 * _GROUP + m] = first[2] + k
    _copy(x0, shape, corner, 1.0, _START, brick)
    _copy(x1, shape, corner, 1.0, _END, brick)
    _copy(p0, shape, corner, cone.early_slope, _EARLY, brick)
    _copy(p1, shape, corner, cone.late_slope, _LATE, brick)
    for group in range(len(brick)):
        _enclose(brick[group])


# The functions below take a group by its number, since a view of it would be reference-counted.
@inline
def _vector(brick: np.ndarray, group: int, first: int) -> tuple[float, ...]:
    return brick[group, first], brick[group, first + _GROUP], brick[group, first + 2 * _GROUP]


@inline
def _point(brick: np.ndarray, group: int, m: int, origin: tuple[float, ...]) -> tuple[float, ...]:
    """Return a particle's lattice point from the observer, in the precision of `origin`."""
    i, j, k = _vector(brick, group, _LATTICE + m)
    return origin[0] + i, origin[1] + j, origin[2] + k


@inline
def _start(brick: np.ndarray, group: int, m: int, origin: tuple[float, ...]) -> tuple[float, ...]:
    """Return a particle's position at the first time, likewise."""
    x, y, z = _point(brick, group, m, origin)
    dx, dy, dz = _vector(brick, group, _START + m)
    return x + dx, y + dy, z + dz


@inline
def _along_axis(brick: np.ndarray, group: int, column: int, s: float) -> float:
    """Return how far a particle has moved by s, which is small, so float32 loses little of it."""
    change = brick[group, _END + column] - brick[group, _START + column]
    early = brick[group, _EARLY + column]
    return hermite(np.float32(0), change, early, brick[group, _LATE + column], s)


@inline
def _position(
    brick: np.ndarray, group: int, m: int, origin: tuple[float, ...], s: float
) -> tuple[float, ...]:
    """Return a particle's position at s from the observer, in the precision of `origin`."""
    x, y, z = _start(brick, group, m, origin)
    x += _along_axis(brick, group, m, s)
    y += _along_axis(brick, group, m + _GROUP, s)
    z += _along_axis(brick, group, m + 2 * _GROUP, s)
    return x, y, z


@exact_kernel
def _mark(
    brick: np.ndarray,
    group: int,
    origin: tuple[float, ...],
    far: float,
    near: float,
    taken: np.ndarray,
) -> int:
    """Mark the particles of a group that cross between two squared radii, and count them."""
    count = 0
    for m in range(_GROUP):
        start = _vector(brick, group, _START + m)
        end = _vector(brick, group, _END + m)
        taken[m] = crosses(_point(brick, group, m, origin), start, end, far, near)
        count += taken[m]
    return count


@inline
def _ball(brick: np.ndarray, group: int, origin: tuple[float, ...]) -> tuple[float, ...]:
    """Return the centre of a group's ball from the observer, and its radius."""
    x = origin[0] + brick[group, _BALL]
    y = origin[1] + brick[group, _BALL + 1]
    z = origin[2] + brick[group, _BALL + 2]
    return x, y, z, brick[group, _BALL + 3]


@inline
def _is_within(x: float, y: float, z: float, radius: float, cone: Interval) -> bool:
    """Tell whether a ball about (x, y, z) is wholly between the cone's two radii."""
    distance = math.sqrt(x * x + y * y + z * z)
    return cone.near + radius < distance < cone.far - radius


@inline
def _time_crossings(
    brick: np.ndarray, group: int, origin: tuple[float, ...], timing: Timing, s: np.ndarray
) -> None:
    """Fill `s` with when the cone meets each particle of a group.

    Two iterations leave an error of (v/c)² of a particle's way between the two times.
    """
    rounded = np.float32(origin[0]), np.float32(origin[1]), np.float32(origin[2])
    for m in range(_GROUP):
        x, y, z = _start(brick, group, m, rounded)
        s[m] = covered(x, y, z, timing.far, timing.per_length)
    for m in range(_GROUP):
        s[m] = polynomial(timing.progress, s[m])
    for m in range(_GROUP):
        x, y, z = _position(brick, group, m, rounded, s[m])
        s[m] = covered(x, y, z, timing.far, timing.per_length)
    for m in range(_GROUP):
        s[m] = polynomial(timing.progress, s[m])


@inline
def _weighted(weights: tuple[float, ...], x: float, y: float, z: float) -> float:
    return weights[0] * x + weights[1] * y + weights[2] * z + weights[3]


@kernel
def place_brick(
    brick: np.ndarray,
    origins: np.ndarray,
    cone: Interval,
    timing: Timing,
    to_sky: tuple[tuple[float, ...], ...],
    out: np.ndarray,
    total: int,
) -> int:
    """Append a brick's crossings within the half angle to the first `total` columns of `out`.

    `origins`, (n, 3), has each replica's first lattice point, from the observer. `to_sky` gives
    each of x, y and z in Mpc/h as three weights of the box's axes and a constant. `out` has those
    three rows, and room for the whole brick in each replica. Returns the new total.
    """
    taken = np.empty(_GROUP, np.int32)
    s = np.empty(_GROUP, np.float32)
    placed = np.empty((3, _GROUP), np.float32)
    for replica in range(len(origins)):
        origin = origins[replica, 0], origins[replica, 1], origins[replica, 2]
        for group in range(len(brick)):
            x, y, z, radius = _ball(brick, group, origin)
            if is_outside(x, y, z, radius, cone):
                continue
            if _is_within(x, y, z, radius, cone):
                taken[:] = 1
                count = _GROUP
            else:
                count = _mark(brick, group, origin, cone.far**2, cone.near**2, taken)
            if not count:
                continue
            _time_crossings(brick, group, origin, timing, s)
            for m in range(_GROUP):
                x, y, z = _position(brick, group, m, origin, s[m])
                placed[0, m] = _weighted(to_sky[0], x, y, z)
                placed[1, m] = _weighted(to_sky[1], x, y, z)
                placed[2, m] = _weighted(to_sky[2], x, y, z)
            if cone.cosine > -1:
                count = 0
                for m in range(_GROUP):
                    x, y, z = _position(brick, group, m, origin, s[m])
                    taken[m] &= inside_cap(x, y, z, cone) >= 0
                    count += taken[m]
            if count == _GROUP:
                for row in range(3):
                    for m in range(_GROUP):
                        out[row, np.uint64(total + m)] = placed[row, m]
                total += _GROUP
            else:
                for m in range(_GROUP):
                    for row in range(3):
                        out[row, np.uint64(total)] = placed[row, m]
                    total += taken[m]
    return total
