"""The linear matter power spectrum today, and that of the primordial potential."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from coca_mpi.config.schema import DEFAULT_SIGMA_8, Cosmology
from coca_mpi.cosmology import eisenstein_hu
from coca_mpi.cosmology.background import HUBBLE_DISTANCE, background_for
from coca_mpi.cosmology.neutrinos import Neutrinos

_NO_POWER = 1e-30  # the factor that stands for zero, and still has a logarithm
_PIVOT = 0.05  # 1/Mpc
_LONG_WAVE = 1e-3  # h/Mpc; here the transfer function is near 1, whatever made the spectrum
_MATTER_ERA = 1e-4  # a scale factor, for a background with no radiation

# The k in h/Mpc between which `misfit` compares shapes. Gauges differ on larger scales, and the
# fit has no baryon pressure on smaller ones.
_COMPARED = (0.003, 5.0)
SAME_SHAPE = 0.25  # a `misfit` that allows for the fit's error, neutrinos and lost wiggles


class LinearSpectrum:
    """P in (Mpc/h)³ tabulated at rising k in h/Mpc, continued as power laws past both ends.

    Callers check that the table covers the modes they need; the continuation serves σ8. There is no
    power outside `band`. `warnings` concern the user's table that it came from, if any.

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
        """Return the rms density in spheres of `radius` Mpc/h, on a fixed grid that cannot fail."""
        log_k = np.linspace(np.log(1e-4), np.log(1e3), 8000)
        k = np.exp(log_k) / radius
        x = k * radius
        window = np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
        return float(np.sqrt(np.trapezoid(k**3 * self(k) * window**2, log_k) / (2 * np.pi**2)))

    def scaled(self, factor: float) -> "LinearSpectrum":
        """Return the spectrum of the field multiplied by `factor`, so P times its square."""
        a_s = self.a_s * factor**2 if self.a_s else None
        return LinearSpectrum(self.k, self.power * factor**2, self.source, self.band, a_s)

    def normalised(self, sigma_8: float) -> "LinearSpectrum":
        return self.scaled(sigma_8 / self.sigma_8)

    def of_cold_matter(self, neutrinos: Neutrinos) -> "LinearSpectrum":
        """Return the cold matter's spectrum, given that this one is of all matter."""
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
    """Return the Eisenstein-Hu spectrum, with wiggles."""
    k = np.geomspace(1e-6, 1e5, 5500)
    power = k**n_s * eisenstein_hu.transfer(k, omega_m, omega_b, h) ** 2
    return LinearSpectrum(k, power, "Eisenstein-Hu fit").normalised(sigma_8)


def _expected_spectrum(c: Cosmology) -> LinearSpectrum:
    """Return a spectrum with the cosmology's shape, at the default amplitude."""
    return fitted_spectrum(c.omega_m, c.omega_b, c.h, c.n_s, DEFAULT_SIGMA_8)


def misfit(k: np.ndarray, power: np.ndarray, cosmology: Cosmology) -> float:
    """Return the range of ln(P / expected P), given P at rising `k` in h/Mpc.

    It is infinite if fewer than two points can be compared.
    """
    usable = (k > _COMPARED[0]) & (k < _COMPARED[1]) & (power > 0) & np.isfinite(power)
    if np.count_nonzero(usable) < 2:
        return math.inf
    return float(np.ptp(np.log(power[usable]) - np.log(_expected_spectrum(cosmology)(k[usable]))))


def continued(spectrum: LinearSpectrum, cosmology: Cosmology) -> LinearSpectrum:
    """Continue a table past both ends with the cosmology's shape, in place of power laws."""
    expected = _expected_spectrum(cosmology)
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


def potential_power(spectrum: LinearSpectrum, c: Cosmology, k: np.ndarray) -> np.ndarray:
    """Return the power of the primordial potential Φ, in (Mpc/h)³ at k in h/Mpc.

    As for the CMB, Φ is the value in the matter era: 3/5 of the curvature perturbation, whose
    amplitude is `a_s`.

    Where that is unknown, P_Φ is the power law that gives the `spectrum` its longest waves. There
    δ = (2/3) (ck/H0)² T(k) D Φ / Ωm, where D = a in the matter era, and neutrinos are cold.
    """
    if spectrum.a_s:
        return 9 / 25 * 2 * np.pi**2 * spectrum.a_s / k**3 * (k * c.h / _PIVOT) ** (c.n_s - 1)
    k_long = np.clip([_LONG_WAVE], *spectrum.k[[0, -1]])
    growth = _MATTER_ERA / background_for(replace(c, m_nu=0.0, radiation=False)).growth(_MATTER_ERA)
    transfer = eisenstein_hu.transfer(k_long, c.omega_m, c.omega_b, c.h)
    poisson = 2 / 3 * (HUBBLE_DISTANCE * k_long) ** 2 * transfer * growth / c.omega_m
    return spectrum(k_long) / poisson**2 * (k / k_long) ** (c.n_s - 4)
