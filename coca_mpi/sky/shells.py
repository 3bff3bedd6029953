"""Counts of particles in the HEALPix pixels of radial shells, shared among the ranks.

Only the shells that the cone is crossing are held. Ranks own pages of pixels in turn, so that a
part of the sky is shared evenly too. Counts are integers, so their order changes no bit.
An index names both a shell and a RING pixel, as shell << _PIXEL_BITS | pixel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import AllToAll, route

_PIXEL_BITS = 28  # hold any pixel up to nside = 4096
_PAGE_BITS = 10
_PIXEL = (1 << _PIXEL_BITS) - 1
_IN_PAGE = (1 << _PAGE_BITS) - 1
_GATHERED = 1 << 21  # pixels that the root takes at once
_BATCH = 256  # points whose pixels are found together
_BELT = 2 / 3  # the sine of the latitude at which the polar caps begin
_INDEX_BITS = 38  # hold any of 1024 shells
_INDEX = (1 << _INDEX_BITS) - 1
_RECENT_BITS = 12
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which scatters neighbours
_NO_ROWS = np.empty((0, 2), np.int64)
_STEEP = math.tan(math.pi / 8)
# arctan(t) / t in right angles, as a polynomial in t² up to _STEEP², highest power first.
_ARCTANGENT = tuple(
    Chebyshev.interpolate(lambda u: np.arctan(u**0.5) / u**0.5 * 2 / np.pi, 7, (0, _STEEP**2))
    .convert(kind=Polynomial)
    .coef[::-1]
)


@inline
def _quarters(x: float, y: float) -> float:
    """Return the longitude in right angles, in [0, 4], to 10⁻¹².

    The library's arctangent does not vectorise.
    """
    low = min(abs(x), abs(y))
    high = max(abs(x), abs(y), 1e-30)
    steep = low > _STEEP * high  # then it is counted from the diagonal
    t = (low - high if steep else low) / (low + high if steep else high)
    series = 0.0
    for term in _ARCTANGENT:
        series = series * (t * t) + term
    angle = t * series + (0.5 if steep else 0.0)
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    return 4 - angle if y < 0 else angle


# These two return a direction's RING pixel (Górski et al. 2005, ApJ 622, 759). `height` is the sine
# of the latitude, and `longitude` is in right angles. Whole numbers are held as floats, since AVX2
# cannot convert vectors to 64-bit integers.
@inline
def _belt_pixel(nside: float, height: float, longitude: float) -> float:
    middle = nside * (0.5 + longitude)
    slant = 0.75 * nside * height
    rising = np.floor(middle - slant)
    ring = nside + rising - np.floor(middle + slant)
    column = rising - np.floor(ring / 2)
    column = column - 4 * nside if column >= 4 * nside else column
    return 2 * nside * (nside - 1) + 4 * nside * ring + column


@inline
def _cap_pixel(nside: float, height: float, longitude: float) -> float:
    part = longitude - np.floor(longitude)
    reach = nside * math.sqrt(max(3 * (1 - abs(height)), 0.0))
    ring = np.floor(part * reach) + np.floor((1 - part) * reach) + 1
    first = 2 * ring * (ring - 1) if height > 0 else 12 * nside * nside - 2 * ring * (ring + 1)
    return first + min(np.floor(longitude * ring), 4 * ring - 1)


@kernel
def _shell_pixels(
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    observer: tuple[float, ...],
    nside: float,
    nearest: float,
    thickness: float,
    shells: tuple[int, int],
) -> np.ndarray:
    """Return each point's index. Shells of one `thickness` start at the `nearest` distance.

    A point outside the range of `shells` counts in the one at that end. The work is cut into short
    loops, so that the processor overlaps their square roots and divisions.
    """
    found = np.empty(len(xs), np.int64)
    height = np.empty(_BATCH)
    longitude = np.empty(_BATCH)
    shell = np.empty(_BATCH, np.int32)
    pixel = np.empty(_BATCH, np.int32)
    for first in range(0, len(xs), _BATCH):
        size = min(_BATCH, len(xs) - first)
        in_caps = 0
        for m in range(size):
            n = np.uint64(first + m)
            x = xs[n] - observer[0]
            y = ys[n] - observer[1]
            z = zs[n] - observer[2]
            distance = math.sqrt(x * x + y * y + z * z) + 1e-30
            shell[m] = min(max((distance - nearest) / thickness, shells[0]), shells[1] - 1)
            height[m] = z / distance
            in_caps += abs(height[m]) > _BELT
        for m in range(size):
            n = np.uint64(first + m)
            longitude[m] = _quarters(xs[n] - observer[0], ys[n] - observer[1])
        if in_caps < size:
            for m in range(size):
                pixel[m] = _belt_pixel(nside, height[m], longitude[m])
        if in_caps:
            for m in range(size):
                in_cap = np.int32(_cap_pixel(nside, height[m], longitude[m]))
                pixel[m] = in_cap if abs(height[m]) > _BELT else pixel[m]
        for m in range(size):
            found[np.uint64(first + m)] = shell[m] << _PIXEL_BITS | pixel[m]
    return found


def ring_pixels(nside: int, vectors: np.ndarray) -> np.ndarray:
    """Return the RING pixels of `vectors`, (3, n), several times as fast as healpy does."""
    x, y, z = np.ascontiguousarray(vectors)
    return _shell_pixels(x, y, z, (0.0, 0.0, 0.0), float(nside), 0.0, 1.0, (0, 1))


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
        return _shell_pixels(x, y, z, observer, float(self.nside), self.nearest, thickness, limits)


@inline
def _spread(indices: np.ndarray) -> np.ndarray:
    """Return the indices with their quarters interleaved.

    Neighbours often have one pixel, and each addition to its count would wait for the last.
    """
    quarter = len(indices) // 4
    spread = np.empty_like(indices)
    for n in range(quarter):
        for part in range(4):
            spread[np.uint64(4 * n + part)] = indices[np.uint64(part * quarter + n)]
    spread[4 * quarter :] = indices[4 * quarter :]
    return spread


@kernel
def _tally(indices: np.ndarray) -> np.ndarray:
    """Return rows of an index and its count. An index may have several rows.

    A small table counts the recent indices, which suffices since neighbours come together. Its
    entries are count << _INDEX_BITS | index, so there must be under 2²⁵ indices.
    """
    recent = np.zeros(1 << _RECENT_BITS, np.int64)
    finished = np.empty(len(indices) + 1, np.int64)
    total = 0
    for index in _spread(indices):
        slot = np.uint64(index) * _GOLDEN >> np.uint64(64 - _RECENT_BITS)
        entry = recent[slot]
        is_other = entry & _INDEX != index
        finished[np.uint64(total)] = entry
        total += is_other
        recent[slot] = (index if is_other else entry) + (1 << _INDEX_BITS)
    rows = np.empty((total + len(recent), 2), np.int64)
    count = 0
    for entries in (finished[:total], recent):
        for entry in entries:
            rows[count, 0] = entry & _INDEX
            rows[count, 1] = entry >> _INDEX_BITS
            count += entry != 0
    return rows[:count]


class Tally:
    """Counts of indices that wait to be sent or stored. Its length is its number of rows."""

    def __init__(self) -> None:
        self._parts = [_NO_ROWS]

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def add(self, indices: np.ndarray) -> None:
        self._parts.append(_tally(indices))

    def take(self) -> np.ndarray:
        """Return and forget the rows, (n, 2), of an index and a count. An index may repeat."""
        rows = np.concatenate(self._parts)
        self._parts = [_NO_ROWS]
        return rows


@kernel
def _by_owner(rows: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a tally's rows sorted by the rank that owns them, and how many each rank owns."""
    owners = np.empty(len(rows), np.uint32)
    counts = np.zeros(ranks, np.int64)
    for n in range(len(rows)):
        owners[n] = np.uint32((rows[n, 0] & _PIXEL) >> _PAGE_BITS) % np.uint32(ranks)
        counts[owners[n]] += 1
    ordered = np.empty_like(rows)
    cursors = np.cumsum(counts) - counts
    for n, owner in enumerate(owners):
        for column in range(2):
            ordered[cursors[owner], column] = rows[n, column]
        cursors[owner] += 1
    return ordered, counts


