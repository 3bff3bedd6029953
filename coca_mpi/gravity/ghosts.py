"""Copies of particles visit the rank whose block of space they are in, and its neighbours.

A rank's block of space is where its block of the lattice started, so most particles need no copy.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from coca_mpi.gravity.sorting import LocalParticles, inside
from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import blocks, rank_grid, split
from coca_mpi.parallel.routing import Shipment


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
    (_, across, length) = shape
    found = np.empty(x.shape[1] + 1, np.uint32)
    count = 0
    heights = np.arange(length).astype(np.float32)
    leaves = np.empty(length, np.uint8)
    for row in range(shape[0] * across):
        first = row * length
        i = np.float32(row // across)
        j = np.float32(row % across)
        dx, dy, dz = x[0, first:], x[1, first:], x[2, first:]
        for k in range(length):
            leaves[k] = not inside(shape, margin, i + dx[k], j + dy[k], heights[k] + dz[k])
        for k in range(length):
            found[np.uint64(count)] = first + k
            count += leaves[k]
    return found[:count].copy()


@kernel
def _copy(
    x: np.ndarray,
    payload: np.ndarray,
    leavers: np.ndarray,
    lo: tuple[int, ...],
    shape: tuple[int, ...],
    counts: np.ndarray,
    hosts: np.ndarray,
    places: np.ndarray,
    copies: np.ndarray,
    homes: np.ndarray,
) -> None:
    """Put each copy at its host's place in `copies`, and advance that place. With no room for
    copies, only advance. `x` is of the `leavers` alone."""
    side = np.float32(counts.shape[1])
    across = np.uint32(shape[1])
    length = np.uint32(shape[2])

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
                        for column in range(len(payload)):
                            copies[place, 3 + column] = payload[column, particle]


@kernel
def _deliver(answers: np.ndarray, homes: np.ndarray, leavers: np.ndarray, out: np.ndarray) -> None:
    for n, particle in enumerate(leavers):
        for column in range(out.shape[1]):
            out[particle, column] = answers[homes[n], column]


class PeriodicGhosts:
    """Of this rank's particles, displaced by `x` from a periodic lattice of `side`³. Collective.

    Its `crowd` has all the points that are in this rank's block of space or within `reach` of it,
    and maybe some more. Their `payload`, (C, particles), goes with them.
    """

    def __init__(
        self, comm: Communicator, side: int, x: np.ndarray, reach: float, payload: np.ndarray
    ) -> None:
        self.comm, block, margin = comm, blocks(side, comm.size)[comm.rank], math.ceil(reach)
        interior = np.float32(margin + 0.01)  # so that no neighbour lacks a copy by round-off
        self._leavers = leavers = _leavers(x, block.shape, interior)
        hosts = _hosts(side, comm.size, margin)
        layout = x.take(leavers, axis=1), payload, leavers, block.lo, block.shape, *hosts
        sent = np.zeros(comm.size, np.int64)
        self._homes = np.empty_like(leavers)
        _copy(*layout, sent, np.empty((0, 3), np.float32), self._homes)
        copies = np.empty((sent.sum(), 3 + len(payload)), np.float32)
        _copy(*layout, np.cumsum(sent) - sent, copies, self._homes)
        self._shipment = Shipment(comm, sent)
        self.crowd = LocalParticles(x, payload, block.shape, interior, self._shipment.out(copies))

    def answer(self, ghost_values: np.ndarray, own: np.ndarray) -> None:
        """Send the guests their rows, and put those that come back into `own`. Collective."""
        _deliver(self._shipment.back(ghost_values), self._homes, self._leavers, own)


class NoGhosts:
    """The particles of a block of this `shape` that has no neighbours and no periodic images."""

    def __init__(
        self,
        comm: Communicator,
        shape: tuple[int, ...],
        x: np.ndarray,
        reach: float,
        payload: np.ndarray,
    ) -> None:
        nobody = np.empty((0, 3 + len(payload)), np.float32)
        self.comm = comm.alone()
        self.crowd = LocalParticles(x, payload, shape, np.float32(-np.inf), nobody)

    def answer(self, ghost_values: np.ndarray, own: np.ndarray) -> None:
        """It has no guests."""


GhostExchange = Callable[
    [np.ndarray, float, np.ndarray], PeriodicGhosts | NoGhosts
]  # takes x, reach and luggage
