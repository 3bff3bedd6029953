"""The short-range force among `SortedPoints`.

A column and the eight around it are merged by height, so that all the neighbours of a point lie in
one run of memory. A few points in a row, a group, then share one list of candidates from that run:
the points within the cutoff of the box around them.
"""

import numpy as np

from coca_mpi.gravity.interactions import Interaction, pack_two
from coca_mpi.gravity.pair_kernel import FAR, SOURCES, TARGETS, append, attract, gather_near, widths
from coca_mpi.gravity.sorting import GHOST, SortedPoints, bin_of
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.vectors import WIDTH

_LIST_LENGTH = 512  # candidates that stay in the first-level cache
SAMPLING = 64  # points, of which one group stands for all when their cost is estimated


@inline
def _start(starts: np.ndarray, index: int) -> np.int64:
    """Return a bin's start as a signed integer, since numba makes a float of mixed ones."""
    return np.int64(starts[np.uint64(index)])


@kernel
def _merge(
    sorted_points: SortedPoints,
    column: int,
    strip: np.ndarray,
    levels: np.ndarray,
    interaction: Interaction,
) -> np.ndarray:
    """Copy the columns around this one into `strip`, or into a longer one, in order of height.

    `levels` gets the index in the strip at which each height's bin starts.
    """
    length, across, depth = sorted_points.bins.shape
    starts = sorted_points.starts
    around = np.empty(9, np.int64)
    near = 0
    capacity = np.int64(2 * WIDTH)
    for i in range(max(column // across - 1, 0), min(column // across + 2, length)):
        for j in range(max(column % across - 1, 0), min(column % across + 2, across)):
            base = (i * across + j) * depth
            around[near] = base
            near += 1
            capacity += _start(starts, base + depth) - _start(starts, base)
    if strip.shape[1] < capacity:
        strip = np.zeros((len(strip), capacity + capacity // 4), np.float32)
    count = 0
    for level in range(depth):
        levels[level] = count
        for n in range(near):
            start = _start(starts, around[n] + level)
            stop = _start(starts, around[n] + level + 1)
            count = append(interaction, sorted_points.points, start, stop, strip, count)
    levels[depth] = count
    strip[0, count : count + WIDTH] = FAR
    return strip


@inline
def _group_boxes(
    sorted_points: SortedPoints, groups: range, end: int, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of each group's box, (groups, 6), and its run of the strip.

    A group that is all ghosts gets an empty run.
    """
    points, rows, _, bins = sorted_points
    count = len(groups)
    boxes = np.empty((count, 6), np.float32)
    runs = np.zeros((count + 1, 2), np.int64)
    for group, first in enumerate(groups):
        least = GHOST
        for n in range(TARGETS):
            least = min(least, rows[np.uint64(min(first + n, end - 1))])
        for axis in range(3):
            low = high = points[axis, np.uint64(first)]
            for n in range(1, TARGETS):
                value = points[axis, np.uint64(min(first + n, end - 1))]
                low = min(low, value)
                high = max(high, value)
            boxes[group, axis] = low
            boxes[group, 3 + axis] = high
        if least != GHOST:
            runs[group, 0] = levels[np.uint64(bin_of(bins, 2, low - bins.cutoff))]
            runs[group, 1] = levels[np.uint64(bin_of(bins, 2, high + bins.cutoff) + 1)]
    return boxes, runs


@inline
def _store_sums(
    totals: np.ndarray, sums: int, rows: np.ndarray, start: int, end: int, out: np.ndarray
) -> None:
    """Write the groups' totals, (groups, sums × TARGETS), into their points' rows of `out`."""
    for group in range(len(totals)):
        first = start + group * TARGETS
        for n in range(min(TARGETS, end - first)):
            row = rows[np.uint64(first + n)]
            if row != GHOST:
                for column in range(min(sums, 4)):
                    out[row, column] = totals[group, column * TARGETS + n]
                if sums == 5:
                    out[row, 3] = pack_two(
                        totals[group, 3 * TARGETS + n], totals[group, 4 * TARGETS + n]
                    )


@kernel
def _sum_column(
    sorted_points: SortedPoints,
    groups: range,
    end: int,
    strip: np.ndarray,
    levels: np.ndarray,
    found: np.ndarray,
    interaction: Interaction,
    out: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Sum the pairs of some groups in one column, and return the number of their candidates.

    Lists are gathered for many groups before any is summed. Each loop's length is then known
    early, which spares most of the cost of mispredicted branches.
    """
    points, rows, _, bins = sorted_points
    law = interaction.law
    sums = widths(interaction)[1]
    boxes, runs = _group_boxes(sorted_points, groups, end, levels)
    reach = bins.cutoff * bins.cutoff
    totals = np.zeros((len(groups), sums * TARGETS), np.float32)
    lists = np.empty((_LIST_LENGTH // SOURCES, 3), np.int64)  # a group, and its run of `found`
    group = 0
    start = runs[0, 0]
    candidates = 0
    while group < len(boxes):
        used = count = 0
        while group < len(boxes) and used < _LIST_LENGTH:
            stop = min(start + _LIST_LENGTH, runs[np.uint64(group), 1])
            last = gather_near(
                interaction, strip, start, stop, boxes, 6 * group, reach, found, used
            )
            lists[count, 0] = group
            lists[count, 1] = used
            lists[count, 2] = last
            candidates += (last - used) * min(TARGETS, end - groups.start - group * groups.step)
            group += stop == runs[np.uint64(group), 1]  # without a branch, which would mispredict
            count += 1
            used = last + SOURCES
            start = stop if group == lists[count - 1, 0] else runs[np.uint64(group), 0]
        for n in range(count):
            number = lists[n, 0]
            lo = lists[n, 1]
            hi = lists[n, 2]
            first = groups.start + number * groups.step
            if len(samples):
                samples[first // SAMPLING] += hi - lo
            else:
                attract(
                    interaction, points, first, found, lo, hi, law, totals, number * sums * TARGETS
                )
    if len(samples) == 0:
        _store_sums(totals, sums, rows, groups.start, end, out)
    return candidates


@kernel
def _walk_columns(
    sorted_points: SortedPoints,
    interaction: Interaction,
    lo: int,
    hi: int,
    out: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Do the work of `sum_pairs`, or if `samples` is not empty, that of `sampled_candidates`.

    One kernel serves both, so that it is compiled once.
    """
    starts = sorted_points.starts
    length, across, depth = sorted_points.bins.shape
    candidates = 0
    columns = widths(interaction)[0]
    step = SAMPLING if len(samples) else TARGETS
    strip = np.empty((columns, 0), np.float32)
    levels = np.empty(depth + 1, np.int64)
    found = np.zeros((columns, 2 * _LIST_LENGTH + 3 * WIDTH), np.float32)
    for column in range(length * across):
        begin = _start(starts, column * depth)
        end = _start(starts, (column + 1) * depth)
        origin = 0 if len(samples) else begin
        first = origin - (origin - max(begin, lo)) // step * step
        if first < min(end, hi) and sorted_points.rows[begin:end].min() != GHOST:
            strip = _merge(sorted_points, column, strip, levels, interaction)
            groups = range(first, min(end, hi), step)
            candidates += _sum_column(
                sorted_points, groups, end, strip, levels, found, interaction, out, samples
            )
    return candidates


def sum_pairs(
    sorted_points: SortedPoints, interaction: Interaction, lo: int, hi: int, out: np.ndarray
) -> int:
    """Write the sums of the groups that start from point `lo` to `hi` into their rows of `out`.

    Returns the number of pairs that were tried, counted from both ends.
    """
    return _walk_columns(sorted_points, interaction, lo, hi, out, np.empty(0, np.int64))


def sampled_candidates(sorted_points: SortedPoints, interaction: Interaction) -> np.ndarray:
    """Count the candidates of every `SAMPLING`th point, without summing any pairs."""
    count = len(sorted_points.rows)
    samples = np.zeros(count // SAMPLING + 1, np.int64)
    _walk_columns(sorted_points, interaction, 0, count, np.empty((0, 4), np.float32), samples)
    return samples
