"""The inverse Laplacian in Fourier space."""

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.mesh.fft import wavenumbers


@kernel
def _divide(modes: np.ndarray, rows: np.ndarray, squares: np.ndarray, pairs: np.ndarray) -> None:
    for j in range(modes.shape[0]):
        for i in range(modes.shape[1]):
            across = rows[j] + squares[i]
            for k in range(modes.shape[2]):
                total = across + pairs[k]
                modes[j, i, k] = modes[j, i, k] / total if total != 0 else np.float32(0)


class InverseLaplacian:
    """Multiplies modes by -scale/k², in grid units, and drops the mean.

    With `discrete`, k² is the eigenvalue of the seven-point Laplacian.
    """

    def __init__(self, side: int, scale: float, discrete: bool = False) -> None:
        k = wavenumbers(side)
        squares = (2 * np.sin(k / 2)) ** 2 if discrete else k**2
        self._squares = (-squares / scale).astype(np.float32)
        self._pairs = np.repeat(self._squares[: side // 2 + 1], 2)  # real and imaginary parts

    def __call__(self, modes: np.ndarray, first_row: int) -> None:
        """Scale rows of a spectrum, shape (rows, n, n/2 + 1), in place."""
        _divide(modes.view(np.float32), self._squares[first_row:], self._squares, self._pairs)
