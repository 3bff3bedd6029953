"""Corrects the masses of haloes that have few particles, so that their abundance is right."""

from dataclasses import dataclass, replace

import numpy as np

from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.cosmology.lattice import Lattice

# Friends-of-friends groups of few particles are too heavy. Spheres are too light, the more so the
# softer the force and the denser the halo. So a mass of N particles is multiplied by
#
#     exp[(A + B ε σ) (N / 20)^_POWER],
#
# where ε is the softening in cells and σ is `Lattice.rms` at that time. A and B are fitted to the
# masses of equal abundance in runs with twice the particles per side; see docs/haloes.md.
_COEFFICIENTS = {
    "fof": (-0.075, -0.047),
    "200m": (-0.007, 0.169),
    "vir": (-0.014, 0.257),
    "200c": (-0.011, 0.342),
    "500c": (0.035, 0.428),
}
_POWER = -0.45
# Outside the ranges that were fitted, the correction keeps its value at their edges.
_SOFTENINGS = (0.05, 0.2)
_RMS = (1.5, 4.5)
_FEWEST_PARTICLES = 15


@dataclass(frozen=True)
class MassCorrection:
    """The correction for a run whose pair force has this `softening`, in cells.

    `particle_mass` is in M☉/h.
    """

    lattice: Lattice
    softening: float
    particle_mass: float

    def factors(self, definition: str, masses: np.ndarray, a: float | np.ndarray) -> np.ndarray:
        """Return the factor for each mass in M☉/h, at one scale factor or at one for each."""
        constant, slope = _COEFFICIENTS[definition]
        rms = np.clip(self.lattice.rms * self.lattice.background.growth(a), *_RMS)
        strength = constant + slope * np.clip(self.softening, *_SOFTENINGS) * rms
        particles = np.maximum(masses / self.particle_mass, _FEWEST_PARTICLES)
        return np.exp(strength * (particles / 20) ** _POWER).astype(masses.dtype)

    def apply(self, haloes: Haloes, a: float | np.ndarray) -> Haloes:
        """Return the haloes with every mass corrected, and radii that keep their overdensities."""
        columns = haloes.columns()
        changes = {"masses": haloes.masses * self.factors("fof", haloes.masses, a)}
        for definition in _COEFFICIENTS:
            if f"m{definition}" in columns:
                factors = self.factors(definition, columns[f"m{definition}"], a)
                changes[f"m{definition}"] = columns[f"m{definition}"] * factors
                changes[f"r{definition}"] = columns[f"r{definition}"] * np.cbrt(factors)
        return replace(haloes, **changes)
