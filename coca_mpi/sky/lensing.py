"""Convergence and shear from mass shells, by Born's approximation in a flat universe."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import HUBBLE_DISTANCE, Background
from coca_mpi.io.redshift_table import RedshiftTable

_SAMPLES = 32  # of a shell's depth
_SOURCE_PLANES = 500
NEGLIGIBLE_SHARE = 1e-3  # of the sources, that may be behind the cone without a word


@dataclass(frozen=True)
class LensingMaps:
    """For one source. Maps are RING, and NaN outside the `mask`. Spectra are at each `ell`."""

    kappa: np.ndarray
    shear: np.ndarray  # (2, pixels)
    mask: np.ndarray
    ell: np.ndarray
    c_ell: np.ndarray
    theory: np.ndarray
    shot_noise: np.ndarray
    trusted_ell: int


class Source(NamedTuple):
    """Planes at `redshifts`, whose `shares` add up to 1. A noisy table leaves a few below 0."""

    name: str
    redshifts: np.ndarray
    shares: np.ndarray

    @classmethod
    def at(cls, z: float) -> "Source":
        return cls(f"z = {z:g}", np.array([z]), np.ones(1))

    @classmethod
    def spread(cls, name: str, table: RedshiftTable) -> "Source":
        """By dN/dz. The planes are between the table's rows too, so that no peak is missed."""
        edges = np.union1d(np.linspace(*table.span, _SOURCE_PLANES), table.redshifts)
        middles = (edges[:-1] + edges[1:]) / 2
        shares = table.at(middles) * np.diff(edges)
        return cls(name, middles[shares != 0], shares[shares != 0] / shares.sum())

    @property
    def mean_redshift(self) -> float:
        return float(self.redshifts @ self.shares)

    def share_behind(self, z: float) -> float:
        """The share of the sources that are at redshifts above `z`."""
        return float(self.shares[self.redshifts > z * (1 + 1e-9)].sum())

    def efficiency(self, background: Background, distances: np.ndarray) -> np.ndarray:
        """dκ/dχ in h/Mpc, for a unit contrast of all matter."""
        planes = background.comoving_distance(1 / (1 + self.redshifts))
        # The sums over the planes behind each distance, of the share and of the share over χ.
        behind = np.cumsum([[0, *self.shares[::-1]], [0, *(self.shares / planes)[::-1]]], axis=1)
        count, inverse = behind[:, len(planes) - np.searchsorted(planes, distances)]
        scale = 1.5 * background.omega_m / HUBBLE_DISTANCE**2 / background.seen_at(distances)
        return scale * distances * (count - distances * inverse)


def shell_weights(background: Background, source: Source, edges: np.ndarray) -> np.ndarray:
    """The convergence from a unit contrast in each shell."""
    depths = np.diff(edges)
    distances = edges[:-1, None] + np.outer(depths, np.arange(0.5, _SAMPLES)) / _SAMPLES
    return source.efficiency(background, distances).mean(axis=1) * depths


def pixel_window(nside: int, ell: np.ndarray) -> np.ndarray:
    """What averaging over HEALPix pixels does to C_ℓ, by a fit in ℓ / nside.

    It is the square of healpy's `pixwin`.
    """
    x = (ell + 0.5) / nside
    return np.exp(-0.0935 * x**2 - 0.0004 * x**4)


def shear_of(modes: np.ndarray, nside: int) -> np.ndarray:
    """(2, pixels), from the a_ℓm of κ. γ1 > 0 stretches a source from east to west, and γ2 > 0
    from north-east to south-west, with east towards rising longitude."""
    import healpy

    ell = np.arange(healpy.Alm.getlmax(len(modes)) + 1)
    factors = -np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))
    e_modes = healpy.almxfl(modes, factors)
    return np.array(healpy.alm2map_spin([e_modes, np.zeros_like(modes)], nside, 2, ell[-1]))
