"""The reduced bispectrum, from products of fields filtered to shells (Scoccimarro 2000)."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from coca_mpi.mesh.fft import SlabFFT, frequencies

Triangle = tuple[float, float, float]  # sides in h/Mpc


def squeezed(k_max: float, k_long: float = 0.098, count: int = 8) -> list[Triangle]:
    """Return the paper's first configuration: one long wave, and two equal short ones."""
    return [(k_long, k, k) for k in np.geomspace(1.5 * k_long, k_max, count).tolist()]


def angles(count: int = 9) -> np.ndarray:
    """Return the opening angles in radians."""
    return np.linspace(0, np.pi, count)


def opening(k_first: float = 0.1, k_second: float = 1.0) -> list[Triangle]:
    """Return the paper's second configuration: two fixed waves at each of `angles`."""
    third = np.sqrt(k_first**2 + k_second**2 + 2 * k_first * k_second * np.cos(angles()))
    return [(k_first, k_second, k) for k in third.tolist()]


class Bispectrum:
    """Q = B / (P1 P2 + P2 P3 + P3 P1) for some triangles, in a box of `size` Mpc/h.

    A shell reaches one fundamental frequency to each side, as in Pylians. Collective.
    """

    def __init__(self, fft: SlabFFT, size: float, triangles: Sequence[Triangle]) -> None:
        self.fft = fft
        self._triangles = [[k * size / (2 * np.pi) for k in sides] for sides in triangles]
        n = frequencies(fft.side).astype(np.float32) ** 2
        self._squares = n[slice(*fft.rows), None, None] + n[:, None] + n[: fft.side // 2 + 1]
        self._counts = self._sums(np.ones(fft.spectrum_shape, np.complex64))

    def _sums(self, modes: np.ndarray) -> np.ndarray:
        """Sum each triangle's three squared shells, and their product, over space."""

        @lru_cache(maxsize=3)
        def shell(radius: float) -> np.ndarray:
            inside = self._squares >= max(radius - 1, 1e-3) ** 2
            inside &= self._squares < (radius + 1) ** 2
            return self.fft.backward(modes * inside)

        sums = []
        for sides in self._triangles:
            a, b, c = map(shell, sides)
            sums.append([v.sum(dtype=np.float64) for v in (a * a, b * b, c * c, a * b * c)])
        return self.fft.comm.sum(sums) / self.fft.side**3

    def full(self, modes: np.ndarray) -> np.ndarray:
        """Return B over the box's volume squared, or 0 where the box has no such triangle."""
        counts = np.where(self._counts > 0.5, self._counts, np.inf)
        return (self._sums(modes) / counts)[:, 3]

    def reduced(self, modes: np.ndarray) -> np.ndarray:
        """Return Q from δ's Fourier coefficients, or NaN where the box has no such triangle."""
        counts = np.where(self._counts > 0.5, self._counts, np.nan)
        p1, p2, p3, b = (self._sums(modes) / counts).T
        return b / (p1 * p2 + p2 * p3 + p3 * p1)
