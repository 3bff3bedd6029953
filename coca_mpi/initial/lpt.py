"""Second-order Lagrangian perturbation theory, with exact Fourier derivatives.

Lengths are in lattice cells. A particle is at x = q - D1 Ψ1 + D2 Ψ2, where Ψ1 = ∇φ, Δφ = δ, and
Ψ2 = ∇Δ⁻¹ Σ_{i<j} (φ,ii φ,jj - φ,ij²).
"""

from collections.abc import Sequence

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.fft import SlabFFT, derivative, wavenumbers
from coca_mpi.mesh.greens import InverseLaplacian

# Orders of the derivative along x, y and z.
GRADIENT = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
TIDAL = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1))


def derivative_factors(side: int) -> list[np.ndarray]:
    """What derivatives of order 0, 1 and 2 multiply the modes of one axis by."""
    return [np.ones(side), derivative(side), -(wavenumbers(side) ** 2)]


def differentiate(
    fft: SlabFFT, spectrum: np.ndarray, orders: Sequence[tuple[int, ...]], out: Sequence[np.ndarray]
) -> None:
    """Write the derivatives of a spectrum's field into the slabs `out`. Collective."""
    factors = derivative_factors(fft.side)
    depth = fft.side // 2 + 1
    for along_x in sorted({order[0] for order in orders}):
        outputs = [
            (np.outer(factors[y], factors[z][:depth]) if y or z else None, field)
            for (x, y, z), field in zip(orders, out, strict=True)
            if x == along_x
        ]
        fft.synthesise(spectrum, factors[along_x] if along_x else None, outputs)


@kernel
def second_order_source(tidal: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """The source of Ψ2 at points start to stop, from the tidal field of shape (6, points)."""
    xx, yy, zz = tidal[0, start:stop], tidal[1, start:stop], tidal[2, start:stop]
    xy, xz, yz = tidal[3, start:stop], tidal[4, start:stop], tidal[5, start:stop]
    source = out[start:stop]
    for i in range(stop - start):
        diagonal = xx[i] * (yy[i] + zz[i]) + yy[i] * zz[i]
        source[i] = diagonal - xy[i] * xy[i] - xz[i] * xz[i] - yz[i] * yz[i]


def lpt_fields(fft: SlabFFT, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ψ1 and Ψ2 as (6, *slab), and the tidal field φ,ij as (6, *slab). Collective.

    `density` is the linear density's spectrum at a = 1; it is left holding that of φ.
    """
    side, first_row = fft.side, fft.rows[0]
    psi = np.empty((6, *fft.slab.shape), np.float32)
    tidal = np.empty((6, *fft.slab.shape), np.float32)
    InverseLaplacian(side, 1.0)(density, first_row)
    differentiate(fft, density, GRADIENT + TIDAL, [*psi[:3], *tidal])

    flat, source = tidal.reshape(6, -1), psi[3].reshape(-1)
    in_parts(fft.team.threads, source.size, lambda a, b: second_order_source(flat, source, a, b))
    second = fft.forward(psi[3])
    InverseLaplacian(side, 1 / side**3)(second, first_row)
    differentiate(fft, second, GRADIENT, list(psi[3:]))
    return psi, tidal
