"""Green's functions in Fourier space: the inverse Laplacian, and the one for P³M."""

from collections.abc import Sequence

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.mesh.fft import frequencies, wavenumbers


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


def s2_transform(k: np.ndarray, diameter: float) -> np.ndarray:
    """Return the Fourier transform of the S2 sphere (Hockney & Eastwood 1988).

    Its density falls linearly to zero at its edge. `k` is in radians per unit of `diameter`.
    """
    u = np.maximum(k * diameter / 2, 1e-2)  # below this, round-off exceeds the change
    return 12 * (2 - 2 * np.cos(u) - u * np.sin(u)) / u**4


def _smoothing(k: np.ndarray) -> np.ndarray:
    """Return the transform of (1, 4, 1) / 6, an isotropic difference's weights across its axis."""
    return (2 + np.cos(k)) / 3


def _slope(k: np.ndarray) -> np.ndarray:
    """Return an isotropic difference's transform, divided by i and by all three axes' smoothing."""
    return np.sin(k) / _smoothing(k)


def _axis_terms(k: np.ndarray) -> np.ndarray:
    """Tabulate three terms for each k in [0, π] and its nearest alias, as (len(k), 2, 3).

    They are k², the squared cloud-in-cell window U², and U² k times the `_slope`.
    """
    both = np.stack([k, k - 2 * np.pi], axis=1)
    window = np.sinc(both / (2 * np.pi)) ** 4
    return np.stack([both**2, window, window * both * _slope(both)], axis=2)


@kernel
def _sum_aliases(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    shapes: np.ndarray,
    per_square: float,
    out: np.ndarray,
) -> None:
    """Sum U² (D · k) S² / k² over 8 aliases, from `_axis_terms` and a table of S² against k²."""
    for i in range(len(x)):
        for j in range(len(y)):
            for m in range(len(z)):
                total = 0.0
                for alias in range(8):
                    a, b, c = alias >> 2, alias >> 1 & 1, alias & 1
                    square = x[i, a, 0] + y[j, b, 0] + z[m, c, 0]
                    ux, uy, uz = x[i, a, 1], y[j, b, 1], z[m, c, 1]
                    along = (x[i, a, 2] * uy + ux * y[j, b, 2]) * uz + ux * uy * z[m, c, 2]
                    row = int(square * per_square)
                    part = square * per_square - row
                    shape = shapes[row] + part * (shapes[row + 1] - shapes[row])
                    total += along * shape / square if square else 0.0
                out[i, j, m] = total


def optimal_influence(wavenumbers: Sequence[np.ndarray], diameter: float) -> np.ndarray:
    """Return Hockney & Eastwood's optimal influence function, which takes the place of 1/k².

    With cloud-in-cell assignment and isotropic differences, it gives the force nearest to that
    between two S2 spheres. `wavenumbers` are each axis's, from 0 to π; `diameter` is in mesh cells.
    """
    squares = np.linspace(0, 3 * (2 * np.pi) ** 2 + 1, 1 << 14)
    shapes = s2_transform(np.sqrt(squares), diameter) ** 2
    values = np.empty([len(k) for k in wavenumbers], np.float32)
    _sum_aliases(*map(_axis_terms, wavenumbers), shapes, 1 / squares[1], values)
    slopes = [_slope(k) ** 2 for k in wavenumbers]
    # U² summed over all aliases is (2 + cos k) / 3 too, and comes in twice.
    weights = [_smoothing(k) ** 3 for k in wavenumbers]
    across = np.add.outer(*slopes[1:])
    across_weight = np.outer(*weights[1:])
    for plane, slope, weight in zip(values, slopes[0], weights[0], strict=True):
        # A difference cannot see the mean, nor the modes that alternate in sign.
        plane /= np.where(slope + across > 1e-20, slope + across, np.inf) * weight * across_weight
    return values


@kernel
def _multiply(modes: np.ndarray, table: np.ndarray, rows: np.ndarray) -> None:
    """Scale modes[j] by table[rows[j]], which lists the factors for 0 <= kz <= kx, row by row."""
    side = modes.shape[1]
    depth = modes.shape[2] // 2
    factors = np.empty(depth, np.float32)
    for j in range(modes.shape[0]):
        triangle = table[rows[j]]
        for i in range(depth):
            for k in range(i):
                factors[k] = triangle[np.uint64(i * (i + 1) // 2 + k)]
            for k in range(i, depth):
                factors[np.uint64(k)] = triangle[np.uint64((k * (k + 1) >> 1) + i)]
            signs_of_kx = 2 if 0 < 2 * i < side else 1
            for mirror in range(signs_of_kx):
                row = modes[j, side - i if mirror else i]
                for k in range(depth):
                    row[2 * k] *= factors[k]
                    row[2 * k + 1] *= factors[k]


class OptimalInfluence:
    """Multiplies modes by -scale times the `optimal_influence`, in a rank's `rows` of ky."""

    def __init__(self, side: int, scale: float, diameter: float, rows: tuple[int, int]) -> None:
        ky = frequencies(side)[slice(*rows)]
        numbers, self._rows = np.unique(np.abs(ky), return_inverse=True)
        k = np.abs(wavenumbers(side))[: side // 2 + 1]
        self._first = rows[0]
        # The function is the same for ±ky, ±kx, and with kx and kz swapped.
        lower = np.tril_indices(len(k))
        self._table = np.empty((len(numbers), len(lower[0])), np.float32)
        for lo in range(0, len(numbers), 16):
            values = optimal_influence([k[numbers[lo : lo + 16]], k, k], diameter)
            self._table[lo : lo + 16] = values[:, *lower] * np.float32(-scale)

    def __call__(self, modes: np.ndarray, first_row: int) -> None:
        """Scale rows of a spectrum, shape (rows, n, n/2 + 1), in place."""
        _multiply(modes.view(np.float32), self._table, self._rows[first_row - self._first :])
