"""Second-order Lagrangian perturbation theory, with exact Fourier derivatives.

Ψ1 = ∇φ with Δφ = δ, and Ψ2 = ∇Δ⁻¹ Σ_{i<j} (φ,ii φ,jj - φ,ij²). Signs are in `cosmology.units`.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Protocol

import numpy as np

from coca_mpi.initial.passes import MemoryPasses, Orders, Passes, Rows
from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.fft import GRADIENT, SlabFFT
from coca_mpi.mesh.greens import InverseLaplacian
from coca_mpi.mesh.radial import scaled_modes

# Orders of the derivative along x, y and z.
TIDAL = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1))


class LptStore(Protocol):
    """Where the fields go, a run of planes at a time. Arrays are (6, planes, side, side)."""

    def room(self, planes: int) -> np.ndarray:
        """An array for Ψ1 and Ψ2."""

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        """Ψ1 is in psi[:3], and `tidal` is φ,ij."""

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """Ψ2 is in psi[3:]."""


@kernel
def _second_order_source(tidal: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """The source of Ψ2 at points start to stop, from the tidal field of shape (6, points)."""
    xx, yy, zz = tidal[0, start:stop], tidal[1, start:stop], tidal[2, start:stop]
    xy, xz, yz = tidal[3, start:stop], tidal[4, start:stop], tidal[5, start:stop]
    source = out[start:stop]
    for i in range(stop - start):
        diagonal = xx[i] * (yy[i] + zz[i]) + yy[i] * zz[i]
        source[i] = diagonal - xy[i] * xy[i] - xz[i] * xz[i] - yz[i] * yz[i]


def solve_lpt(passes: Passes, density: Rows, store: LptStore) -> None:
    """density(lo, hi) gives rows of the linear density's spectrum at a = 1. Collective."""
    side = passes.side

    def first_potential(lo: int, hi: int) -> None:
        modes = density(lo, hi)
        InverseLaplacian(side, 1.0)(modes, lo)
        passes.put_modes(lo, modes, highest_order=2)

    def first_order(lo: int, hi: int) -> None:
        psi, tidal = store.room(hi - lo), np.empty((6, hi - lo, side, side), np.float32)
        passes.take_derivatives(lo, GRADIENT + TIDAL, [*psi[:3], *tidal])
        store.first_order(lo, psi, tidal)
        flat, source = tidal.reshape(6, -1), psi[3].reshape(-1)
        in_parts(
            passes.team.threads, source.size, lambda *run: _second_order_source(flat, source, *run)
        )
        passes.put_planes(lo, psi[3])

    def second_potential(lo: int, hi: int) -> None:
        modes = passes.take_modes(lo, hi)
        InverseLaplacian(side, 1 / side**3)(modes, lo)
        passes.put_modes(lo, modes, highest_order=1)

    def second_order(lo: int, hi: int) -> None:
        psi = store.room(hi - lo)
        passes.take_derivatives(lo, GRADIENT, list(psi[3:]))
        store.second_order(lo, psi)

    passes.over_rows(first_potential)
    passes.over_planes(first_order)
    passes.over_rows(second_potential)
    passes.over_planes(second_order)


class _InMemory:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.psi = np.empty((6, *shape), np.float32)

    def room(self, planes: int) -> np.ndarray:
        return self.psi

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        self.tidal = tidal

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """It is in place already."""


def lpt_fields(fft: SlabFFT, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ψ1 and Ψ2 as (6, *slab), and the tidal field φ,ij as (6, *slab). Collective.

    `density` is this rank's rows of the linear density's spectrum at a = 1; it is overwritten.
    """
    store = _InMemory(fft.slab.shape)
    solve_lpt(MemoryPasses(fft), lambda lo, hi: density, store)
    return store.psi, store.tidal


def filtered_displacements(fft: SlabFFT, density: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Ψ1 of the `density` times each `radial_table`, as (3 × filters, *slab). Collective."""
    fields, passes = np.empty((len(filters), 3, *fft.slab.shape), np.float32), MemoryPasses(fft)
    for table, field in zip(filters, fields, strict=True):
        modes = scaled_modes(density, fft.rows[0], table)
        InverseLaplacian(fft.side, 1.0)(modes, fft.rows[0])
        passes.put_modes(fft.rows[0], modes, highest_order=1)
        passes.take_derivatives(fft.rows[0], GRADIENT, list(field))
    return fields.reshape(3 * len(filters), *fft.slab.shape)


def lpt_pullback(
    fft: SlabFFT, tidal: np.ndarray, by_psi: np.ndarray, by_tidal: np.ndarray | None = None
) -> np.ndarray:
    """Of `lpt_fields`: the derivative by the density's modes, in the sense of
    `SlabFFT.pull_back_derivative`. Collective."""

    def by_source(orders: Orders, by_fields: Iterable[np.ndarray], scale: float) -> np.ndarray:
        total = np.zeros(fft.spectrum_shape, np.complex64)
        for order, by_field in zip(orders, by_fields, strict=True):
            fft.pull_back_derivative(order, by_field, total)
        InverseLaplacian(fft.side, scale)(total, fft.rows[0])
        return total

    by_second = fft.backward(by_source(GRADIENT, by_psi[3:], 1 / fft.side**3))

    def by_component(n: int) -> np.ndarray:
        slope = tidal[(n + 1) % 3] + tidal[(n + 2) % 3] if n < 3 else -2 * tidal[n]
        slope *= by_second
        return slope if by_tidal is None else np.add(slope, by_tidal[n], out=slope)

    return by_source(GRADIENT + TIDAL, chain(by_psi[:3], map(by_component, range(6))), 1.0)
