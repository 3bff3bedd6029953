"""The peaks of the linear field that become rich clusters, which long gaps between forces upset."""

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.linear_theory import linear_modes, spectrum_of
from coca_mpi.initial.noise import mode_amplitudes
from coca_mpi.mesh.fft import SlabFFT, frequencies
from coca_mpi.parallel.communicator import Communicator

PEAK_RADIUS = 6.0  # Mpc/h, of a Gaussian filter


def _filter(side: int, size: float, radius: float = PEAK_RADIUS) -> tuple[np.ndarray, np.ndarray]:
    """Every mode's squared wavenumber, in fundamentals, and the filter there; (side,) * 3."""
    n = frequencies(side) ** 2
    squares = n[:, None, None] + n[:, None] + n
    return squares, np.exp(-0.5 * squares * (2 * np.pi * radius / size) ** 2)


def peak_modes(
    spectrum: LinearSpectrum, size: float, side: int, radius: float = PEAK_RADIUS
) -> np.ndarray:
    """The modes of the mean field around a one-sigma peak at the origin.

    Sigma includes the waves that are too long for the box, or a small box would never hold the
    clusters of a survey.
    """
    squares, window = _filter(side, size, radius)
    shape = mode_amplitudes(spectrum, size, side)[squares] ** 2 * window
    k = np.geomspace(1e-4, 10 / radius, 400)
    variance = np.trapezoid(k**2 * spectrum(k) * np.exp(-((k * radius) ** 2)), k) / (2 * np.pi**2)
    return shape[..., : side // 2 + 1] * (np.sqrt(variance) / np.sum(shape * window))


def highest_peak(config: Config) -> float:
    """The largest value of a run's filtered linear density. On one rank."""
    side = config.box.particles
    fft = SlabFFT(Communicator(), side)
    modes = linear_modes(fft, config, spectrum_of(config))
    modes *= _filter(side, config.box.size)[1][..., : side // 2 + 1]
    return float(fft.backward(modes).max())
