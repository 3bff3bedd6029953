"""A part of the sky, as HEALPix pixels. healpy is optional, so it is loaded where it is used."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

_FINEST = 1 << 29  # the largest nside that HEALPix has
_FINEST_COVER = 256
_DENSE = 1024  # up to this nside, a whole map is quicker than a search


def angles_of(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return RA in [0, 360) and Dec, in degrees, of vectors (n, 3). The z axis points north."""
    # On strided arrays, NumPy 2.0's arctan2 rounds by where in memory its result happens to lie.
    x, y, z = np.ascontiguousarray(offsets.T)
    ra = np.degrees(np.arctan2(y, x)) % 360 % 360  # the first remainder can round up to 360
    return ra, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False)
class Footprint:
    """The NESTED `pixels`, in rising order, whose `completeness` is above 0.

    `frame`, (3, 3), rotates equatorial vectors into the map's own coordinates.
    """

    nside: int
    pixels: np.ndarray
    completeness: np.ndarray
    frame: np.ndarray = field(default_factory=lambda: np.eye(3))

    @classmethod
    def within(cls, axis: tuple[float, ...], half_angle: float) -> "Footprint":
        """Return the pixels that are wholly inside a cap whose radius is `half_angle` radians."""
        import healpy

        if half_angle >= math.pi:
            return cls(1, np.arange(12), np.ones(12))
        nside = 1 << math.ceil(math.log2(100 / half_angle))
        pixels = healpy.query_disc(nside, axis, half_angle - healpy.max_pixrad(nside), nest=True)
        return cls(nside, np.sort(pixels), np.ones(len(pixels)))

    @property
    def solid_angle(self) -> float:
        """The area of its pixels, in steradians."""
        return len(self.pixels) * np.pi / (3 * self.nside**2)

    @property
    def effective_area(self) -> float:
        """The area in steradians, weighted by the completeness."""
        return self.solid_angle * float(self.completeness.mean(dtype=float))

    @cached_property
    def _map(self) -> np.ndarray:
        whole = np.zeros(12 * self.nside**2, np.float32)
        whole[self.pixels] = self.completeness
        return whole

    def at(self, directions: np.ndarray) -> np.ndarray:
        """Return the completeness along equatorial vectors, (n, 3), of any length."""
        return self.at_pixels(self.pixels_along(directions))

    def pixels_along(self, directions: np.ndarray) -> np.ndarray:
        """Return the map's pixels along equatorial vectors, (n, 3), of any length."""
        import healpy

        return healpy.vec2pix(self.nside, *self.frame @ directions.T, nest=True)

    def at_pixels(self, pixels: np.ndarray) -> np.ndarray:
        """Return the completeness in any of the map's pixels."""
        if self.nside <= _DENSE:
            return self._map[pixels]
        rows = np.minimum(np.searchsorted(self.pixels, pixels), len(self.pixels) - 1)
        return np.where(self.pixels[rows] == pixels, self.completeness[rows], 0)

    def _vectors(self, nside: int, pixels: np.ndarray) -> np.ndarray:
        import healpy

        return np.transpose(healpy.pix2vec(nside, pixels, nest=True)) @ self.frame

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The sum of the completeness up to and with each pixel."""
        return np.cumsum(self.completeness, dtype=float)

    def drawn(
        self, pixel_draws: np.ndarray, offset_draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return random unit vectors, (n, 3), as dense as the completeness, and that completeness.

        The draws are uniform in [0, 1). The first choose pixels, and the second points in them.
        """
        rows = np.searchsorted(self.cumulative[:-1], pixel_draws * self.cumulative[-1], "right")
        return self.points_in(self.pixels[rows], offset_draws), self.completeness[rows]

    def points_in(self, pixels: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return a unit vector in each of the `pixels`, (n, 3), for `draws` uniform in [0, 1)."""
        inner = (_FINEST // self.nside) ** 2
        return self._vectors(_FINEST, pixels * inner + (draws * inner).astype(np.int64))

    def at_nside(self, nside: int) -> "Footprint":
        """Return the pixels of another `nside` that meet it, with a completeness of 1."""
        if nside <= self.nside:
            pixels = np.unique(self.pixels // (self.nside // nside) ** 2)
        else:
            inner = (nside // self.nside) ** 2
            pixels = np.add.outer(self.pixels * inner, np.arange(inner)).ravel()
        return Footprint(nside, pixels, np.ones(len(pixels)), self.frame)

    def cover(self, margin: float) -> "Footprint":
        """Return coarse pixels that reach at least `margin` radians beyond it."""
        import healpy

        nside = 1 << int(np.clip(math.log2(2 / margin), 0, math.log2(_FINEST_COVER)))
        pixels = self.at_nside(nside).pixels
        for _ in range(math.ceil(margin * nside / 0.65)):  # no pixel is narrower than 0.65 / nside
            pixels = np.union1d(pixels, healpy.get_all_neighbours(nside, pixels, nest=True))
            pixels = pixels[pixels >= 0]
        return Footprint(nside, pixels, np.ones(len(pixels)), self.frame)

    def cap(self) -> tuple[tuple[float, ...], float]:
        """Return the axis, and the radius in radians, of a cap that holds it."""
        import healpy

        centres = self._vectors(self.nside, self.pixels)
        axis = centres.sum(axis=0) + 1e-3 * centres[0]  # a symmetric one has no mean direction
        axis /= np.linalg.norm(axis)
        radius = np.arccos(np.clip((centres @ axis).min(), -1, 1)) + healpy.max_pixrad(self.nside)
        return tuple(axis.tolist()), min(float(radius), math.pi)
