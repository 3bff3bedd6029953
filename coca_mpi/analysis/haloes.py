"""A catalogue of haloes."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Haloes:
    """This rank's haloes, one row each."""

    ids: np.ndarray  # (n,) uint64, the lowest ID of each halo's particles
    lengths: np.ndarray  # (n,) int64, particles
    masses: np.ndarray  # (n,) float64, M☉/h
    positions: np.ndarray  # (n, 3), the centre of mass in comoving Mpc/h, in [0, size)
    velocities: np.ndarray  # (n, 3), peculiar km/s
    dispersions: np.ndarray  # (n,), km/s along one axis

    def __len__(self) -> int:
        return len(self.ids)
