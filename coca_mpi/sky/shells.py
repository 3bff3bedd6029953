"""Counts of particles in the HEALPix pixels of radial shells, shared among the ranks.

Only the shells that the cone is crossing are held. Ranks own pages of pixels in turn, so that a
part of the sky is shared evenly too. Counts are integers, so their order changes no bit.
An index names both a shell and a RING pixel, as shell << _PIXEL_BITS | pixel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import AllToAll, route

_PIXEL_BITS = 28  # hold any pixel up to nside = 4096
_PAGE_BITS = 10
_PIXEL = (1 << _PIXEL_BITS) - 1
_IN_PAGE = (1 << _PAGE_BITS) - 1
_GATHERED = 1 << 21  # pixels that the root takes at once
_ARCTANGENT = tuple((-1) ** n / (2 * n + 1) * 2 / math.pi for n in reversed(range(13)))


@inline
def _quarters(x: float, y: float) -> float:
    """Return the longitude in right angles, in [0, 4], to 10⁻¹¹.

    The library's arctangent does not vectorise.
    """
    low = min(abs(x), abs(y))
    high = max(abs(x), abs(y), 1e-30)
    steep = low > 0.41421356 * high  # then it is counted from the diagonal
    t = (low - high if steep else low) / (low + high if steep else high)
    series = 0.0
    for term in _ARCTANGENT:
        series = series * (t * t) + term
    angle = t * series + (0.5 if steep else 0.0)
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    return 4 - angle if y < 0 else angle


@inline
def _ring_pixel(nside: int, height: float, longitude: float) -> int:
    """Return the RING pixel of a direction (Górski et al. 2005, ApJ 622, 759).

    `height` is the sine of the latitude, and `longitude` is in right angles. The pixels for the
    equatorial belt and for the caps are both computed, so that the loop has no branches.
    """
    middle = nside * (0.5 + longitude)
    slant = 0.75 * nside * height
    rising = int(middle - slant)
    falling = int(middle + slant)
    ring = nside + rising - falling
    column = ((rising + falling + 7 * nside + 1 + (ring & 1)) >> 1) & (4 * nside - 1)
    in_belt = 2 * nside * (nside - 1) + 4 * nside * ring + column

    part = longitude - math.floor(longitude)
    reach = nside * math.sqrt(max(3 * (1 - abs(height)), 0.0))
    ring = int(part * reach) + int((1 - part) * reach) + 1
    first = 2 * ring * (ring - 1) if height > 0 else 12 * nside * nside - 2 * ring * (ring + 1)
    return in_belt if abs(height) <= 2 / 3 else first + min(int(longitude * ring), 4 * ring - 1)


@kernel
def _shell_pixels(
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    observer: tuple[float, ...],
    nside: int,
    nearest: float,
    thickness: float,
    shells: tuple[int, int],
) -> np.ndarray:
    """Return each point's index. Shells of one `thickness` start at the `nearest` distance.

    A point outside the range of `shells` counts in the one at that end.
    """
    found = np.empty(len(xs), np.int64)
    for n in range(len(xs)):
        x = xs[n] - observer[0]
        y = ys[n] - observer[1]
        z = zs[n] - observer[2]
        distance = math.sqrt(x * x + y * y + z * z) + 1e-30
        shell = min(max(int((distance - nearest) / thickness), shells[0]), shells[1] - 1)
        found[n] = shell << _PIXEL_BITS | _ring_pixel(nside, z / distance, _quarters(x, y))
    return found


class Shells(NamedTuple):
    """Shells of equal thickness between two distances in Mpc/h, numbered from the nearest."""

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
        """Return the shells that reach between two distances in Mpc/h."""
        first, last = np.searchsorted(self.edges[1:-1], [near, far])
        return range(int(first), int(last) + 1)

    def indices(self, positions: np.ndarray, observer: tuple[float, ...], met: range) -> np.ndarray:
        """Return the indices of `positions`, (n, 3) in Mpc/h, which lie in the shells `met`."""
        thickness = (self.farthest - self.nearest) / self.number
        limits = (met.start, met.stop)
        x, y, z = (np.ascontiguousarray(axis) for axis in positions.T)
        return _shell_pixels(x, y, z, observer, self.nside, self.nearest, thickness, limits)


@kernel
def _by_owner(indices: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices sorted by the rank that owns them, and how many each rank owns."""
    owners = np.empty(len(indices), np.uint32)
    counts = np.zeros(ranks, np.int64)
    for n, index in enumerate(indices):
        owners[n] = np.uint32((index & _PIXEL) >> _PAGE_BITS) % np.uint32(ranks)
        counts[owners[n]] += 1
    ordered = np.empty_like(indices)
    cursors = np.cumsum(counts) - counts
    for n, owner in enumerate(owners):
        ordered[cursors[owner]] = indices[n]
        cursors[owner] += 1
    return ordered, counts


@kernel
def _add(
    indices: np.ndarray, weights: np.ndarray, first: int, ranks: int, counts: np.ndarray
) -> None:
    """Add to `counts`, whose shells begin with `first`. If `weights` is empty, each adds 1."""
    for n, index in enumerate(indices):
        page = np.uint32((index & _PIXEL) >> _PAGE_BITS) // np.uint32(ranks)
        counts[(index >> _PIXEL_BITS) - first, page, index & _IN_PAGE] += (
            weights[n] if len(weights) else 1
        )


class ShellCounts:
    """This rank's counts in the shells that are `held`. `most` is about a pixel's largest count."""

    def __init__(self, comm: Communicator, shells: Shells, most: float) -> None:
        self.comm = comm
        self.shells = shells
        self.held = range(0)
        pages = -(-shells.pixels // (comm.size << _PAGE_BITS))
        self._counts = np.zeros((0, pages, 1 << _PAGE_BITS), np.uint32 if most < 1e9 else np.int64)

    def hold(self, wanted: range) -> None:
        """Hold the `wanted` shells and no others. Those that were held keep their counts."""
        kept = {n: self._counts[n - self.held.start].copy() for n in wanted if n in self.held}
        shape = self._counts.shape[1:]
        kind = self._counts.dtype
        del self._counts
        self.held = wanted
        self._counts = np.zeros((len(wanted), *shape), kind)
        for shell, counts in kept.items():
            self._counts[shell - wanted.start] = counts

    def add(self, indices: np.ndarray) -> None:
        """Count one particle at each index. Collective."""
        if self.comm.size > 1:
            ordered, sent = _by_owner(indices, self.comm.size)
            indices = AllToAll(self.comm, sent).send(ordered)
        _add(indices, indices[:0], self.held.start, self.comm.size, self._counts)

    def add_rows(self, indices: np.ndarray, counts: np.ndarray) -> None:
        """Add `counts` particles at each index. Collective."""
        owners = ((indices & _PIXEL) >> _PAGE_BITS) % self.comm.size
        indices, counts = route(self.comm, owners, indices, counts)
        _add(indices, counts, self.held.start, self.comm.size, self._counts)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's indices and counts that are not zero, for `add_rows` on any ranks."""
        shell, page, column = np.nonzero(self._counts)
        pixels = (page * self.comm.size + self.comm.rank) << _PAGE_BITS | column
        counts = self._counts[shell, page, column].astype(np.int64)
        return (shell + self.held.start) << _PIXEL_BITS | pixels, counts

    def gathered(self, shell: int) -> Iterator[np.ndarray]:
        """Yield a shell's RING counts in chunks, which are empty off the root. Collective."""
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
