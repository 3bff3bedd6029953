"""Boxes of grid points, and their division among ranks."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Region(NamedTuple):
    """Grid points lo <= index < hi on three axes. It may reach past a periodic grid's edges."""

    lo: tuple[int, ...]
    hi: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(b - a for a, b in zip(self.lo, self.hi, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def grown(self, width: int) -> "Region":
        """Return the region with `width` more points on every side."""
        return Region(tuple(a - width for a in self.lo), tuple(b + width for b in self.hi))

    def overlap(self, other: "Region") -> "Region":
        """Return the points in both regions, without periodic images."""
        lo = tuple(map(max, self.lo, other.lo))
        hi = map(min, self.hi, other.hi)
        return Region(lo, tuple(map(max, lo, hi)))  # no length is negative

    def within(self, outer: "Region") -> tuple[slice, ...]:
        """Return the slices that select these points from an array that holds `outer`."""
        return tuple(
            slice(a - origin, b - origin)
            for a, b, origin in zip(self.lo, self.hi, outer.lo, strict=True)
        )


EMPTY = Region((0, 0, 0), (0, 0, 0))


def cube(side: int) -> Region:
    return Region((0, 0, 0), (side, side, side))


class Layout:
    """A region for each rank. `bounds`, (ranks, 2, 3), has their corners `lo` and `hi`.

    A rank looks up its partners in that array, and never loops over all regions.
    """

    def __init__(self, bounds: np.ndarray | Iterable[Region]) -> None:
        self.bounds = np.array(bounds, np.int64)
        self._bytes = self.bounds.tobytes()

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, rank: int) -> Region:
        lo, hi = self.bounds[rank].tolist()
        return Region(tuple(lo), tuple(hi))

    def __iter__(self) -> Iterator[Region]:
        return (self[rank] for rank in range(len(self)))

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._bytes == other._bytes

    @property
    def shapes(self) -> np.ndarray:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def sizes(self) -> np.ndarray:
        return self.shapes.prod(axis=1)

    def grown(self, below: int, above: int) -> "Layout":
        """Extend each region by `below` and `above` points on every axis, unless it is empty."""
        bounds = self.bounds.copy()
        bounds[self.sizes > 0] += [[-below], [above]]
        return Layout(bounds)

    def overlapping(self, region: Region, side: int) -> list[int]:
        """List the ranks whose regions overlap `region`, on a grid of period `side`."""
        if not region.size:
            return []
        shapes = self.shapes
        ahead = (self.bounds[:, 0] - region.lo) % side
        meets = ((ahead < region.shape) | (ahead + shapes > side)) & (shapes > 0)
        return np.flatnonzero(meets.all(axis=1)).tolist()


def split(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut range(length) into runs whose widths differ by at most one, the wider first."""
    width, extra = divmod(length, parts)
    edges = [part * width + min(part, extra) for part in range(parts + 1)]
    return list(itertools.pairwise(edges))


class Share(NamedTuple):
    """One rank of so many, among which rows are `split`."""

    rank: int
    ranks: int

    def of(self, length: int) -> tuple[int, int]:
        """Return where this rank's rows start and stop, among `length` rows."""
        return split(length, self.ranks)[self.rank]


@lru_cache(maxsize=64)
def cut(side: int, grid: tuple[int, ...]) -> Layout:
    """Cut a cube of `side`³ points into grid[0] × grid[1] × grid[2] regions, in C order."""
    indices = np.indices(grid).reshape(3, -1)
    runs = [np.array(split(side, parts))[index] for parts, index in zip(grid, indices, strict=True)]
    return Layout(np.stack(runs, axis=2))


def slabs(side: int, ranks: int) -> Layout:
    """Give each rank a run of a cube's planes. Ranks beyond `side` get none."""
    return cut(side, (ranks, 1, 1))


@lru_cache(maxsize=64)
def rank_grid(side: int, ranks: int) -> tuple[int, int, int]:
    """Choose the grid of ranks whose largest block, with a typical padding, is smallest."""

    def padded_volume(grid: tuple[int, int, int]) -> int:
        # An axis that is not cut wraps around, and needs no padding.
        return math.prod(side if parts == 1 else math.ceil(side / parts) + 8 for parts in grid)

    divisors = [d for d in range(ranks, 0, -1) if ranks % d == 0]
    grids = [
        (a, b, ranks // (a * b))
        for a in divisors
        for b in divisors
        if ranks % (a * b) == 0 and a >= b >= ranks // (a * b)
    ]
    return min(grids, key=padded_volume)


def blocks(side: int, ranks: int) -> Layout:
    """Give each rank a block of the particle lattice. Some are empty if ranks outnumber planes."""
    return cut(side, rank_grid(side, ranks))
