"""The short-range force among points that one rank holds.

Points are sorted into columns along z, one cutoff wide, and by height in each column. A column and
the eight around it are merged by height, so that all the neighbours of a point lie in one run of
memory. A few points in a row then share one list of candidates from that run: the points within the
cutoff of the box around them.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.gravity.interactions import FORMS, Interaction
from coca_mpi.gravity.pair_kernel import (
    LANES,
    PACKING,
    SCAN,
    SOURCES,
    TARGETS,
    append,
    attract,
    gather_near,
    widths,
)
from coca_mpi.gravity.split import PairLaw
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.threads import in_parts

_BINS_PER_CUTOFF = 2  # along z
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
def _fill_bins(
    points: np.ndarray, bins: _Bins, ordered: np.ndarray, rows: np.ndarray, starts: np.ndarray,
    interaction: Interaction,
) -> None:  # fmt: skip
    count = len(points)
    for row in range(count):
        starts[_key(bins, points, row) + np.uint64(2)] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]
    for row in range(count):
        key = _key(bins, points, row) + np.uint64(1)
        place = starts[key]
        starts[key], rows[place] = place + 1, row
        for column in range(widths(interaction)[0]):
            ordered[column, place] = points[row, column]


def _sort(
    points: np.ndarray, bins: _Bins, interaction: Interaction
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in order of bin, (columns, n + LANES), their rows, and where each bin starts."""
    # NumPy's arrays get huge pages, which a kernel's own do not.
    count, columns = points.shape
    ordered, rows = np.empty((columns, count + LANES), np.float32), np.empty(count, np.uint32)
    starts = np.full(math.prod(bins.shape) + 2, 0, np.uint32)
    ordered[:, count:] = 0
    _fill_bins(points, bins, ordered, rows, starts, interaction)
    return ordered, rows, starts


@inline
def _start(starts: np.ndarray, index: int) -> Any:
    """Signed, since numba makes a float of signed and unsigned integers together."""
    return np.int64(starts[np.uint64(index)])


@inline
def _merge(
    ordered: np.ndarray, starts: np.ndarray, columns: np.ndarray, strip: np.ndarray,
    levels: np.ndarray, interaction: Interaction,
) -> None:  # fmt: skip
    """Copy the `columns`, given by their first bins, into `strip` in order of height.
    `levels` gets the place at which each height's bin starts."""
    count = 0
    for level in range(len(levels) - 1):
        levels[level] = count
        for column in columns:
            start, stop = _start(starts, column + level), _start(starts, column + level + 1)
            count = append(ordered, start, stop, strip, count, interaction)
    levels[-1] = count


@inline
def _bound(ordered: np.ndarray, first: int, size: int, bins: _Bins, bounds: np.ndarray) -> bool:
    """Write the corners of the box around some points. False if it lies in the margin."""
    wanted = True
    for axis in range(3):
        line = ordered[axis]
        low = high = line[np.uint64(first)]
        for n in range(1, TARGETS):
            value = line[np.uint64(first + min(n, size - 1))]
            low, high = min(low, value), max(high, value)
        bounds[axis], bounds[3 + axis] = low, high
        wanted &= (high >= 0) & (low <= bins.extent[axis])
    return wanted


@kernel
def _sum_forces(
    ordered: np.ndarray, rows: np.ndarray, starts: np.ndarray, bins: _Bins,
    interaction: Interaction, first_column: int, end_column: int, out: np.ndarray,
) -> int:  # fmt: skip
    cutoff, (length, across, depth), candidates = bins.cutoff, bins.shape, 0
    columns, sums = widths(interaction)
    found, bounds = np.zeros((columns, _LIST + 2 * LANES), np.float32), np.empty(7, np.float32)
    part, total = np.empty((sums, TARGETS), np.float32), np.empty((sums, TARGETS), np.float32)
    strip, levels = np.empty((columns, 0), np.float32), np.empty(depth + 1, np.int64)
    around = np.empty(9, np.int64)
    bounds[6] = cutoff * cutoff
    for column in range(first_column, end_column):
        begin, end = _start(starts, column * depth), _start(starts, (column + 1) * depth)
        if begin == end:
            continue
        x, y = divmod(column, across)
        near = room = 0
        for i in range(max(x - 1, 0), min(x + 2, length)):
            for j in range(max(y - 1, 0), min(y + 2, across)):
                around[near] = base = (i * across + j) * depth
                near, room = near + 1, room + _start(starts, base + depth) - _start(starts, base)
        if strip.shape[1] < room + SCAN:
            strip = np.zeros((columns, room + room // 4 + SCAN), np.float32)
        _merge(ordered, starts, around[:near], strip, levels, interaction)
        for first in range(begin, end, TARGETS):
            size = min(TARGETS, end - first)
            if not _bound(ordered, first, size, bins, bounds):
                continue
            total[:] = 0
            stop = levels[np.uint64(_bin(bins, 2, bounds[5] + cutoff) + 1)]
            for start in range(levels[np.uint64(_bin(bins, 2, bounds[2] - cutoff))], stop, _LIST):
                count = gather_near(
                    strip, start, min(start + _LIST, stop), bounds, PACKING, found, 0, interaction
                )
                for n in range(SOURCES):  # the last vector is filled up with points out of reach
                    place = np.uint64(count + n)
                    found[0, place], found[1, place], found[2, place] = -1e3, 0, 0
                attract(ordered, first, found, count, interaction.law, part, interaction)
                for row in range(sums):
                    for n in range(TARGETS):
                        total[row, n] += part[row, n]
                candidates += count * size
            for n in range(size):
                for row in range(sums):
                    out[rows[np.uint64(first + n)], row] = total[row, n]
    return candidates


def pair_sums(
    points: np.ndarray, extent: tuple[int, ...], law: PairLaw, kind: type[Interaction],
    threads: int = 1,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """From `points`, (n, columns) float32, to (n, sums), which may take their place; and the
    number of pairs that were tried, counted from both ends.

    Only points between the origin and `extent` are sure of their sums; the others are sources.
    """
    interaction, shape = kind(law.packed), (len(points), FORMS[kind].sums)
    out = points if points.shape == shape else np.zeros(shape, np.float32)
    sizes = law.cutoff / np.array([1, 1, _BINS_PER_CUTOFF])
    shape = tuple(math.ceil(n) for n in np.add(extent, 2 * law.cutoff) / sizes)
    bins = _Bins(_floats(extent), np.float32(law.cutoff), _floats(1 / sizes), shape)
    ordered, rows, starts = _sort(points, bins, interaction)

    def work(first: int, end: int) -> int:
        return _sum_forces(ordered, rows, starts, bins, interaction, first, end, out)

    return out, sum(in_parts(threads, shape[0] * shape[1], work))


def _floats(values: Iterable[float]) -> tuple[np.float32, ...]:
    return tuple(map(np.float32, values))
