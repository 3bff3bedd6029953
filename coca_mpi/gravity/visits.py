"""Copies of particles visit the rank whose block of space they are in, and its neighbours.

A rank's block of space is where its block of the lattice started, so most copies stay at home.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.regions import blocks, rank_grid, split
from coca_mpi.parallel.routing import Shipment
from coca_mpi.parallel.team import Team


@lru_cache(maxsize=8)
def _hosts(side: int, ranks: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """For each axis and lattice plane: how many blocks, or their periodic images, lie within
    `margin` planes, (3, side); and for each of those, its term in the rank's number and the
    plane's place in it, (3, side, most, 2). The block that holds the plane comes first."""
    grid = rank_grid(side, ranks)
    found: list[list[list[tuple[int, int]]]] = [[[] for _ in range(side)] for _ in grid]
    for axis, parts in enumerate(grid):
        for index, (lo, hi) in enumerate(split(side, parts)):
            for plane in range(lo - margin, hi + margin) if hi > lo else ():
                hosts = found[axis][plane % side]
                host = index * math.prod(grid[axis + 1 :]), plane - lo
                hosts.insert(0 if lo <= plane < hi else len(hosts), host)
    counts = np.array([[len(hosts) for hosts in axis] for axis in found], np.int32)
    table = np.zeros((3, side, counts.max(), 2), np.int32)
    for axis, plane in np.ndindex(3, side):
        table[axis, plane, : counts[axis, plane]] = found[axis][plane]
    return counts, table


@kernel
def _copy(
    x: np.ndarray, lo: tuple[int, ...], shape: tuple[int, ...], counts: np.ndarray,
    hosts: np.ndarray, places: np.ndarray, copies: np.ndarray, homes: np.ndarray,
    luggage: np.ndarray,
) -> None:  # fmt: skip
    """Put each copy at its host's place in `copies`, and advance that place. With no room for
    copies, only advance."""
    side, length, storing = np.float32(counts.shape[1]), shape[2], len(copies) > 0
    planes, fractions = np.empty((3, length), np.uint32), np.empty((3, length), np.float32)
    heights = np.arange(length).astype(np.float32)

    def send(first: int, k: int, px: int, py: int, pz: int, a: int, b: int, c: int) -> np.uint64:
        host = np.uint64(hosts[0, px, a, 0] + hosts[1, py, b, 0] + hosts[2, pz, c, 0])
        place = np.uint64(places[host])
        places[host] += 1
        if storing:
            copies[place, 0] = np.float32(hosts[0, px, a, 1]) + fractions[0, k]
            copies[place, 1] = np.float32(hosts[1, py, b, 1]) + fractions[1, k]
            copies[place, 2] = np.float32(hosts[2, pz, c, 1]) + fractions[2, k]
            for column in range(len(luggage)):
                copies[place, 3 + column] = luggage[column, np.uint64(first + k)]
        return place

    for row in range(shape[0] * shape[1]):
        first = row * length
        for axis in range(3):
            start = np.float32(lo[axis] + (row // shape[1], row % shape[1], 0)[axis])
            moved, step = x[axis, first : first + length], np.float32(axis == 2)
            for k in range(length):
                whole = np.floor(moved[k])
                plane = start + step * heights[k] + whole
                plane -= side * np.floor((plane + np.float32(0.5)) / side)
                planes[axis, k] = np.int32(plane)
                fractions[axis, k] = moved[k] - whole
        for k in range(length):
            px, py, pz = planes[0, k], planes[1, k], planes[2, k]
            place = send(first, k, px, py, pz, 0, 0, 0)
            if storing:
                homes[np.uint64(first + k)] = place
            if counts[0, px] + counts[1, py] + counts[2, pz] > 3:
                for a in range(counts[0, px]):
                    for b in range(counts[1, py]):
                        for c in range(a + b == 0, counts[2, pz]):
                            send(first, k, px, py, pz, a, b, c)


class Visit:
    """Of this rank's particles, displaced by `x` from a periodic lattice of `side`³. Collective.

    `points`, (n, 3), are all that are in this rank's block of space or within `reach` of it, and
    maybe some more, in cells from the block's corner. With `luggage`, (C, particles), they have
    its C columns too.
    """

    def __init__(
        self, team: Team, side: int, x: np.ndarray, reach: float, luggage: np.ndarray | None = None
    ) -> None:
        luggage = x[:0] if luggage is None else luggage
        block = blocks(side, team.size)[team.rank]
        layout = x, block.lo, block.shape, *_hosts(side, team.size, math.ceil(reach))
        sent, self.homes = np.zeros(team.size, np.int64), np.empty(block.size, np.uint32)
        _copy(*layout, sent, np.empty((0, 3), np.float32), self.homes, luggage)
        copies = np.empty((sent.sum(), 3 + len(luggage)), np.float32)
        _copy(*layout, np.cumsum(sent) - sent, copies, self.homes, luggage)
        self._shipment, self.extent = Shipment(team, sent), block.shape
        self.points = self._shipment.out(copies)

    def answers(self, values: np.ndarray) -> np.ndarray:
        """Send back a value for each point. Particle i's is in row homes[i]. Collective."""
        return self._shipment.back(values)


class Stay:
    """As a `Visit`, for a block of this `shape` that is alone, and has no periodic images."""

    def __init__(self, shape: tuple[int, ...], x: np.ndarray, reach: float) -> None:
        points = np.empty((*shape, 3), np.float32)
        for axis, planes in enumerate(np.indices(shape, np.float32, sparse=True)):
            np.add(x[axis].reshape(shape), planes, out=points[..., axis])
        self.points, self.homes = points.reshape(-1, 3), np.arange(x.shape[1], dtype=np.uint32)
        # The walls of a very thin box lie beyond its lattice.
        self.extent = tuple(max(length, 3) for length in shape)

    def answers(self, values: np.ndarray) -> np.ndarray:
        return values


Meeting = Callable[..., Visit | Stay]  # takes `x`, `reach` and any `luggage`
