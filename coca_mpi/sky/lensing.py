"""Convergence and shear from mass shells, by Born's approximation in a flat universe.

Limber's integral says what their C_ℓ should be, and up to which ℓ it can be trusted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import CRITICAL_DENSITY, HUBBLE_DISTANCE, Background
from coca_mpi.cosmology.halofit import power_along_the_cone
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.sky.behind import MatterBehind
from coca_mpi.sky.harmonics import analysis, highest_mode, spin_2_synthesis, synthesis
from coca_mpi.sky.shells import Shells

_SAMPLES = 32  # of a shell's depth
_SOURCE_PLANES = 500
NEGLIGIBLE_SHARE = 1e-3  # of the sources, that may be behind the cone without a warning
PIXEL_CHUNK = 1 << 20  # pixels that are worked on at once, to bound temporary arrays
_CACHED_PIXELS = 1 << 15  # of a shell, which stay in the cache while each source takes them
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


@dataclass(frozen=True)
class CrossSpectra:
    """The spectra of κ between all sources, each (sources, sources, ℓ), at the multipoles `ell`.

    They are symmetric, and their diagonals are the spectra of each source's `LensingMaps`. Sources
    are lensed by the same particles, so there is shot noise between them too.
    """

    ell: np.ndarray
    c_ell: np.ndarray
    theory: np.ndarray
    shot_noise: np.ndarray

    @property
    def pixel_window(self) -> np.ndarray:
        """The factor by which the pixels lower C_ℓ, (ℓ,). Both `c_ell` and `theory` have it."""
        return pixel_window(self.ell[-1] // 2, self.ell)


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


def mean_masses(background: Background, shells: Shells) -> np.ndarray:
    """Return the particles' mean mass in a pixel of each shell, in 10¹⁰ M☉/h."""
    density = CRITICAL_DENSITY * background.omega_cb
    return density * 4 * np.pi / 3 * np.diff(shells.edges**3) / shells.pixels


def shell_weights(background: Background, source: Source, edges: np.ndarray) -> np.ndarray:
    """Return the convergence from a unit contrast in each shell between `edges` in Mpc/h."""
    depths = np.diff(edges)
    distances = edges[:-1, None] + np.outer(depths, np.arange(0.5, _SAMPLES)) / _SAMPLES
    return source.efficiency(background, distances).mean(axis=1) * depths


def measured_ell(nside: int) -> np.ndarray:
    """Return the multipoles at which spectra are given."""
    return np.arange(2, 2 * nside + 1)


def theory_ell(nside: int) -> np.ndarray:
    """Return the multipoles at which Limber's integral is taken."""
    return np.geomspace(2, max(3 * nside, 100), _MULTIPOLES)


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

    ell = np.arange(highest_mode(nside) + 1)
    factors = -np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))
    return spin_2_synthesis(healpy.almxfl(modes, factors), nside)


