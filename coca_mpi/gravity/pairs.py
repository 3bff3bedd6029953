"""The short-range force among points that one rank holds.

Points are sorted into columns along z, and by height in each column. A few neighbours in that order
then share one list of candidates: the points within the cutoff of the box around them.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from coca_mpi.gravity.pair_kernel import LANES, PACKING, TARGETS, attract, gather_near
from coca_mpi.gravity.split import PairLaw
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.threads import in_parts

_BINS_PER_CUTOFF = 4  # along z
_LIST = 1024  # candidates that stay in the first-level cache


class _Bins(NamedTuple):
    """They cover a region from the origin to `extent`, and a margin of one `cutoff` around it."""

    extent: tuple[np.float32, ...]
    cutoff: np.float32
    per_cell: tuple[np.float32, ...]
    shape: tuple[int, ...]


@inline
def _bin(bins: _Bins, axis: int, position: np.float32) -> int:
    return min(max(int((position + bins.cutoff) * bins.per_cell[axis]), 0), bins.shape[axis] - 1)


@inline
def _key(bins: _Bins, points: np.ndarray, row: int) -> np.uint64:
    column = _bin(bins, 0, points[row, 0]) * bins.shape[1] + _bin(bins, 1, points[row, 1])
    return np.uint64(column * bins.shape[2] + _bin(bins, 2, points[row, 2]))


@kernel
def _sort(points: np.ndarray, bins: _Bins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in order of bin, (3, n + LANES), the row of each, and where each bin starts."""
    count = len(points)
    starts = np.zeros(bins.shape[0] * bins.shape[1] * bins.shape[2] + 2, np.uint32)
    for row in range(count):
        starts[_key(bins, points, row) + np.uint64(2)] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]
    ordered, rows = np.empty((3, count + LANES), np.float32), np.empty(count, np.uint32)
    ordered[:, count:] = 0
    for row in range(count):
        key = _key(bins, points, row) + np.uint64(1)
        place = starts[key]
        starts[key], rows[place] = place + 1, row
        for axis in range(3):
            ordered[axis, place] = points[row, axis]
    return ordered, rows, starts


@inline
def _gap(bins: _Bins, axis: int, column: int, bounds: np.ndarray) -> np.float32:
    """The squared distance along one axis between a column and a box."""
    width = np.float32(1) / bins.per_cell[axis]
    edge = np.float32(column) * width - bins.cutoff
    return max(edge - bounds[3 + axis], bounds[axis] - edge - width, np.float32(0)) ** 2


@inline
def _flush(
    ordered: np.ndarray, first: int, found: np.ndarray, count: int, law: np.ndarray,
    part: np.ndarray, total: np.ndarray,
) -> None:  # fmt: skip
    """Add the pull of the candidates found so far to `total`."""
    for n in range(LANES // TARGETS):  # the last vector is filled up with points out of reach
        found[0, np.uint64(count + n)] = -1e3
        found[1, np.uint64(count + n)] = 0
        found[2, np.uint64(count + n)] = 0
    attract(ordered, first, found, count, law, part)
    for axis in range(3):
        for n in range(TARGETS):
            total[axis, n] += part[axis, n]


@kernel
def _sum_forces(
    ordered: np.ndarray, rows: np.ndarray, starts: np.ndarray, bins: _Bins, law: np.ndarray,
    first_column: int, end_column: int, out: np.ndarray,
) -> int:  # fmt: skip
    found, bounds = np.empty((3, _LIST + 2 * LANES), np.float32), np.empty(7, np.float32)
    part, total = np.empty((3, TARGETS), np.float32), np.empty((3, TARGETS), np.float32)
    cutoff, (_, across, depth), candidates = bins.cutoff, bins.shape, 0
    bounds[6] = cutoff * cutoff
    for column in range(first_column, end_column):
        end = np.int64(starts[(column + 1) * depth])
        for first in range(np.int64(starts[column * depth]), end, TARGETS):
            size, in_margin = min(TARGETS, end - first), False
            for axis in range(3):
                low = high = ordered[axis, np.uint64(first)]
                for n in range(1, TARGETS):
                    value = ordered[axis, np.uint64(first + min(n, size - 1))]
                    low, high = min(low, value), max(high, value)
                bounds[axis], bounds[3 + axis] = low, high
                in_margin |= (high < 0) | (low > bins.extent[axis])
            if in_margin:
                continue
            total[:] = 0
            count = 0
            for i in range(
                _bin(bins, 0, bounds[0] - cutoff), _bin(bins, 0, bounds[3] + cutoff) + 1
            ):
                room = bounds[6] - _gap(bins, 0, i, bounds)
                for j in range(
                    _bin(bins, 1, bounds[1] - cutoff), _bin(bins, 1, bounds[4] + cutoff) + 1
                ):
                    reach = np.sqrt(max(room - _gap(bins, 1, j, bounds), np.float32(0)))
                    base = (i * across + j) * depth
                    start = np.int64(starts[np.uint64(base + _bin(bins, 2, bounds[2] - reach))])
                    stop = np.int64(starts[np.uint64(base + _bin(bins, 2, bounds[5] + reach) + 1)])
                    while stop - start > _LIST - count:
                        middle = start + _LIST - count
                        count = gather_near(ordered, start, middle, bounds, PACKING, found, count)
                        _flush(ordered, first, found, count, law, part, total)
                        candidates += count * size
                        start, count = middle, 0
                    count = gather_near(ordered, start, stop, bounds, PACKING, found, count)
            _flush(ordered, first, found, count, law, part, total)
            candidates += count * size
            for n in range(size):
                for axis in range(3):
                    out[rows[np.uint64(first + n)], axis] = total[axis, n]
    return candidates


def pair_forces(points: np.ndarray, extent: tuple[int, ...], law: PairLaw, threads: int = 1) -> int:
    """Replace `points`, (n, 3) float32, by the sum of r / r³, less the mesh's share, on each.

    Only points between the origin and `extent` are sure to be replaced; those around them are
    sources. Returns the number of pairs that were tried, counted from both ends.
    """
    widths = law.cutoff / np.array([1, 1, _BINS_PER_CUTOFF])
    shape = tuple(math.ceil(n) for n in np.add(extent, 2 * law.cutoff) / widths)
    bins = _Bins(_floats(extent), np.float32(law.cutoff), _floats(1 / widths), shape)
    ordered, rows, starts = _sort(points, bins)

    def work(first: int, end: int) -> int:
        return _sum_forces(ordered, rows, starts, bins, law.packed, first, end, points)

    return sum(in_parts(threads, shape[0] * shape[1], work))


def _floats(values: Iterable[float]) -> tuple[np.float32, ...]:
    return tuple(map(np.float32, values))
