"""Convergence and shear from mass shells, by Born's approximation in a flat universe.

Limber's integral says what their C_ℓ should be, and up to which ℓ it can be trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import CRITICAL_DENSITY, HUBBLE_DISTANCE, Background
from coca_mpi.cosmology.halofit import non_linear_power
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.sky.shells import Shells

_SAMPLES = 32  # of a shell's depth
_SOURCE_PLANES = 500
NEGLIGIBLE_SHARE = 1e-3  # of the sources, that may be behind the cone without a warning
PIXEL_CHUNK = 1 << 20  # pixels that are worked on at once, to bound temporary arrays
# The sizes of the tables for Limber's integral.
_DEPTHS = 2000
_MULTIPOLES = 48
_TIMES = 24
# C_ℓ is not trusted once these shares of it come from modes that the run does not get right, or
# from Poisson's shot noise.
_UNRESOLVED = 0.15
_NOISE = 0.05

ShellMasses = Callable[[int], np.ndarray]  # gives a shell's RING map, in 10¹⁰ M☉/h a pixel


@dataclass(frozen=True)
class LensingMaps:
    """One source's RING maps, which are NaN outside the `mask`, and its spectra at each `ell`."""

    kappa: np.ndarray
    shear: np.ndarray  # (2, pixels)
    mask: np.ndarray
    ell: np.ndarray
    c_ell: np.ndarray
    theory: np.ndarray
    shot_noise: np.ndarray
    trusted_ell: int


class Source(NamedTuple):
    """Lensing sources in planes at `redshifts`, whose `shares` add up to 1.

    A noisy table leaves a few shares below 0.
    """

    name: str
    redshifts: np.ndarray
    shares: np.ndarray

    @classmethod
    def at(cls, z: float) -> "Source":
        """Return sources that all lie at one redshift."""
        return cls(f"z = {z:g}", np.array([z]), np.ones(1))

    @classmethod
    def spread(cls, name: str, table: RedshiftTable) -> "Source":
        """Spread sources by dN/dz, with planes between all the table's rows, to miss no peak."""
        edges = np.union1d(np.linspace(*table.span, _SOURCE_PLANES), table.redshifts)
        middles = (edges[:-1] + edges[1:]) / 2
        shares = table.at(middles) * np.diff(edges)
        return cls(name, middles[shares != 0], shares[shares != 0] / shares.sum())

    @property
    def mean_redshift(self) -> float:
        return float(self.redshifts @ self.shares)

    def share_behind(self, z: float) -> float:
        """Return the share of the sources that are at redshifts above `z`."""
        return float(self.shares[self.redshifts > z * (1 + 1e-9)].sum())

    def efficiency(self, background: Background, distances: np.ndarray) -> np.ndarray:
        """Return dκ/dχ in h/Mpc at `distances` in Mpc/h, for a unit contrast of all matter."""
        planes = background.comoving_distance(1 / (1 + self.redshifts))
        # The sums over the planes behind each distance, of the share and of the share over χ.
        behind = np.cumsum([[0, *self.shares[::-1]], [0, *(self.shares / planes)[::-1]]], axis=1)
        count, inverse = behind[:, len(planes) - np.searchsorted(planes, distances)]
        a = background.scale_factor_at_distance(distances)
        scale = 1.5 * background.omega_m / HUBBLE_DISTANCE**2 / a
        return scale * distances * (count - distances * inverse)


def shell_weights(background: Background, source: Source, edges: np.ndarray) -> np.ndarray:
    """Return the convergence from a unit contrast in each shell between `edges` in Mpc/h."""
    depths = np.diff(edges)
    distances = edges[:-1, None] + np.outer(depths, np.arange(0.5, _SAMPLES)) / _SAMPLES
    return source.efficiency(background, distances).mean(axis=1) * depths


def pixel_window(nside: int, ell: np.ndarray) -> np.ndarray:
    """Return the factor by which averaging over HEALPix pixels lowers C_ℓ, by a fit in ℓ / nside.

    It is the square of healpy's `pixwin`.
    """
    x = (ell + 0.5) / nside
    return np.exp(-0.0935 * x**2 - 0.0004 * x**4)


def shear_of(modes: np.ndarray, nside: int) -> np.ndarray:
    """Return the shear, (2, pixels), from the a_ℓm of κ.

    γ1 > 0 stretches a source from east to west, and γ2 > 0 from north-east to south-west, with
    east towards rising longitude.
    """
    import healpy

    ell = np.arange(healpy.Alm.getlmax(len(modes)) + 1)
    factors = -np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))
    e_modes = healpy.almxfl(modes, factors)
    return np.array(healpy.alm2map_spin([e_modes, np.zeros_like(modes)], nside, 2, ell[-1]))


