"""The short-range force among `SortedPoints`.

A column and the eight around it are merged by height, so that all the neighbours of a point lie in
one run of memory. A few points in a row, a group, then share one list of candidates from that run:
the points within the cutoff of the box around them.
"""

from typing import Any

import numpy as np

from coca_mpi.gravity.interactions import Interaction, halves
from coca_mpi.gravity.pair_kernel import FAR, SOURCES, TARGETS, append, attract, gather_near, widths
from coca_mpi.gravity.sorting import GHOST, SortedPoints, bin_of
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.vectors import WIDTH

_LIST = 512  # candidates that stay in the first-level cache
SAMPLING = 64  # points, of which one group stands for all when their cost is estimated


@inline
def _start(starts: np.ndarray, index: int) -> Any:
    """Signed, since numba makes a float of signed and unsigned integers together."""
    return np.int64(starts[np.uint64(index)])


@kernel
def _merge(
    given: SortedPoints,
    column: int,
    strip: np.ndarray,
    levels: np.ndarray,
    interaction: Interaction,
) -> np.ndarray:
    """Copy the columns around this one into `strip`, or into a longer one, in order of height.

    `levels` gets the place at which each height's bin starts."""
    (length, across, depth) = given.bins.shape
    starts = given.starts
    around = np.empty(9, np.int64)
    near = 0
    room = 2 * WIDTH
    for i in range(max(column // across - 1, 0), min(column // across + 2, length)):
        for j in range(max(column % across - 1, 0), min(column % across + 2, across)):
            around[near] = base = (i * across + j) * depth
            near = near + 1
            room = room + _start(starts, base + depth) - _start(starts, base)
    if strip.shape[1] < room:
        strip = np.zeros((len(strip), room + room // 4), np.float32)
    count = 0
    for level in range(depth):
        levels[level] = count
        for n in range(near):
            start = _start(starts, around[n] + level)
            stop = _start(starts, around[n] + level + 1)
            count = append(given.points, start, stop, strip, count, interaction)
    levels[depth] = count
    strip[0, count : count + WIDTH] = FAR
    return strip


@inline
def _frame(
    given: SortedPoints, groups: range, end: int, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each group's box, and its run of the strip, unless it is all ghosts."""
    (points, rows, _, bins) = given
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


@kernel
def _sum_column(
    given: SortedPoints,
    groups: range,
    end: int,
    strip: np.ndarray,
    levels: np.ndarray,
    found: np.ndarray,
    interaction: Interaction,
    out: np.ndarray,
    samples: np.ndarray,
) -> int:
    """Lists are gathered for many groups before any is summed. Each loop's length is then known
    early, which spares most of the cost of guessing it wrongly."""
    (points, rows, _, bins) = given
    law = interaction.law
    sums = widths(interaction)[1]
    (boxes, runs) = _frame(given, groups, end, levels)
    reach = bins.cutoff * bins.cutoff
    totals = np.zeros((len(groups), sums * TARGETS), np.float32)
    lists = np.empty((_LIST // SOURCES, 3), np.int64)
    group = 0
    start = runs[0, 0]
    candidates = 0
    while group < len(boxes):
        used = count = 0
        while group < len(boxes) and used < _LIST:
            stop = min(start + _LIST, runs[np.uint64(group), 1])
            last = gather_near(
                strip, start, stop, boxes, 6 * group, reach, found, used, interaction
            )
            lists[count, 0] = group
            lists[count, 1] = used
            lists[count, 2] = last
            candidates += (last - used) * min(TARGETS, end - groups.start - group * groups.step)
            group += stop == runs[np.uint64(group), 1]
            count = count + 1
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
                    points, first, found, lo, hi, law, totals, number * sums * TARGETS, interaction
                )
    for group in range(len(totals) * (len(samples) == 0)):
        first = groups.start + group * TARGETS
        for n in range(min(TARGETS, end - first)):
            home = rows[np.uint64(first + n)]
            if home != GHOST:
                for row in range(min(sums, 4)):
                    out[home, row] = totals[group, row * TARGETS + n]
                if sums == 5:
                    out[home, 3] = halves(
                        totals[group, 3 * TARGETS + n], totals[group, 4 * TARGETS + n]
                    )
    return candidates


@kernel
def sum_pairs(
    given: SortedPoints,
    interaction: Interaction,
    lo: int,
    hi: int,
    out: np.ndarray,
    samples: np.ndarray,
) -> int:
    """For the groups that start from point `lo` to `hi`, write their sums into their rows of `out`.
    Returns the pairs that were tried, counted from both ends.

    If there is room for `samples`, it only writes there the candidates of every `SAMPLING`th point.
    """
    starts = given.starts
    (length, across, depth) = given.bins.shape
    candidates = 0
    columns = widths(interaction)[0]
    step = SAMPLING if len(samples) else TARGETS
    strip = np.empty((columns, 0), np.float32)
    levels = np.empty(depth + 1, np.int64)
    found = np.zeros((columns, 2 * _LIST + 3 * WIDTH), np.float32)
    for column in range(length * across):
        begin = _start(starts, column * depth)
        end = _start(starts, (column + 1) * depth)
        origin = 0 if len(samples) else begin
        first = origin - (origin - max(begin, lo)) // step * step
        if first < min(end, hi) and given.rows[begin:end].min() != GHOST:
            strip = _merge(given, column, strip, levels, interaction)
            groups = range(first, min(end, hi), step)
            candidates += _sum_column(
                given, groups, end, strip, levels, found, interaction, out, samples
            )
    return candidates
