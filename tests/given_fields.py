"""Linear fields as a user would make them, with NumPy's own transforms."""

import numpy as np

from coca_mpi.cosmology.spectrum import fitted_spectrum


def gaussian_field(side, size, seed):
    """Today's, in the default cosmology."""
    n = np.fft.fftfreq(side, 1 / side)
    k = 2 * np.pi / size * np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n**2)
    power = fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.8102)(np.maximum(k, 1e-9)) * (k > 0)
    noise = np.fft.fftn(np.random.default_rng(seed).normal(size=(side,) * 3))
    return np.fft.ifftn(noise * np.sqrt(power * (side / size) ** 3)).real
