"""Massive neutrinos as a linear field that follows the cold matter.

Their contrast is the cold matter's times a ratio of transfer functions. Cold matter then grows
faster on the scales where neutrinos cluster.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from coca_mpi.cosmology.background import Background

SHAPES = 2  # functions of k; two hold the growth to 0.04% for 1 eV
_FITTED_FROM = 0.02  # the scale factor from which the shapes are chosen to fit


class Neutrinos:
    """The scale-dependent growth of cold matter beside massive neutrinos.

    `ratio`, (times, k), is δ_ν / δ_cb at rising scale factors `a` up to 1 and at `k` in h/Mpc.

    The growth of cold matter is D(k, a) = D1(a) + Σ_j c_j(a) shape_j(k), with D(k, 1) = 1. D1 is
    the background's, which holds on small scales.
    """

    def __init__(
        self, background: Background, k: np.ndarray, a: np.ndarray, ratio: np.ndarray
    ) -> None:
        self._background = background
        self._log_k = np.log(k)
        self._source = CubicSpline(
            np.log(a), 1 + ratio * (background.omega_nu / background.omega_cb)
        )
        times = np.geomspace(a[0], 1, 300)
        growth, momentum = self._growing_modes(times)
        small_scale = np.array([background.growth(times), background.growth_momentum(times)])
        small_scale = small_scale[..., None]
        # The excess over small scales of the growth, of its momentum and of its gravity.
        excess = np.array([growth, momentum, growth * self._source(np.log(times))])
        excess -= small_scale[[0, 1, 0]]
        relative = (excess[:2] / small_scale)[:, times >= _FITTED_FROM].reshape(-1, len(k))
        shapes = np.linalg.svd(relative, full_matrices=False)[2][:SHAPES]
        # A checkpoint holds fields of these shapes, so their signs must not depend on the machine.
        self._shapes = shapes * np.sign(shapes[:, :1])
        self._weights = CubicSpline(np.log(times), excess @ self._shapes.T, axis=1)

    def _growing_modes(self, times: np.ndarray) -> np.ndarray:
        """Solve for D(k, a) and its momentum, and return them as (2, times, k)."""
        background = self._background
        log_a = np.log(times)

        def rates(log_a: float, state: np.ndarray) -> np.ndarray:
            a = np.exp(log_a)
            growth, momentum = state.reshape(2, -1)
            force = background.kick_rate(a) * self._source(log_a) * growth
            return a * np.concatenate([background.drift_rate(a) * momentum, force])

        start = [background.growth(times[0]), background.growth_momentum(times[0])]
        initial = np.repeat(start, len(self._log_k))
        solved = solve_ivp(rates, log_a[[0, -1]], initial, t_eval=log_a, rtol=1e-8, atol=1e-30).y
        modes = solved.reshape(2, -1, len(times)).swapaxes(1, 2)
        return modes / modes[0, -1]

    def source(self, k: ArrayLike, a: float) -> np.ndarray:
        """Return the density that gravitates, over that of cold matter alone."""
        return np.interp(np.log(k), self._log_k, self._source(np.log(a)))

    def all_matter(self, k: ArrayLike, a: float) -> np.ndarray:
        """Return δ_m / δ_cb, where δ_m = (1 - f_ν) δ_cb + f_ν δ_ν."""
        return self.source(k, a) * (self._background.omega_cb / self._background.omega_m)

    def shapes(self, k: ArrayLike) -> np.ndarray:
        """Return shape_j(k), as (SHAPES, *k.shape)."""
        return np.array([np.interp(np.log(k), self._log_k, shape) for shape in self._shapes])

    def weights(self, a: float) -> np.ndarray:
        """Return the c_j, their momenta and the g that sustains their growth, as (3, SHAPES)."""
        return self._weights(np.log(a))

    def growth(self, k: ArrayLike, a: float) -> np.ndarray:
        """Return D(k, a)."""
        return self._background.growth(a) + self.weights(a)[0] @ self.shapes(k)
