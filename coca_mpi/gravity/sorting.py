"""Sorts the points that a rank holds into columns along z, one cutoff wide, and by height."""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.heap import Arena
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.vectors import prefetch

GHOST = np.uint32(2**32 - 1)  # the row of a point that is only a source
_BINS_PER_CUTOFF = 2  # along z
_AHEAD = 32  # particles between a prefetch and its use
_CROWDED = 32  # points in a bin, from which their order is worth improving
_MOST_SPLITS = 8  # of such a bin along x and along y
_HEIGHTS = 4  # its parts along z


class LocalParticles(NamedTuple):
    """The points in and around a rank's block of space, in lattice cells from its corner.

    They are the rank's own particles that are at least `margin` inside the block, and the `ghosts`.
    """

    x: np.ndarray  # (3, particles): displacements from the lattice
    payload: np.ndarray  # (C, particles): further columns
    shape: tuple[int, ...]  # of the block
    margin: np.float32
    ghosts: np.ndarray  # (n, 3 + C)


class Bins(NamedTuple):
    """The bins that cover a block from the origin, with a margin of one `cutoff` around it."""

    cutoff: np.float32
    shape: tuple[int, ...]


class SortedPoints(NamedTuple):
    """The points of `LocalParticles`, in the order of their bins."""

    points: np.ndarray  # (3 + C, n), in order of bin
    rows: np.ndarray  # (n,) uint32: each one's index among the particles and then the ghosts
    starts: np.ndarray  # uint32: the first point of each bin, and then n
    bins: Bins


@inline
def bin_of(bins: Bins, axis: int, position: np.float32) -> np.int32:
    per_cell = np.float32(_BINS_PER_CUTOFF if axis == 2 else 1) / bins.cutoff
    index = (position + bins.cutoff) * per_cell
    return np.int32(min(max(index, np.float32(0)), np.float32(bins.shape[axis] - 1)))


@inline
def _key(bins: Bins, x: np.float32, y: np.float32, z: np.float32) -> np.uint32:
    column = bin_of(bins, 0, x) * bins.shape[1] + bin_of(bins, 1, y)
    return np.uint32(column * bins.shape[2] + bin_of(bins, 2, z))


@inline
def inside(
    shape: tuple[int, ...], margin: np.float32, x: np.float32, y: np.float32, z: np.float32
) -> bool:
    """Tell whether a point is at least `margin` inside a block. With 0, the faces count."""
    to_far_faces = min(np.float32(shape[0]) - x, np.float32(shape[1]) - y, np.float32(shape[2]) - z)
    return bool(min(x, y, z, to_far_faces) >= margin)