@kernel
def _add(indices: np.ndarray, first: int, counts: np.ndarray) -> None:
    """Add 1 for each index to `counts`, (shells, pixels), whose shells begin with `first`."""
    for index in indices:
        counts[np.uint64((index >> _PIXEL_BITS) - first), np.uint64(index & _PIXEL)] += 1


@kernel
def _add_rows(rows: np.ndarray, first: int, ranks: int, counts: np.ndarray) -> None:
    """Add a tally's rows to one rank's `counts`, whose shells begin with `first`."""
    for n in range(len(rows)):
        index = rows[n, 0]
        page = np.uint32((index & _PIXEL) >> _PAGE_BITS) // np.uint32(ranks)
        counts[(index >> _PIXEL_BITS) - first, page, index & _IN_PAGE] += rows[n, 1]


class ShellCounts:
    """This rank's counts in the shells that are `held`. `most` is about a pixel's largest count."""

    def __init__(self, comm: Communicator, shells: Shells, most: float) -> None:
        self.comm = comm
        self.shells = shells
        self.held = range(0)
        self._waiting = Tally()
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
        """Count one particle at each index, by the next `exchange`."""
        if self.comm.size == 1:
            _add(indices, self.held.start, self._counts.reshape(len(self.held), -1))
        else:
            self._waiting.add(indices)

    def exchange(self) -> None:
        """Send what has been added to the ranks that own its pixels. Collective."""
        self._send(self._waiting.take())

    def add_rows(self, indices: np.ndarray, counts: np.ndarray) -> None:
        """Add `counts` particles at each index. Collective."""
        self._send(np.column_stack([indices, counts]))

    def _send(self, rows: np.ndarray) -> None:
        if self.comm.size > 1:
            ordered, sent = _by_owner(rows, self.comm.size)
            rows = AllToAll(self.comm, sent).send(ordered)
        _add_rows(rows, self.held.start, self.comm.size, self._counts)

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