class Limber:
    """Limber's integral for a `source`, over the `shells` and any Gaussian matter `behind` them.

    `power` is the C_ℓ of the convergence. It and the methods' results are at the multipoles `ell`.
    """

    def __init__(
        self,
        spectrum: LinearSpectrum,
        background: Background,
        source: Source,
        shells: Shells,
        behind: MatterBehind | None = None,
    ) -> None:
        self.background = background
        self.source = source
        self.shells = shells
        self.behind = behind
        self.ell = theory_ell(shells.nside)
        depth = min(shells.farthest, background.comoving_distance(1 / (1 + source.redshifts[-1])))
        self._step = depth / _DEPTHS
        self._distances = np.arange(0.5, _DEPTHS) * self._step
        self._k = (self.ell + 0.5) / self._distances[:, None]
        nodes = depth * np.linspace(0.5 / _DEPTHS**0.5, 1, _TIMES) ** 2
        self._cold, self._all = power_along_the_cone(
            spectrum, background, self.ell, nodes, self._distances
        )
        self._efficiency = source.efficiency(background, self._distances)
        self._in_the_cone = self._integral(self._all)
        self.power = self._in_the_cone
        if behind:
            self._efficiency_behind = source.efficiency(background, behind.distances)
            self.power = self.power + behind.power(self._efficiency_behind, self._efficiency_behind)
        self.weights = shell_weights(background, source, shells.edges)

    def _integral(self, power: np.ndarray, efficiency: np.ndarray | None = None) -> np.ndarray:
        efficiency = self._efficiency if efficiency is None else efficiency
        return (efficiency / self._distances) ** 2 @ power * self._step

    def at(self, values: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """Interpolate positive `values` from the theory's own multipoles to `ell`."""
        return np.exp(np.interp(np.log(np.maximum(ell, 1)), np.log(self.ell), np.log(values)))

    @cached_property
    def all_over_cold(self) -> np.ndarray:
        """The factor in a_ℓm that adds the neutrinos to a map of the particles."""
        return np.sqrt(self._in_the_cone / self._integral(self._cold))

    def correlation(self, other: "Limber") -> np.ndarray:
        """Return the correlation coefficient with another source's κ, behind the same shells."""
        if other._step < self._step:  # only the matter in front of the nearer source is shared
            return other.correlation(self)
        efficiency = other.source.efficiency(other.background, self._distances)
        cross = self._efficiency * efficiency / self._distances**2 @ self._all * self._step
        if self.behind and other.behind:
            cross += self.behind.power(self._efficiency_behind, other._efficiency_behind)
        return cross / np.sqrt(self.power * other.power)

    def gaussian_modes(self) -> np.ndarray:
        """Return the a_ℓm of the κ that the matter `behind` causes, with the pixel window."""
        import healpy

        assert self.behind is not None
        nside = self.shells.nside
        highest = highest_mode(nside)
        modes = self.behind.modes(self._efficiency_behind, highest)
        return healpy.almxfl(modes, np.sqrt(pixel_window(nside, np.arange(highest + 1))))

    def shot_noise(self, other: "Limber", cell: float) -> float:
        """Return the C_ℓ of Poisson particles `cell` Mpc/h apart, between two sources' κ.

        Particles from a lattice have less.
        """
        volumes = np.diff(self.shells.edges**3)
        return float(np.sum(self.weights * other.weights * 3 * cell**3 / volumes))

    def share_below(self, k: float) -> np.ndarray:
        """Return the share of C_ℓ that comes from the cone's wavenumbers below `k` in h/Mpc."""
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
        return np.maximum(np.abs(power - self._in_the_cone), misfit) / self.power

    def highest_ell(self, k_max: float, cell: float) -> int:
        """Return the ℓ up to which the map can be trusted, if P(k) can up to `k_max` in h/Mpc."""
        unresolved = (self._in_the_cone / self.power - self.share_below(k_max)) / _UNRESOLVED
        excess = np.maximum(unresolved, self.shot_noise(self, cell) / self.power / _NOISE)
        limit = np.interp(1, np.maximum.accumulate(excess), self.ell)
        return int(min(limit, self.shells.nside))


def expected_spectra(first: Limber, second: Limber, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the theory and the shot noise of the spectrum between two maps, at `measured_ell`.

    The theory has the pixel window. `cell` is the particles' spacing in Mpc/h.
    """
    nside = first.shells.nside
    ell = measured_ell(nside)
    power = first.at(first.power, ell)
    if second is not first:
        correlation = np.interp(np.log(ell), np.log(first.ell), first.correlation(second))
        power = correlation * np.sqrt(power * second.at(second.power, ell))
    factors = first.at(first.all_over_cold, ell) * second.at(second.all_over_cold, ell)
    return power * pixel_window(nside, ell), first.shot_noise(second, cell) * factors


def convergences(limbers: Sequence[Limber], mass_of: ShellMasses, shells: int) -> list[np.ndarray]:
    """Return the RING maps of κ that the particles cause, for sources behind the same shells.

    The nearest `shells` are read, each once, one at a time. They must hold all that lens a source.
    """
    kappas = [np.full(each.shells.pixels, -each.weights.sum()) for each in limbers]
    per_mass = [each.weights / mean_masses(each.background, each.shells) for each in limbers]
    for shell in range(shells):
        mass = mass_of(shell)
        for first in range(0, len(mass), _CACHED_PIXELS):
            part = slice(first, first + _CACHED_PIXELS)
            masses = mass[part].astype(float)
            for kappa, factors in zip(kappas, per_mass, strict=True):
                if factors[shell]:
                    kappa[part] += factors[shell] * masses
    return kappas


def lensing_maps(
    limber: Limber, kappa: np.ndarray, mask: np.ndarray, cell: float, trusted_ell: int
) -> tuple[LensingMaps, np.ndarray]:
    """Return a source's maps and spectra, and the a_ℓm of its masked κ up to the last `ell`.

    `kappa` is from `convergences`, and is overwritten. `mask` marks the RING pixels that have data,
    and `cell` is the particles' spacing in Mpc/h.
    """
    import healpy

    nside = limber.shells.nside
    highest = highest_mode(nside)
    factors = limber.at(limber.all_over_cold, np.arange(highest + 1))
    if limber.behind:  # it has its neutrinos already, so the factors are taken out
        kappa += synthesis(healpy.almxfl(limber.gaussian_modes(), 1 / factors), nside)
    contrast = np.where(mask, kappa - kappa.mean(where=mask), 0)
    modes = analysis(contrast, nside)
    del contrast
    if np.any(factors != 1):  # there are massive neutrinos
        kappa *= factors[-1]
        kappa += synthesis(healpy.almxfl(modes, factors - factors[-1]), nside)
        modes = healpy.almxfl(modes, factors)
    kappa = kappa.astype(np.float32)
    shear = shear_of(modes, nside).astype(np.float32)
    kappa[~mask] = shear[:, ~mask] = np.nan
    ell = measured_ell(nside)
    modes = healpy.resize_alm(modes, highest, highest, ell[-1], ell[-1])
    measured = measured_spectrum(modes, modes, mask.mean())
    theory, noise = expected_spectra(limber, limber, cell)
    return LensingMaps(kappa, shear, mask, ell, measured, theory, noise, trusted_ell), modes


def measured_spectrum(first: np.ndarray, second: np.ndarray, sky_share: float) -> np.ndarray:
    """Return the C_ℓ from ℓ = 2 between two sets of a_ℓm, of maps on a share of the sky."""
    import healpy

    return healpy.alm2cl(first, second)[2:] / sky_share
