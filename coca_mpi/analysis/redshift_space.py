"""Redshift space along z, for a distant observer, and the multipoles of the power spectrum."""

from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import spectra
from coca_mpi.catalogues.columns import Catalogue
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.units import HUBBLE, km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.io.gadget import wrapped
from coca_mpi.mesh.fft import SlabFFT


class Multipoles(NamedTuple):
    """Each shell's mean k in h/Mpc, its P_ℓ in (Mpc/h)³, and its number of independent modes."""

    k: np.ndarray
    monopole: np.ndarray
    quadrupole: np.ndarray
    hexadecapole: np.ndarray
    modes: np.ndarray


def shift_per_velocity(background: Background, a: float) -> float:
    """Return 1 / aH, the apparent shift in comoving Mpc/h for a peculiar velocity of 1 km/s."""
    return float(1 / (a * HUBBLE * background.expansion(a)))


def shift_per_momentum(background: Background, a: float) -> float:
    """Return the apparent shift in lattice cells for unit momentum."""
    return km_per_s(1.0, a) * shift_per_velocity(background, a)


def in_redshift_space(particles: Particles, background: Background, a: float) -> Particles:
    """Return the particles, shifted along z by their peculiar velocities."""
    x = particles.x.copy()
    x[2] += particles.p[2] * np.float32(shift_per_momentum(background, a))
    return Particles.of(particles.block, x, particles.p)


def halo_modes(
    fft: SlabFFT, size: float, haloes: Catalogue, shift: float = 0.0, interlace: bool = True
) -> np.ndarray:
    """Return the Fourier coefficients of the contrast of haloes or galaxies. Collective.

    The box has `size` Mpc/h. `shift` is `shift_per_velocity`, or 0 for real space. The result is
    NaN if no rank has any.
    """
    count = fft.comm.total(len(haloes))
    if count == 0:
        return np.full(fft.spectrum_shape, np.nan, np.complex64)
    positions = haloes.positions
    if shift:
        positions = positions + haloes.velocities * [0, 0, shift]
    positions = wrapped(positions, size)
    density = Density(fft.comm, fft.side, fft.side, interlace)
    return density.add_positions(positions, size, count).modes(fft)


def multipoles(fft: SlabFFT, size: float, modes: np.ndarray) -> Multipoles:
    """Measure P_ℓ from a field's Fourier coefficients, in a box of `size` Mpc/h. Collective."""
    p0 = spectra(fft, size, modes)
    p2 = spectra(fft, size, modes, order=2)
    p4 = spectra(fft, size, modes, order=4)
    return Multipoles(p0.k, p0.first, p2.first, p4.first, p0.modes)
