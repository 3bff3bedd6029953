"""Auto and cross spectra, in shells one fundamental frequency wide, up to the Nyquist."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numba.extending import register_jitable

from coca_mpi.kernels.jit import kernel
from coca_mpi.mesh.fft import SlabFFT


class Spectra(NamedTuple):
    """The auto and cross spectra of two fields, with one value for each shell.

    `k` is the mean in h/Mpc, and `modes` counts independent modes. Powers are in (Mpc/h)³ times
    the fields' units.
    """

    k: np.ndarray
    modes: np.ndarray
    first: np.ndarray
    second: np.ndarray
    cross: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        return self.first / self.second

    @property
    def r_squared(self) -> np.ndarray:
        return self.cross**2 / (self.first * self.second)

    def up_to(self, k_max: float) -> "Spectra":
        """Return the shells up to `k_max`, and at least the first."""
        count = max(1, np.count_nonzero(self.k <= k_max))
        return Spectra(*(column[:count] for column in self))


@register_jitable
def shell_of(radius: Any) -> Any:
    """Return the shell of each |k| = `radius` fundamentals. Shell 0 holds the mean."""
    return np.int64(radius + 0.5)


def lowest_k(size: float) -> float:
    """Return the k in h/Mpc below which a box of `size` Mpc/h lacks waves.

    It is the radius of a sphere as large as the cell of k = 0, whose side is 2π / size.
    """
    return np.pi * 1.24 / size  # 1.24 = (6 / π)^(1/3)


@register_jitable
def _legendre(order: int, mu2: float) -> float:
    """Return (2ℓ + 1) L_ℓ(μ) for ℓ = 2 or 4, from μ²."""
    return 5 * (3 * mu2 - 1) / 2 if order == 2 else 9 * ((35 * mu2 - 30) * mu2 + 3) / 8


@kernel
def _accumulate(a: np.ndarray, b: np.ndarray, first_row: int, order: int, sums: np.ndarray) -> None:
    """Add to `sums`, (shells, 5): the count of modes, |k|, |a|², |b|² and Re(a conj(b))."""
    rows, side, depth = a.shape
    for j in range(rows):
        ny = min(first_row + j, side - first_row - j)
        for i in range(side):
            across = ny * ny + min(i, side - i) ** 2
            for nz in range(depth):
                radius = np.sqrt(across + nz * nz)
                shell = shell_of(radius)
                if shell >= len(sums):
                    break
                weight = 0.5 if nz == 0 or 2 * nz == side else 1.0  # these planes hold mirrors
                u, v = np.complex128(a[j, i, nz]), np.complex128(b[j, i, nz])
                sums[shell, 0] += weight
                sums[shell, 1] += weight * radius
                if order and shell:
                    weight *= _legendre(order, nz * nz / (across + nz * nz))
                sums[shell, 2] += weight * (u.real * u.real + u.imag * u.imag)
                sums[shell, 3] += weight * (v.real * v.real + v.imag * v.imag)
                sums[shell, 4] += weight * (u.real * v.real + u.imag * v.imag)


def spectra(
    fft: SlabFFT,
    size: float,
    first: np.ndarray,
    second: np.ndarray | None = None,
    order: Literal[0, 2, 4] = 0,
) -> Spectra:
    """Measure spectra from fields' Fourier coefficients, in a box of `size` Mpc/h. Collective.

    With an `order`, the powers are that multipole about the z axis.
    """
    sums = np.zeros((fft.side // 2 + 1, 5))
    _accumulate(first, first if second is None else second, fft.rows[0], order, sums)
    modes, radius, *powers = fft.comm.sum(sums)[1:].T
    return Spectra(2 * np.pi / size * radius / modes, modes, *(size**3 * p / modes for p in powers))


def estimator_note(side: int, size: float, interlaced: bool) -> str:
    """Describe the estimator, so that a reader can compare a spectrum with another code's."""
    return (
        f"Cloud-in-cell on {side}^3, {'interlaced' if interlaced else 'not interlaced'}, divided "
        f"by its window; Nyquist k = {np.pi * side / size:.6g} h/Mpc"
    )


def estimator_notes(side: int, size: float, particles: float, interlaced: bool) -> list[str]:
    """Describe the estimator, and the shot noise of `particles`³ points."""
    return [
        estimator_note(side, size, interlaced),
        "Shot noise is not subtracted (a Poisson sample would have "
        f"{(size / particles) ** 3:.6g} (Mpc/h)^3)",
    ]
