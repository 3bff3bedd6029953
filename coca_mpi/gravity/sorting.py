"""Sorts the points that a rank holds into columns along z, one cutoff wide, and by height."""

import math
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.vectors import WIDTH

GHOST = np.uint32(2**32 - 1)  # the row of a point that is only a source
_BINS_PER_CUTOFF = 2  # along z


class LocalParticles(NamedTuple):
    """Points in cells from the corner of a block of this `shape`, which is the region of space.

    They are those of its own particles that are at least `margin` inside it, and the `ghosts`.
    """

    x: np.ndarray  # (3, particles), from the lattice
    payload: np.ndarray  # (C, particles): further columns
    shape: tuple[int, ...]
    margin: np.float32
    ghosts: np.ndarray  # (n, 3 + C)


class Bins(NamedTuple):
    """They cover a region from the origin, and a margin of one `cutoff` around it."""

    cutoff: np.float32
    shape: tuple[int, ...]


class SortedPoints(NamedTuple):
    points: np.ndarray  # (3 + C, n + WIDTH), in order of bin
    rows: np.ndarray  # (n,) uint32: each one's place among the particles and then the guests
    starts: np.ndarray  # uint32, of each bin
    bins: Bins


@inline
def bin_of(bins: Bins, axis: int, position: np.float32) -> np.int32:
    per_cell = np.float32(_BINS_PER_CUTOFF if axis == 2 else 1) / bins.cutoff
    place = (position + bins.cutoff) * per_cell
    return np.int32(min(max(place, np.float32(0)), np.float32(bins.shape[axis] - 1)))


@inline
def _key(bins: Bins, x: np.float32, y: np.float32, z: np.float32) -> np.uint32:
    column = bin_of(bins, 0, x) * bins.shape[1] + bin_of(bins, 1, y)
    return np.uint32(column * bins.shape[2] + bin_of(bins, 2, z))


@inline
def inside(shape: tuple[int, ...], margin: np.float32, x: Any, y: Any, z: Any) -> bool:
    """With a margin of 0, the faces count."""
    room = min(np.float32(shape[0]) - x, np.float32(shape[1]) - y, np.float32(shape[2]) - z)
    return min(x, y, z, room) >= margin


@kernel
def _count(crowd: LocalParticles, bins: Bins, keys: np.ndarray, starts: np.ndarray) -> None:
    """Particles that have left get one more bin."""
    (_, across, length) = crowd.shape
    nowhere = np.uint32(len(starts) - 3)
    heights = np.arange(length).astype(np.float32)
    for row in range(crowd.x.shape[1] // max(length, 1)):
        first = row * length
        i = np.float32(row // across)
        j = np.float32(row % across)
        dx = crowd.x[0, first:]
        dy = crowd.x[1, first:]
        dz = crowd.x[2, first:]
        own = keys[first:]
        for k in range(length):
            x, y, z = i + dx[k], j + dy[k], heights[k] + dz[k]
            key = _key(bins, x, y, z)
            own[k] = key if inside(crowd.shape, crowd.margin, x, y, z) else nowhere
    for n, ghost in enumerate(crowd.ghosts):
        keys[crowd.x.shape[1] + n] = _key(bins, ghost[0], ghost[1], ghost[2])
    for key in keys:
        starts[np.uint64(key) + np.uint64(2)] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]


@kernel
def _fill(crowd: LocalParticles, keys: np.ndarray, out: SortedPoints) -> None:
    (_, across, length) = crowd.shape
    (points, rows, starts, _) = out
    x = crowd.x
    payload = crowd.payload
    nowhere = len(starts) - 3
    one = np.uint64(1)
    for row in range(crowd.x.shape[1] // max(length, 1)):
        i, j = np.float32(row // across), np.float32(row % across)
        for k in range(length):
            n = np.uint64(row * length + k)
            if keys[n] == nowhere:
                continue
            place = starts[keys[n] + one]
            starts[keys[n] + one] = place + one
            points[0, place] = i + x[0, n]
            points[1, place] = j + x[1, n]
            points[2, place] = np.float32(k) + x[2, n]
            rows[place] = n
            for column in range(len(payload)):
                points[3 + column, place] = payload[column, n]
    for ghost in range(len(crowd.ghosts)):
        n = np.uint64(x.shape[1] + ghost)
        values = crowd.ghosts[ghost]
        place = starts[keys[n] + one]
        starts[keys[n] + one] = place + one
        rows[place] = (
            n if inside(crowd.shape, np.float32(0), values[0], values[1], values[2]) else GHOST
        )
        for column in range(len(points)):
            points[column, place] = values[column]


def sort_points(crowd: LocalParticles, cutoff: float) -> SortedPoints:
    # NumPy's arrays get huge pages, which a kernel's own do not.
    shape = np.ceil(np.add(crowd.shape, 2 * cutoff) / cutoff * [1, 1, _BINS_PER_CUTOFF])
    bins = Bins(np.float32(cutoff), tuple(map(int, shape)))
    keys = np.empty(crowd.x.shape[1] + len(crowd.ghosts), np.uint32)
    starts = np.zeros(math.prod(bins.shape) + 3, np.uint32)
    _count(crowd, bins, keys, starts)
    count = int(starts[-2])
    points = np.empty((crowd.ghosts.shape[1], count + WIDTH), np.float32)
    points[:, count:] = 0
    _fill(crowd, keys, out := SortedPoints(points, np.empty(count, np.uint32), starts, bins))
    return out._replace(starts=starts[:-2])


def sort_ghosts(points: np.ndarray, shape: tuple[int, ...], cutoff: float) -> SortedPoints:
    """Of points, (n, 3), in and around a block that has no particles of its own."""
    nobody = np.empty((3, 0), np.float32)
    return sort_points(LocalParticles(nobody, nobody[:0], shape, np.float32(0), points), cutoff)
