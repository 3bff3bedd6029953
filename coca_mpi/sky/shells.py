"""Counts of particles in the pixels of radial shells, shared among the ranks.

Only the shells that the cone is crossing are held. Pages of pixels are dealt out in turn, so that
a part of the sky is shared evenly too. Counts are whole, so their order changes no bit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import Shipment, route
from coca_mpi.sky.pixels import PIXEL_BITS, shell_pixels

_PAGE_BITS = 10
_PIXEL = (1 << PIXEL_BITS) - 1
_IN_PAGE = (1 << _PAGE_BITS) - 1
_GATHERED = 1 << 21  # pixels that the leader takes at once


class Shells(NamedTuple):
    """Of equal thickness between two distances in Mpc/h, numbered from the nearest."""

    nearest: float
    farthest: float
    number: int
    nside: int

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.nearest, self.farthest, self.number + 1)

    @property
    def pixels(self) -> int:
        return 12 * self.nside**2

    def between(self, near: float, far: float) -> range:
        """Those that reach between two distances."""
        first, last = np.searchsorted(self.edges[1:-1], [near, far])
        return range(int(first), int(last) + 1)

    def indices(self, positions: np.ndarray, observer: tuple[float, ...], met: range) -> np.ndarray:
        """Of points (n, 3) in the shells `met`, as in `shell_pixels`."""
        thickness = (self.farthest - self.nearest) / self.number
        limits = (met.start, met.stop)
        axes = map(np.ascontiguousarray, positions.T)
        return shell_pixels(*axes, observer, self.nside, self.nearest, thickness, limits)


@kernel
def _by_owner(indices: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices in order of their rank, and how many each rank has."""
    owners = np.empty(len(indices), np.uint32)
    counts = np.zeros(ranks, np.int64)
    for n, index in enumerate(indices):
        owners[n] = np.uint32((index & _PIXEL) >> _PAGE_BITS) % np.uint32(ranks)
        counts[owners[n]] += 1
    ordered = np.empty_like(indices)
    places = np.cumsum(counts) - counts
    for n, owner in enumerate(owners):
        ordered[places[owner]] = indices[n]
        places[owner] += 1
    return ordered, counts


@kernel
def _add(
    indices: np.ndarray, weights: np.ndarray, first: int, ranks: int, counts: np.ndarray
) -> None:
    """With no `weights`, each counts once."""
    for n, index in enumerate(indices):
        page = np.uint32((index & _PIXEL) >> _PAGE_BITS) // np.uint32(ranks)
        counts[(index >> PIXEL_BITS) - first, page, index & _IN_PAGE] += (
            weights[n] if len(weights) else 1
        )


class ShellCounts:
    """`most` is about the largest count in a pixel. Every method but `rows` is collective."""

    def __init__(self, comm: Communicator, shells: Shells, most: float) -> None:
        self.comm = comm
        self.shells = shells
        self.held = range(0)
        pages = -(-shells.pixels // (comm.size << _PAGE_BITS))
        self._counts = np.zeros((0, pages, 1 << _PAGE_BITS), np.uint32 if most < 1e9 else np.int64)

    def hold(self, wanted: range) -> None:
        """Those that were held already keep their counts."""
        kept = {n: self._counts[n - self.held.start].copy() for n in wanted if n in self.held}
        shape = self._counts.shape[1:]
        kind = self._counts.dtype
        del self._counts
        self.held = wanted
        self._counts = np.zeros((len(wanted), *shape), kind)
        for shell, counts in kept.items():
            self._counts[shell - wanted.start] = counts

    def add(self, indices: np.ndarray) -> None:
        if self.comm.size > 1:
            ordered, sent = _by_owner(indices, self.comm.size)
            indices = Shipment(self.comm, sent).out(ordered)
        _add(indices, indices[:0], self.held.start, self.comm.size, self._counts)

    def add_rows(self, indices: np.ndarray, counts: np.ndarray) -> None:
        owners = ((indices & _PIXEL) >> _PAGE_BITS) % self.comm.size
        indices, counts = route(self.comm, owners, indices, counts)
        _add(indices, counts, self.held.start, self.comm.size, self._counts)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's counts that are not zero, for `add_rows` on any number of ranks."""
        shell, page, place = np.nonzero(self._counts)
        pixels = (page * self.comm.size + self.comm.rank) << _PAGE_BITS | place
        counts = self._counts[shell, page, place].astype(np.int64)
        return (shell + self.held.start) << PIXEL_BITS | pixels, counts

    def gathered(self, shell: int) -> Iterator[np.ndarray]:
        """On the leader, a shell's counts in RING order, some at a time. Others get empty ones."""
        comm = self.comm
        own = self._counts[shell - self.held.start]
        step = max(1, _GATHERED // (comm.size << _PAGE_BITS))
        left = self.shells.pixels
        for first in range(0, len(own), step):
            pages = own[first : first + step]
            (arrived,) = route(comm, np.zeros(len(pages), np.int64), pages)
            counts = arrived.reshape(-1, *pages.shape).swapaxes(0, 1).reshape(-1)[:left]
            left -= len(counts)
            yield counts
