"""The abundance of haloes: counted, and from a published fit."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.parallel.communicator import Communicator

FIT = "Watson et al. (2013), b = 0.2"
_BINS_PER_DECADE = 5
_HEAVIEST = 5e15  # M☉/h. Bins reach it even if empty, so that every seed has the same ones


class MassFunction(NamedTuple):
    """The edges of the bins in M☉/h, the haloes in each, and the box's volume in (Mpc/h)³."""

    edges: np.ndarray
    counts: np.ndarray
    volume: float

    @property
    def masses(self) -> np.ndarray:
        """The geometric centre of each bin, in M☉/h."""
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    @property
    def abundance(self) -> np.ndarray:
        """The abundance dn/dlnM in each bin, in (h/Mpc)³."""
        return self.counts / (self.volume * np.diff(np.log(self.edges)))


def mass_function(
    comm: Communicator, lengths: np.ndarray, min_particles: int, particle_mass: float, size: float
) -> MassFunction:
    """Bin all ranks' halo `lengths`, for particles of `particle_mass` M☉/h. Collective."""
    longest = comm.allreduce(int(lengths.max(initial=min_particles)), max)
    decades = np.log10(max(longest + 1, _HEAVIEST / particle_mass) / min_particles)
    steps = np.arange(np.ceil(decades * _BINS_PER_DECADE) + 1) / _BINS_PER_DECADE
    # Lengths are whole numbers, so a bin has its true width only if it ends half-way between two.
    edges = np.unique(np.round(min_particles * 10**steps)) - 0.5
    return MassFunction(edges * particle_mass, comm.sum(np.histogram(lengths, edges)[0]), size**3)


def fitted_abundance(
    spectrum: LinearSpectrum, background: Background, a: float | np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Return the mean of dn/dlnM, in (h/Mpc)³, between `edges` in M☉/h.

    It is the universal fit to friends-of-friends haloes of Watson et al. (2013, MNRAS 433, 1230).
    Scale factors of shape (n, 1, 1) give n rows.
    """
    mean_density = 1e10 * CRITICAL_DENSITY * background.omega_cb
    log_edges = np.log(edges)
    nodes = np.linspace(log_edges[0] - 0.5, log_edges[-1] + 0.5, 12)
    radii = np.cbrt(3 * np.exp(nodes) / (4 * np.pi * mean_density))
    log_sigma = CubicSpline(nodes, np.log([spectrum.sigma(radius) for radius in radii]))
    points, weights = np.polynomial.legendre.leggauss(4)
    log_mass = log_edges[:-1, None] + np.diff(log_edges)[:, None] * (points + 1) / 2
    sigma = np.exp(log_sigma(log_mass)) * background.growth(a)
    multiplicity = 0.282 * ((1.406 / sigma) ** 2.163 + 1) * np.exp(-1.210 / sigma**2)
    abundance = multiplicity * mean_density / np.exp(log_mass) * np.abs(log_sigma(log_mass, 1))
    return abundance @ weights / 2
