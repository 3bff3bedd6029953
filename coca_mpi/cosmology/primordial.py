"""The primordial potential Φ, in the convention of the CMB: its value in the matter era."""

from dataclasses import replace

import numpy as np

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology import eisenstein_hu
from coca_mpi.cosmology.background import HUBBLE_DISTANCE, background_for
from coca_mpi.cosmology.spectrum import LinearSpectrum

_PIVOT = 0.05  # 1/Mpc
_LONG_WAVE = 1e-3  # h/Mpc; here the transfer function is near 1, whatever made the spectrum
_MATTER_ERA = 1e-4  # a scale factor, for a background with no radiation


def potential_power(spectrum: LinearSpectrum, c: Cosmology, k: np.ndarray) -> np.ndarray:
    """P_Φ in (Mpc/h)³: Φ is 3/5 of the curvature perturbation, whose amplitude is `a_s`.

    Where that is unknown, it is the power law that gives the `spectrum` its longest waves. There
    δ = (2/3) (ck/H0)² T(k) D Φ / Ωm, where D = a in the matter era, and neutrinos are cold.
    """
    if spectrum.a_s:
        return 9 / 25 * 2 * np.pi**2 * spectrum.a_s / k**3 * (k * c.h / _PIVOT) ** (c.n_s - 1)
    long = np.clip([_LONG_WAVE], *spectrum.k[[0, -1]])
    growth = _MATTER_ERA / background_for(replace(c, m_nu=0.0, radiation=False)).growth(_MATTER_ERA)
    transfer = eisenstein_hu.transfer(long, c.omega_m, c.omega_b, c.h)
    poisson = 2 / 3 * (HUBBLE_DISTANCE * long) ** 2 * transfer * growth / c.omega_m
    return spectrum(long) / poisson**2 * (k / long) ** (c.n_s - 4)