class Limber:
    """Limber's integral for a `source` behind the `shells`.

    `power` is the C_ℓ of the convergence. It and the methods' results are at the multipoles `ell`.
    """

    def __init__(
        self, spectrum: LinearSpectrum, background: Background, source: Source, shells: Shells
    ) -> None:
        self.background = background
        self.source = source
        self.shells = shells
        self.ell = np.geomspace(2, max(3 * shells.nside, 100), _MULTIPOLES)
        depth = min(shells.farthest, background.comoving_distance(1 / (1 + source.redshifts[-1])))
        self._step = depth / _DEPTHS
        self._distances = np.arange(0.5, _DEPTHS) * self._step
        self._k = (self.ell + 0.5) / self._distances[:, None]
        nodes = depth * np.linspace(0.5 / _DEPTHS**0.5, 1, _TIMES) ** 2

        def table(values: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
            """Tabulate a function of k and a by distance and multipole, (_DEPTHS, _MULTIPOLES)."""
            rows = np.log(
                [
                    values((self.ell + 0.5) / d, background.scale_factor_at_distance(d))
                    for d in nodes
                ]
            )
            columns = [np.interp(np.log(self._distances), np.log(nodes), each) for each in rows.T]
            return np.exp(np.transpose(columns))

        self._cold = table(lambda k, a: non_linear_power(spectrum, background, k, a))
        self._all = self._cold
        if spectrum.neutrinos:
            self._all = self._cold * table(spectrum.neutrinos.all_matter) ** 2
        self._efficiency = source.efficiency(background, self._distances)
        self.power = self._integral(self._all)

    def _integral(self, power: np.ndarray, efficiency: np.ndarray | None = None) -> np.ndarray:
        efficiency = self._efficiency if efficiency is None else efficiency
        return (efficiency / self._distances) ** 2 @ power * self._step

    def at(self, values: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """Interpolate positive `values` from the theory's own multipoles to `ell`."""
        return np.exp(np.interp(np.log(np.maximum(ell, 1)), np.log(self.ell), np.log(values)))

    @property
    def all_over_cold(self) -> np.ndarray:
        """The factor in a_ℓm that adds the neutrinos to a map of the particles."""
        return np.sqrt(self.power / self._integral(self._cold))

    def shot_noise(self, cell: float) -> float:
        """Return the C_ℓ of Poisson particles `cell` Mpc/h apart. Those of a lattice have less."""
        edges = self.shells.edges
        weights = shell_weights(self.background, self.source, edges)
        return float(np.sum(weights**2 * 3 * cell**3 / np.diff(edges**3)))

    def share_below(self, k: float) -> np.ndarray:
        """Return the share of C_ℓ that comes from wavenumbers below `k` in h/Mpc."""
        return self._integral(self._all * (self._k < k)) / self.power

    def share_behind(self, distance: float) -> np.ndarray:
        """Return the share of C_ℓ that comes from matter further away than `distance` Mpc/h."""
        behind = np.clip((self._distances - distance) / self._step + 0.5, 0, 1)
        return self._integral(self._all * behind[:, None]) / self.power

    def thickness_error(self, number: int) -> np.ndarray:
        """Return the error, as a share of C_ℓ, from weighing all mass alike in `number` shells.

        It is the error in C_ℓ, or the power of the map's own error if that is more.
        """
        edges = self.shells._replace(number=number).edges
        weights = shell_weights(self.background, self.source, edges) * 3 / np.diff(edges**3)
        efficiency = weights[np.searchsorted(edges[1:-1], self._distances)] * self._distances**2
        power = self._integral(self._all, efficiency)
        misfit = self._integral(self._all, efficiency - self._efficiency)
        return np.maximum(np.abs(power - self.power), misfit) / self.power

    def highest_ell(self, k_max: float, cell: float) -> int:
        """Return the ℓ up to which the map can be trusted, if P(k) can up to `k_max` in h/Mpc."""
        unresolved = (1 - self.share_below(k_max)) / _UNRESOLVED
        excess = np.maximum(unresolved, self.shot_noise(cell) / self.power / _NOISE)
        limit = np.interp(1, np.maximum.accumulate(excess), self.ell)
        return int(min(limit, self.shells.nside))


def convergence(
    background: Background, source: Source, shells: Shells, mass_of: ShellMasses
) -> np.ndarray:
    """Return the RING map of κ that the particles cause. One shell is read at a time."""
    edges = shells.edges
    pixels = shells.pixels
    weights = shell_weights(background, source, edges)
    means = CRITICAL_DENSITY * background.omega_cb * 4 * np.pi / 3 * np.diff(edges**3) / pixels
    kappa = np.full(pixels, -weights.sum())
    for shell in np.flatnonzero(weights).tolist():
        mass = mass_of(shell)
        for first in range(0, pixels, PIXEL_CHUNK):
            part = slice(first, first + PIXEL_CHUNK)
            kappa[part] += weights[shell] / means[shell] * mass[part]
    return kappa


def lensing_maps(
    limber: Limber, mass_of: ShellMasses, mask: np.ndarray, cell: float, trusted_ell: int
) -> LensingMaps:
    """Return the maps and spectra for the source and the shells of `limber`.

    `mask` marks the RING pixels that have data, and `cell` is the particles' spacing in Mpc/h.
    """
    import healpy

    nside = limber.shells.nside
    kappa = convergence(limber.background, limber.source, limber.shells, mass_of)
    ell = np.arange(3 * nside)
    factors = limber.at(limber.all_over_cold, ell)
    contrast = np.where(mask, kappa - kappa.mean(where=mask), 0)
    modes = healpy.map2alm(contrast, iter=1)
    del contrast
    if np.any(factors != 1):  # there are massive neutrinos
        kappa *= factors[-1]
        kappa += healpy.alm2map(healpy.almxfl(modes, factors - factors[-1]), nside)
        modes = healpy.almxfl(modes, factors)
    kappa = kappa.astype(np.float32)
    shear = shear_of(modes, nside).astype(np.float32)
    kappa[~mask] = shear[:, ~mask] = np.nan
    ell = ell[2 : 2 * nside + 1]
    theory = limber.at(limber.power, ell) * pixel_window(nside, ell)
    noise = limber.shot_noise(cell) * factors[ell] ** 2
    measured = healpy.alm2cl(modes)[ell] / mask.mean()
    return LensingMaps(kappa, shear, mask, ell, measured, theory, noise, trusted_ell)
