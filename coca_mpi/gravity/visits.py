"""Copies of particles visit the rank whose block of space they are in, and its neighbours.

A rank's block of space is where its block of the lattice started, so most particles need no copy.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from coca_mpi.gravity.sorting import Crowd, inside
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
def _leavers(x: np.ndarray, shape: tuple[int, ...], margin: np.float32) -> np.ndarray:
    """The particles that are not at least `margin` inside their block."""
    (_, across, length), found, count = shape, np.empty(x.shape[1] + 1, np.uint32), 0
    heights, leaves = np.arange(length).astype(np.float32), np.empty(length, np.uint8)
    for row in range(shape[0] * across):
        first, i, j = row * length, np.float32(row // across), np.float32(row % across)
        dx, dy, dz = x[0, first:], x[1, first:], x[2, first:]
        for k in range(length):
            leaves[k] = not inside(shape, margin, i + dx[k], j + dy[k], heights[k] + dz[k])
        for k in range(length):
            found[np.uint64(count)] = first + k
            count += leaves[k]
    return found[:count].copy()


@kernel
def _copy(
    x: np.ndarray, luggage: np.ndarray, leavers: np.ndarray, lo: tuple[int, ...],
    shape: tuple[int, ...], counts: np.ndarray, hosts: np.ndarray, places: np.ndarray,
    copies: np.ndarray, homes: np.ndarray,
) -> None:  # fmt: skip
    """Put each copy at its host's place in `copies`, and advance that place. With no room for
    copies, only advance. `x` is of the `leavers` alone."""
    side, across, length = np.float32(counts.shape[1]), np.uint32(shape[1]), np.uint32(shape[2])

    def located(axis: int, start: np.uint32, n: int) -> tuple[np.uint32, np.float32]:
        whole = np.floor(x[axis, n])
        plane = np.float32(lo[axis] + start) + whole
        plane -= side * np.floor((plane + np.float32(0.5)) / side)
        return np.uint32(np.int32(plane)), x[axis, n] - whole

    for n, particle in enumerate(leavers):
        row = np.uint32(particle // length)
        px, fx = located(0, np.uint32(row // across), n)
        py, fy = located(1, np.uint32(row % across), n)
        pz, fz = located(2, np.uint32(particle % length), n)
        for a in range(counts[0, px]):
            for b in range(counts[1, py]):
                for c in range(counts[2, pz]):
                    host = np.uint64(hosts[0, px, a, 0] + hosts[1, py, b, 0] + hosts[2, pz, c, 0])
                    place = np.uint64(places[host])
                    places[host] += 1
                    if len(copies):
                        if a + b + c == 0:
                            homes[n] = place
                        copies[place, 0] = np.float32(hosts[0, px, a, 1]) + fx
                        copies[place, 1] = np.float32(hosts[1, py, b, 1]) + fy
                        copies[place, 2] = np.float32(hosts[2, pz, c, 1]) + fz
                        for column in range(len(luggage)):
                            copies[place, 3 + column] = luggage[column, particle]


@kernel
def _deliver(answers: np.ndarray, homes: np.ndarray, leavers: np.ndarray, out: np.ndarray) -> None:
    for n, particle in enumerate(leavers):
        for column in range(out.shape[1]):
            out[particle, column] = answers[homes[n], column]


class Visit:
    """Of this rank's particles, displaced by `x` from a periodic lattice of `side`³. Collective.

    Its `crowd` has all the points that are in this rank's block of space or within `reach` of it,
    and maybe some more. Their `luggage`, (C, particles), goes with them.
    """

    def __init__(
        self, team: Team, side: int, x: np.ndarray, reach: float, luggage: np.ndarray
    ) -> None:
        self.team, block, margin = team, blocks(side, team.size)[team.rank], math.ceil(reach)
        interior = np.float32(margin + 0.01)  # so that no neighbour lacks a copy by round-off
        self._leavers = leavers = _leavers(x, block.shape, interior)
        hosts = _hosts(side, team.size, margin)
        layout = x.take(leavers, axis=1), luggage, leavers, block.lo, block.shape, *hosts
        sent, self._homes = np.zeros(team.size, np.int64), np.empty_like(leavers)
        _copy(*layout, sent, np.empty((0, 3), np.float32), self._homes)
        copies = np.empty((sent.sum(), 3 + len(luggage)), np.float32)
        _copy(*layout, np.cumsum(sent) - sent, copies, self._homes)
        self._shipment = Shipment(team, sent)
        self.crowd = Crowd(x, luggage, block.shape, interior, self._shipment.out(copies))

    def answer(self, of_guests: np.ndarray, own: np.ndarray) -> None:
        """Send the guests their rows, and put those that come back into `own`. Collective."""
        _deliver(self._shipment.back(of_guests), self._homes, self._leavers, own)


class Stay:
    """As a `Visit`, for a block of this `shape` that is alone, and has no periodic images."""

    def __init__(
        self, team: Team, shape: tuple[int, ...], x: np.ndarray, reach: float, luggage: np.ndarray
    ) -> None:
        nobody = np.empty((0, 3 + len(luggage)), np.float32)
        self.team, self.crowd = team.alone(), Crowd(x, luggage, shape, np.float32(-np.inf), nobody)

    def answer(self, of_guests: np.ndarray, own: np.ndarray) -> None:
        """It has no guests."""


Meeting = Callable[[np.ndarray, float, np.ndarray], Visit | Stay]  # takes x, reach and luggage