@kernel
def _count(local: LocalParticles, bins: Bins, keys: np.ndarray, starts: np.ndarray) -> None:
    """Write each point's bin into `keys`, and the start of bin b into starts[b + 1].

    Particles outside the block go into one extra bin.
    """
    _, across, length = local.shape
    outside_bin = np.uint32(len(starts) - 3)
    heights = np.arange(length).astype(np.float32)
    for row in range(local.x.shape[1] // max(length, 1)):
        first = row * length
        i = np.float32(row // across)
        j = np.float32(row % across)
        dx = local.x[0, first:]
        dy = local.x[1, first:]
        dz = local.x[2, first:]
        own = keys[first:]
        for k in range(length):
            x, y, z = i + dx[k], j + dy[k], heights[k] + dz[k]
            key = _key(bins, x, y, z)
            own[k] = key if inside(local.shape, local.margin, x, y, z) else outside_bin
    for n, ghost in enumerate(local.ghosts):
        keys[local.x.shape[1] + n] = _key(bins, ghost[0], ghost[1], ghost[2])
    for key in keys:
        starts[np.uint64(key) + np.uint64(2)] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]


@kernel
def _fill(local: LocalParticles, keys: np.ndarray, out: SortedPoints) -> None:
    """Copy the points into their bins. That advances starts[b + 1] to the end of bin b.

    The `keys` first become the points' new indices, so that those can be prefetched.
    """
    _, across, length = local.shape
    points, rows, starts, _ = out
    x = local.x
    payload = local.payload
    one = np.uint64(1)
    for point, key in enumerate(keys):
        keys[point] = starts[key + one]
        starts[key + one] += 1
    count = len(rows)
    for row in range(local.x.shape[1] // max(length, 1)):
        i, j = np.float32(row // across), np.float32(row % across)
        for k in range(length):
            n = np.uint64(row * length + k)
            upcoming = keys[min(n + np.uint64(_AHEAD), np.uint64(len(keys) - 1))]
            prefetch(rows, upcoming)
            for axis in range(3):
                prefetch(points, axis * count + upcoming)
            slot = keys[n]
            if slot >= count:  # in the extra bin
                continue
            points[0, slot] = i + x[0, n]
            points[1, slot] = j + x[1, n]
            points[2, slot] = np.float32(k) + x[2, n]
            rows[slot] = n
            for column in range(len(payload)):
                points[3 + column, slot] = payload[column, n]
    for ghost in range(len(local.ghosts)):
        n = np.uint64(x.shape[1] + ghost)
        values = local.ghosts[ghost]
        slot = keys[n]
        rows[slot] = (
            n if inside(local.shape, np.float32(0), values[0], values[1], values[2]) else GHOST
        )
        for column in range(len(points)):
            points[column, slot] = values[column]


@inline
def _part(position: np.float32, parts: int) -> np.int32:
    """Return the part of its bin in which a `position` lies, given in units of the bin."""
    return np.int32(min((position - np.floor(position)) * np.float32(parts), np.float32(parts - 1)))


@inline
def _path_keys(sorted_points: SortedPoints, index: int, splits: np.int32, keys: np.ndarray) -> None:
    """Number the points of a bin along a path that climbs and descends `splits`² narrow columns."""
    points, _, starts, bins = sorted_points
    begin = np.int64(starts[index])
    x = points[0, begin:]
    y = points[1, begin:]
    z = points[2, begin:]
    per_cutoff = np.float32(1) / bins.cutoff
    for n in range(len(keys)):
        i = _part(x[n] * per_cutoff, splits)
        j = _part(y[n] * per_cutoff, splits)
        k = _part(z[n] * per_cutoff * np.float32(_BINS_PER_CUTOFF), _HEIGHTS)
        column = np.int32(i * splits + (splits - 1 - j if i & 1 else j))
        if index & 1:  # so that the path starts near where it left the bin below
            column = np.int32(splits * splits - 1 - column)
        keys[n] = column * _HEIGHTS + (_HEIGHTS - 1 - k if column & 1 else k)


@inline
def _keys_to_ranks(keys: np.ndarray, cursors: np.ndarray) -> None:
    """Replace each key by its index in a stable sort. `cursors` is scratch, with a spare entry."""
    cursors[:] = 0
    for key in keys:
        cursors[key + np.uint64(1)] += 1
    for index in range(1, len(cursors)):
        cursors[index] += cursors[index - 1]
    for n, key in enumerate(keys):
        keys[n] = cursors[key]
        cursors[key] += 1


@kernel
def _order_crowded_bins(sorted_points: SortedPoints, scratch: np.ndarray) -> None:
    """Order the points in each crowded bin so that those in a row have a small box.

    `scratch` is uint32, and as long as the points.
    """
    points, rows, starts, _ = sorted_points
    words = points.view(np.uint32)
    cursors = np.empty(_MOST_SPLITS**2 * _HEIGHTS + 1, np.uint32)
    copy = np.empty(0, np.uint32)
    for index in range(len(starts) - 1):
        begin = np.int64(starts[index])
        count = np.int64(starts[index + 1]) - begin
        if count < _CROWDED:
            continue
        splits = np.int32(min(round(np.cbrt(count / 2)), _MOST_SPLITS))
        ranks = scratch[:count]
        _path_keys(sorted_points, index, splits, ranks)
        _keys_to_ranks(ranks, cursors[: splits * splits * _HEIGHTS + 1])
        if len(copy) < count:
            copy = np.empty(2 * count, np.uint32)
        for row in range(len(words) + 1):
            values = words[row, begin:] if row < len(words) else rows[begin:]
            for n in range(count):
                copy[ranks[n]] = values[n]
            for n in range(count):
                values[n] = copy[n]


def sort_points(local: LocalParticles, cutoff: float, arena: Arena | None = None) -> SortedPoints:
    """Sort by counting, into NumPy's arrays: they get huge pages, which a kernel's own do not."""
    arena = arena or Arena()
    shape = np.ceil(np.add(local.shape, 2 * cutoff) / cutoff * [1, 1, _BINS_PER_CUTOFF])
    bins = Bins(np.float32(cutoff), tuple(map(int, shape)))
    keys = arena.empty((local.x.shape[1] + len(local.ghosts),), np.uint32)
    starts = arena.empty((math.prod(bins.shape) + 3,), np.uint32)
    starts.fill(0)
    _count(local, bins, keys, starts)
    count = int(starts[-2])
    points = arena.empty((local.ghosts.shape[1], count), np.float32)
    out = SortedPoints(points, arena.empty((count,), np.uint32), starts, bins)
    _fill(local, keys, out)
    out = out._replace(starts=starts[:-2])
    _order_crowded_bins(out, keys)
    return out


def sort_ghosts(points: np.ndarray, shape: tuple[int, ...], cutoff: float) -> SortedPoints:
    """Sort points, (n, 3), in and around a block that has no particles of its own."""
    empty = np.empty((3, 0), np.float32)
    return sort_points(LocalParticles(empty, empty[:0], shape, np.float32(0), points), cutoff)
