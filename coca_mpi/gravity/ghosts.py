"""The ghost exchange: particles are copied to the ranks whose blocks of space they are in or near.

A rank's block of space is where its block of the lattice started, so most particles need no copy.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coca_mpi.gravity.sorting import LocalParticles, inside
from coca_mpi.kernels.heap import Arena
from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import blocks, rank_grid, split
from coca_mpi.parallel.routing import AllToAll


@lru_cache(maxsize=8)
def _hosts(side: int, ranks: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the blocks, and their periodic images, within `margin` of each lattice plane.

    Returns their number for each axis and plane, (3, side), and a table, (3, side, most, 2). That
    has each block's term in its rank's number, and the plane's coordinate in the block. The block
    that holds the plane comes first.
    """
    grid = rank_grid(side, ranks)
    found: list[list[list[tuple[int, int]]]] = [[[] for _ in range(side)] for _ in grid]
    for axis, parts in enumerate(grid):
        for index, (lo, hi) in enumerate(split(side, parts)):
            if hi == lo:
                continue
            for plane in range(lo - margin, hi + margin):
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
    """Return the indices of the particles that are not at least `margin` inside their block."""
    _, across, length = shape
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
    cursors: np.ndarray,
    copies: np.ndarray,
    primaries: np.ndarray,
) -> None:
    """Write each ghost into `copies`, at its host rank's entry in `cursors`, and advance that.

    If `copies` is empty, this only counts them. `x` holds the displacements of the `leavers` alone.
    `primaries` gets the row of each leaver's copy on the rank whose block it is in.
    """
    side = np.float32(counts.shape[1])
    across = np.uint32(shape[1])
    length = np.uint32(shape[2])

    def located(axis: int, start: np.uint32, n: int) -> tuple[np.uint32, np.float32]:
        """Return the lattice plane below a particle, and its distance from that plane."""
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
                    slot = np.uint64(cursors[host])
                    cursors[host] += 1
                    if len(copies):
                        if a + b + c == 0:
                            primaries[n] = slot
                        copies[slot, 0] = np.float32(hosts[0, px, a, 1]) + fx
                        copies[slot, 1] = np.float32(hosts[1, py, b, 1]) + fy
                        copies[slot, 2] = np.float32(hosts[2, pz, c, 1]) + fz
                        for column in range(len(payload)):
                            copies[slot, 3 + column] = payload[column, particle]


@kernel
def _scatter_replies(
    replies: np.ndarray, primaries: np.ndarray, leavers: np.ndarray, out: np.ndarray
) -> None:
    for n, particle in enumerate(leavers):
        for column in range(out.shape[1]):
            out[particle, column] = replies[primaries[n], column]


class Replies(NamedTuple):
    """The route by which values found for ghosts return to the particles that they copy."""

    all_to_all: AllToAll
    primaries: np.ndarray
    leavers: np.ndarray

    def collect(self, ghost_values: np.ndarray, own: np.ndarray, arena: Arena) -> None:
        """Send back a row for each ghost, and write those that arrive into `own`. Collective."""
        replies = self.all_to_all.reply(ghost_values, arena.empty)
        _scatter_replies(replies, self.primaries, self.leavers, own)


class PeriodicGhosts(NamedTuple):
    """The ghost exchange among ranks that share a periodic lattice of `side`³."""

    comm: Communicator
    side: int

    def exchange(
        self, x: np.ndarray, reach: float, payload: np.ndarray, arena: Arena | None = None
    ) -> tuple[LocalParticles, Replies]:
        """Gather at least the points within `reach` cells of this rank's block. Collective.

        `x`, (3, particles), holds this rank's displacements. The `payload`, (C, particles), travels
        with them. The ghosts are kept in the `arena`.
        """
        arena = arena or Arena()
        comm = self.comm
        block = blocks(self.side, comm.size)[comm.rank]
        margin = math.ceil(reach)
        interior = np.float32(margin + 0.01)  # so that no neighbour lacks a copy by round-off
        leavers = _leavers(x, block.shape, interior)
        hosts = _hosts(self.side, comm.size, margin)
        layout = x.take(leavers, axis=1), payload, leavers, block.lo, block.shape, *hosts
        sent = np.zeros(comm.size, np.int64)
        primaries = np.empty_like(leavers)
        _copy(*layout, sent, np.empty((0, 3), np.float32), primaries)
        copies = arena.empty((sent.sum(), 3 + len(payload)), np.float32)
        _copy(*layout, np.cumsum(sent) - sent, copies, primaries)
        all_to_all = AllToAll(comm, sent)
        ghosts = all_to_all.send(copies, arena.empty)
        local = LocalParticles(x, payload, block.shape, interior, ghosts)
        return local, Replies(all_to_all, primaries, leavers)


class NoGhosts(NamedTuple):
    """Stands in for the exchange where one rank has a block with no neighbours or images."""

    comm: Communicator
    shape: tuple[int, ...]

    def exchange(
        self, x: np.ndarray, reach: float, payload: np.ndarray, arena: Arena | None = None
    ) -> tuple[LocalParticles, None]:
        ghosts = np.empty((0, 3 + len(payload)), np.float32)
        return LocalParticles(x, payload, self.shape, np.float32(-np.inf), ghosts), None
