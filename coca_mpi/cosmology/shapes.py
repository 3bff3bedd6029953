"""How far a tabulated spectrum's shape is from the one that a cosmology predicts."""

import math

import numpy as np

from coca_mpi.config.schema import DEFAULT_SIGMA_8, Cosmology
from coca_mpi.cosmology.spectrum import LinearSpectrum, fitted_spectrum

# In h/Mpc. Gauges differ on larger scales, and the fit has no baryon pressure on smaller ones.
_COMPARED = (0.003, 5.0)
SAME_SHAPE = 0.25  # a `misfit` that allows for the fit's error, neutrinos and lost wiggles


def expected_spectrum(c: Cosmology) -> LinearSpectrum:
    """Return a spectrum with the cosmology's shape, at the default amplitude."""
    return fitted_spectrum(c.omega_m, c.omega_b, c.h, c.n_s, DEFAULT_SIGMA_8)


def misfit(k: np.ndarray, power: np.ndarray, cosmology: Cosmology) -> float:
    """Return the range of ln(P / expected P), given P at rising `k` in h/Mpc.

    It is infinite if fewer than two points can be compared.
    """
    usable = (k > _COMPARED[0]) & (k < _COMPARED[1]) & (power > 0) & np.isfinite(power)
    if np.count_nonzero(usable) < 2:
        return math.inf
    return float(np.ptp(np.log(power[usable]) - np.log(expected_spectrum(cosmology)(k[usable]))))


def continued(spectrum: LinearSpectrum, cosmology: Cosmology) -> LinearSpectrum:
    """Continue a table past both ends with the cosmology's shape, in place of power laws."""
    expected = expected_spectrum(cosmology)
    ends = spectrum.k[[0, -1]]
    low, high = spectrum.power[[0, -1]] / expected(ends)
    below = expected.k < 0.99 * ends[0]
    above = expected.k > 1.01 * ends[1]
    return LinearSpectrum(
        np.concatenate([expected.k[below], spectrum.k, expected.k[above]]),
        np.concatenate([low * expected.power[below], spectrum.power, high * expected.power[above]]),
        spectrum.source,
        spectrum.band,
    )
