"""Where an observer sees things."""

import numpy as np

from coca_mpi.cosmology.background import HUBBLE_DISTANCE, Background
from coca_mpi.cosmology.units import HUBBLE


def angles_of(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA in [0, 360) and Dec, in degrees, of vectors (n, 3). The z axis is the north pole."""
    x, y, z = offsets.T
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sky_columns(
    background: Background, offsets: np.ndarray, velocities: np.ndarray
) -> dict[str, np.ndarray]:
    """From comoving Mpc/h and peculiar km/s, each (n, 3), for an observer at rest."""
    distances = np.linalg.norm(offsets, axis=1)
    (ra, dec) = angles_of(offsets)
    away = np.einsum("na,na->n", offsets, velocities) / np.maximum(distances, 1e-30)
    stretch = 1 / background.seen_at(distances)
    observed = stretch * (1 + away / (HUBBLE * HUBBLE_DISTANCE))
    return {"ra": ra, "dec": dec, "z_cosmo": stretch - 1, "z_obs": observed - 1}
