"""The linear matter power spectrum today."""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from coca_mpi.cosmology import eisenstein_hu
from coca_mpi.cosmology.neutrinos import Neutrinos

_NO_POWER = 1e-30  # the factor that stands for zero, and still has a logarithm


class LinearSpectrum:
    """P in (Mpc/h)³ tabulated at rising k in h/Mpc, continued as power laws past both ends.

    Callers check that the table covers the modes they need; the continuation serves σ8. There is no
    power outside `band`. `warnings` are warnings about the user's table that it came from.

    With massive `neutrinos` it is the cold matter's, and `matter_sigma_8` is that of all matter.
    `a_s` is the primordial amplitude at 0.05/Mpc, if the code that made the spectrum knew it.
    """

    def __init__(
        self,
        k: np.ndarray,
        power: np.ndarray,
        source: str,
        band: tuple[float, float] = (0.0, math.inf),
        a_s: float | None = None,
    ) -> None:
        self.k = k
        self.power = power
        self.source = source
        self.band = band
        self.a_s = a_s
        self.warnings: tuple[str, ...] = ()
        log_k = np.log(k)
        log_p = np.log(power)
        self._log_power = Akima1DInterpolator(log_k, log_p, method="makima")
        self._ends = log_k[[0, -1]]
        # Slopes over a factor of two in k, so that one wiggle does not set them.
        inner = np.clip(self._ends + np.log([2, 0.5]), *self._ends)
        self._slopes = (log_p[[0, -1]] - self._log_power(inner)) / (self._ends - inner)
        self.sigma_8 = self.matter_sigma_8 = self.sigma(8.0)
        self.neutrinos: Neutrinos | None = None

    def __call__(self, k: np.ndarray) -> np.ndarray:
        log_k = np.log(k)
        inside = np.clip(log_k, *self._ends)
        slope = np.where(log_k < inside, *self._slopes)
        power = np.exp(self._log_power(inside) + slope * (log_k - inside))
        return power * np.where((k < self.band[0]) | (k > self.band[1]), _NO_POWER, 1.0)

    def sigma(self, radius: float) -> float:
        """The rms density in spheres of `radius` Mpc/h, on a fixed grid that cannot fail."""
        log_k = np.linspace(np.log(1e-4), np.log(1e3), 8000)
        k = np.exp(log_k) / radius
        x = k * radius
        window = np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
        return float(np.sqrt(np.trapezoid(k**3 * self(k) * window**2, log_k) / (2 * np.pi**2)))

    def scaled(self, factor: float) -> "LinearSpectrum":
        """With the amplitude of the field, not of the power, multiplied by `factor`."""
        a_s = self.a_s and self.a_s * factor**2
        return LinearSpectrum(self.k, self.power * factor**2, self.source, self.band, a_s)

    def normalised(self, sigma_8: float) -> "LinearSpectrum":
        return self.scaled(sigma_8 / self.sigma_8)

    def of_cold_matter(self, neutrinos: Neutrinos) -> "LinearSpectrum":
        """Given that this is the spectrum of all matter."""
        power = self.power / neutrinos.all_matter(self.k, 1.0) ** 2
        cold = LinearSpectrum(self.k, power, self.source, self.band, self.a_s)
        cold.warnings = self.warnings
        cold.neutrinos = neutrinos
        cold.matter_sigma_8 = self.sigma_8
        return cold


@lru_cache(maxsize=64)
def fitted_spectrum(
    omega_m: float, omega_b: float, h: float, n_s: float, sigma_8: float
) -> LinearSpectrum:
    """The Eisenstein-Hu spectrum, with wiggles."""
    k = np.geomspace(1e-6, 1e5, 5500)
    power = k**n_s * eisenstein_hu.transfer(k, omega_m, omega_b, h) ** 2
    return LinearSpectrum(k, power, "Eisenstein-Hu fit").normalised(sigma_8)
