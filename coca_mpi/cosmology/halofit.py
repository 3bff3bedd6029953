"""The non-linear power spectrum, by the fit of Takahashi et al. (2012, ApJ 761, 152).

It takes any linear spectrum, where CAMB's takes only its own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum

_K = np.geomspace(1e-4, 1e4, 400)  # h/Mpc
_RADII = np.geomspace(1e-3, 30, 120)  # Mpc/h
_Y2 = np.outer(_RADII, _K) ** 2
# These Gaussian filters give the variance at each radius, and two of its derivatives.
_FILTERS = np.exp(-_Y2) * np.array([_Y2**0, 2 * _Y2, 4 * _Y2 * (1 - _Y2)]) * np.log(_K[1] / _K[0])


def non_linear_power(
    spectrum: LinearSpectrum, background: Background, k: np.ndarray, a: float
) -> np.ndarray:
    """Return the cold matter's non-linear P(k) at scale factor `a`, in (Mpc/h)³ at k in h/Mpc."""

    def linear(k: np.ndarray) -> np.ndarray:
        """Return the dimensionless linear power Δ²(k)."""
        growth = spectrum.neutrinos.growth(k, a) if spectrum.neutrinos else background.growth(a)
        return spectrum(k) * growth**2 * k**3 / (2 * np.pi**2)

    variance, first, second = _FILTERS @ linear(_K)
    # Find the radius at which the variance is 1, and the slope n and curvature c there.
    curves = np.log(_RADII), first / variance - 3, (first / variance) ** 2 + second / variance
    log_radius, n, c = (np.interp(0, -np.log(variance), curve) for curve in curves)
    matter = background.omega_cb / (a**3 * background.expansion_squared(a))
    dark = (1 - matter) * (1 + background.w0 + background.wa * (1 - a))

    a_n = 10 ** (
        np.polyval([0.2250, 0.9903, 2.3706, 2.8553, 1.5222], n) - 0.6038 * c + 0.1749 * dark
    )
    b_n = 10 ** (np.polyval([0.5716, 0.5864, -0.5642], n) - 1.5474 * c + 0.2279 * dark)
    c_n = 10 ** (np.polyval([0.8161, 2.0404, 0.3698], n) + 0.5869 * c)
    gamma = 0.1971 - 0.0843 * n + 0.8460 * c
    nu = 10 ** (5.2105 + 3.6902 * n)
    alpha = abs(np.polyval([-0.1959, 1.3373, 6.0835], n) - 5.5274 * c)
    beta = np.polyval([0.3980, 1.2490, 0.3157, -0.7354, 2.0379], n) - 0.1682 * c
    f1, f2, f3 = matter ** np.array([-0.0307, -0.0585, 0.0743])

    y = k * np.exp(log_radius)
    delta2 = linear(k)
    two_halo = delta2 * (1 + delta2) ** beta / (1 + alpha * delta2) * np.exp(-y / 4 - y**2 / 8)
    one_halo = a_n * y ** (3 * f1) / (1 + b_n * y**f2 + (c_n * f3 * y) ** (3 - gamma))
    return (two_halo + one_halo / (1 + nu / y**2)) * 2 * np.pi**2 / k**3


def power_along_the_cone(
    spectrum: LinearSpectrum,
    background: Background,
    ell: np.ndarray,
    nodes: np.ndarray,
    distances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the non-linear P at k = (ℓ + 1/2) / χ, of the cold matter and of all matter.

    Each is (distances, ℓ), in (Mpc/h)³, at the time that is seen at the distance χ. It is computed
    at the rising `nodes` in Mpc/h, and interpolated.
    """

    def table(values: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        rows = np.log(
            [
                values((ell + 0.5) / node, background.scale_factor_at_distance(node))
                for node in nodes
            ]
        )
        columns = [np.interp(np.log(distances), np.log(nodes), each) for each in rows.T]
        return np.exp(np.transpose(columns))

    cold = table(partial(non_linear_power, spectrum, background))
    if not spectrum.neutrinos:
        return cold, cold
    return cold, cold * table(spectrum.neutrinos.all_matter) ** 2
