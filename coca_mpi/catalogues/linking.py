"""Friends-of-friends groups among the points of one open block of space.

Space is cut into cubes whose diagonal is under the linking length. The points of one cube, a
clique, are all friends, and one pair of friends joins two cliques, so dense clumps cost little.
Eight cubes make a cell, which is wider than the linking length.
"""

import math

import numpy as np

from coca_mpi.kernels.jit import exact_kernel, inline

_BITS = 20  # of a cell's index along one axis
_X = 1 << 2 * _BITS  # the step in a cell's key along x
_Y = 1 << _BITS
_LATER_COLUMNS = (_Y, _X - _Y, _X, _X + _Y)  # neighbouring columns of cells along z, half of them
_FEW_PAIRS = 16


@exact_kernel
def _keys(points: np.ndarray, cube: int) -> np.ndarray:
    """Return each point's sort key: its cell, followed by three bits for its cube in that cell."""
    keys = np.empty(len(points), np.int64)
    for row in range(len(points)):
        cell = corner = 0
        for axis in range(3):
            index = int(np.int64(points[row, axis] // np.uint32(cube)))
            cell = (cell << _BITS) + (index >> 1) + 1
            corner = 2 * corner + (index & 1)
        keys[row] = 8 * cell + corner
    return keys


@exact_kernel
def _cliques(
    points: np.ndarray, keys: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points in `order`, the row at which each clique starts, and each clique's cell.

    The last two arrays end with a sentinel.
    """
    ordered = np.empty((len(order), 3), np.uint32)
    starts = np.empty(len(order) + 1, np.uint32)
    cells = np.empty(len(order) + 1, np.int64)
    count = 0
    last = -1
    for index, row in enumerate(order):
        for axis in range(3):
            ordered[index, axis] = points[row, axis]
        if keys[row] != last:
            last = keys[row]
            starts[count] = index
            cells[count] = last >> 3
            count += 1
    starts[count] = len(order)
    cells[count] = 1 << 62
    return ordered, starts[: count + 1], cells[: count + 1]


@inline
def _root(parents: np.ndarray, clique: int) -> int:
    """Return the first clique of a clique's group, and halve the path to it."""
    while parents[clique] != clique:
        parents[clique] = parents[parents[clique]]
        clique = np.int64(parents[clique])  # type: ignore[assignment]
    return clique


@inline
def _has_friend(points: np.ndarray, row: int, lo: int, hi: int, squared: int) -> bool:
    """Tell whether any of points[lo:hi] is within the `squared` length of points[row]."""
    x, y, z = np.int64(points[row, 0]), np.int64(points[row, 1]), np.int64(points[row, 2])
    found = False
    while lo < hi and not found:
        dx, dy, dz = points[lo, 0] - x, points[lo, 1] - y, points[lo, 2] - z
        found = dx * dx + dy * dy + dz * dz <= squared
        lo += 1
    return found


@exact_kernel
def _cliques_touch(
    points: np.ndarray, start: int, stop: int, lo: int, hi: int, squared: int
) -> bool:
    """Tell whether the cliques points[start:stop] and points[lo:hi] have a pair of friends.

    Points that are too far from the bounding box of the second clique are not tried.
    """
    x0 = x1 = np.int64(points[lo, 0])
    y0 = y1 = np.int64(points[lo, 1])
    z0 = z1 = np.int64(points[lo, 2])
    for row in range(lo + 1, hi):
        x, y, z = np.int64(points[row, 0]), np.int64(points[row, 1]), np.int64(points[row, 2])
        x0, y0, z0 = min(x0, x), min(y0, y), min(z0, z)
        x1, y1, z1 = max(x1, x), max(y1, y), max(z1, z)
    for row in range(start, stop):
        x, y, z = np.int64(points[row, 0]), np.int64(points[row, 1]), np.int64(points[row, 2])
        dx, dy, dz = x - min(max(x, x0), x1), y - min(max(y, y0), y1), z - min(max(z, z0), z1)
        if dx * dx + dy * dy + dz * dz <= squared and _has_friend(points, row, lo, hi, squared):
            return True
    return False


@exact_kernel
def _join(points: np.ndarray, starts: np.ndarray, cells: np.ndarray, squared: int) -> np.ndarray:
    """Return each clique's parent: an earlier clique of its group, or itself if it is the first."""
    parents = np.arange(len(cells) - 1, dtype=np.uint32)
    cursors = np.zeros(len(_LATER_COLUMNS), np.int64)
    for clique in range(len(parents)):
        start = np.int64(starts[clique])
        stop = np.int64(starts[clique + 1])
        root = _root(parents, clique)
        for column in range(-1, len(cursors)):  # -1 is the clique's own column
            other = clique + 1
            middle = cells[clique]
            if column >= 0:
                other = cursors[column]
                middle += _LATER_COLUMNS[column]
                while cells[other] < middle - 1:
                    other += 1
                cursors[column] = other
            while cells[other] <= middle + 1:
                other_root = _root(parents, other)
                if other_root != root:
                    lo, hi = np.int64(starts[other]), np.int64(starts[other + 1])
                    touch = False
                    if (stop - start) * (hi - lo) > _FEW_PAIRS:
                        touch = _cliques_touch(points, start, stop, lo, hi, squared)
                    else:
                        for row in range(start, stop):
                            touch |= _has_friend(points, row, lo, hi, squared)
                    if touch:
                        parents[max(root, other_root)] = min(root, other_root)
                        root = min(root, other_root)
                other += 1
    return parents


@exact_kernel
def _number(parents: np.ndarray, starts: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each point's group, and the number of groups. `parents` is overwritten."""
    groups = np.empty(len(order), np.uint32)
    count = 0
    for clique, parent in enumerate(parents):
        if parent == clique:
            parents[clique] = count
            count += 1
        else:
            parents[clique] = parents[parent]  # which is a group's number by now
        for index in range(starts[clique], starts[clique + 1]):
            groups[order[index]] = parents[clique]
    return groups, count


def link(points: np.ndarray, length: int) -> tuple[np.ndarray, int]:
    """Return the group of each of `points`, (n, 3) uint32, and the number of groups.

    Points at most `length` apart are friends. It must be under 2³⁰ / 1.5, and over 2⁻¹⁹ of the
    largest coordinate.
    """
    keys = _keys(points, math.isqrt(length**2 // 3))
    order = np.argsort(keys)
    ordered, starts, cells = _cliques(points, keys, order)
    del keys
    return _number(_join(ordered, starts, cells, length**2), starts, order)
