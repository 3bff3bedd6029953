"""Satellites in haloes of the profile of Navarro, Frenk & White (1997, ApJ 490, 493)."""

from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid

# c = A (M / _PIVOT)^B (1 + z)^C, from z = 0 to 2: Duffy et al. (2008, MNRAS 390, L64).
_FITS = {
    "200m": (10.14, -0.081, -1.01),
    "vir": (7.85, -0.081, -0.71),
    "200c": (5.71, -0.084, -0.47),
}
_PIVOT = 2e12  # M☉/h
# R500c / R200c and M500c / M200c, within 5% for c200c from 3 to 6.
_RADIUS_500 = 0.65
_MASS_500 = 0.69
_SORTING_BINS = 200  # for each e-fold of enclosed mass, which is finer than the table


def concentration(name: str, masses: np.ndarray, a: float | np.ndarray) -> np.ndarray:
    """Return the concentrations of haloes with `masses` in M☉/h, by the overdensity `name`."""
    if name == "500c":
        return _RADIUS_500 * concentration("200c", masses / _MASS_500, a)
    amplitude, mass_slope, redshift_slope = _FITS[name]
    return amplitude * (masses / _PIVOT) ** mass_slope * a**-redshift_slope


def _enclosed(x: np.ndarray) -> np.ndarray:
    """Return the mass within x scale radii, up to a factor."""
    return np.log1p(x) - x / (1 + x)


@cache
def _table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate ln x, the logarithm of `_enclosed`, and σ² in G / r_s times that same factor."""
    log_x = np.linspace(-10, 10, 1000)
    x = np.exp(log_x)
    weight = _enclosed(x) / (x * (1 + x)) ** 2
    pressure = -cumulative_trapezoid(weight[::-1], log_x[::-1], initial=0)[::-1]
    return log_x, np.log(_enclosed(x)), x * (1 + x) ** 2 * pressure


def orbits_in(concentrations: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the radius that holds each share of a halo's mass, and the dispersion there.

    The radius is in units of the halo's. The dispersion is along one axis, in units of the halo's
    circular velocity, by the isotropic Jeans equation.
    """
    log_x, log_mass, variance = _table()
    halo_mass = _enclosed(concentrations)
    log_inside = np.log(shares * halo_mass + 1e-30)
    # np.interp is several times as fast on nearly sorted points, and 16-bit integers sort quickly.
    order = np.argsort((_SORTING_BINS * log_inside).astype(np.int16), kind="stable")
    log_radii = np.empty(len(shares))
    variances = np.empty(len(shares))
    in_order = np.interp(log_inside[order], log_mass, log_x)
    log_radii[order] = in_order
    variances[order] = np.interp(in_order, log_x, variance)
    dispersions = np.sqrt(variances * concentrations / halo_mass)
    return np.exp(log_radii) / concentrations, dispersions
