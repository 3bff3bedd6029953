"""Second-order Lagrangian perturbation theory, with exact Fourier derivatives.

Ψ1 = ∇φ with Δφ = δ, and Ψ2 = ∇Δ⁻¹ Σ_{i<j} (φ,ii φ,jj - φ,ij²). Signs are in `cosmology.units`.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from coca_mpi.initial.passes import MemoryPasses, Orders, Passes, Rows
from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.fft import GRADIENT, SlabFFT
from coca_mpi.mesh.greens import InverseLaplacian
from coca_mpi.mesh.radial import scaled_modes, table_adjoint

# Orders of the derivative along x, y and z.
TIDAL = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1))
POTENTIAL = (0, 0, 0)
FIRST_ORDER = slice(0, 3)
SECOND_ORDER = slice(3, 6)  # rows of Ψ1 and Ψ2; filtered fields follow


class LptStore(Protocol):
    """Where the fields go, a run of planes at a time. Arrays are (6, planes, side, side)."""

    def room(self, planes: int) -> np.ndarray:
        """An array for Ψ1 and Ψ2."""

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        """Ψ1 is in `psi`, and `tidal` is φ,ij."""

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """Now Ψ2 is too."""

    def filtered(self, lo: int, number: int, psi: np.ndarray, potential: np.ndarray) -> None:
        """Ψ1 of the density times one of the filters, (3, planes, side, side), and its φ."""


@kernel
def _second_order_source(tidal: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """The source of Ψ2 at points start to stop, from the tidal field of shape (6, points)."""
    xx, yy, zz = tidal[0, start:stop], tidal[1, start:stop], tidal[2, start:stop]
    xy, xz, yz = tidal[3, start:stop], tidal[4, start:stop], tidal[5, start:stop]
    source = out[start:stop]
    for i in range(stop - start):
        diagonal = xx[i] * (yy[i] + zz[i]) + yy[i] * zz[i]
        source[i] = diagonal - xy[i] * xy[i] - xz[i] * xz[i] - yz[i] * yz[i]


@kernel
def _second_order_adjoint(
    tidal: np.ndarray, grad_source: np.ndarray, grad_tidal: np.ndarray
) -> None:
    """Adds to `grad_tidal`."""
    for n in range(3):
        first = tidal[(n + 1) % 3]
        second = tidal[(n + 2) % 3]
        shear = tidal[3 + n]
        for i in range(len(grad_source)):
            grad_tidal[n, i] += grad_source[i] * (first[i] + second[i])
        for i in range(len(grad_source)):
            grad_tidal[3 + n, i] -= grad_source[i] * (shear[i] + shear[i])


def _solve_filtered(
    passes: Passes, density: Rows, store: LptStore, number: int, table: np.ndarray
) -> None:
    def potential(lo: int, hi: int) -> None:
        modes = scaled_modes(density(lo, hi), lo, table)
        InverseLaplacian(passes.side, 1.0)(modes, lo)
        passes.put_modes(lo, modes, highest_order=1)

    def gradient(lo: int, hi: int) -> None:
        fields = np.empty((4, hi - lo, passes.side, passes.side), np.float32)
        passes.take_derivatives(lo, (*GRADIENT, POTENTIAL), list(fields))
        store.filtered(lo, number, fields[:3], fields[3])

    passes.over_rows(potential)
    passes.over_planes(gradient)


def solve_lpt(
    passes: Passes, density: Rows, store: LptStore, filters: Sequence[np.ndarray]
) -> None:
    """density(lo, hi) gives rows of the linear density's spectrum at a = 1, and each of the
    `filters` is a `radial_table`. Collective."""
    aside = passes.another()  # the density may be read from `passes` until those go on
    for number, table in enumerate(filters):
        _solve_filtered(aside, density, store, number, table)
    side = passes.side

    def first_potential(lo: int, hi: int) -> None:
        modes = density(lo, hi)
        InverseLaplacian(side, 1.0)(modes, lo)
        passes.put_modes(lo, modes, highest_order=2)

    def first_order(lo: int, hi: int) -> None:
        psi = store.room(hi - lo)
        tidal = np.empty((6, hi - lo, side, side), np.float32)
        passes.take_derivatives(lo, GRADIENT + TIDAL, [*psi[FIRST_ORDER], *tidal])
        store.first_order(lo, psi, tidal)
        flat = tidal.reshape(6, -1)
        source = psi[3].reshape(-1)
        in_parts(
            passes.comm.threads, source.size, lambda *run: _second_order_source(flat, source, *run)
        )
        passes.put_planes(lo, psi[3])

    def second_potential(lo: int, hi: int) -> None:
        modes = passes.take_modes(lo, hi)
        InverseLaplacian(side, 1 / side**3)(modes, lo)
        passes.put_modes(lo, modes, highest_order=1)

    def second_order(lo: int, hi: int) -> None:
        psi = store.room(hi - lo)
        passes.take_derivatives(lo, GRADIENT, list(psi[SECOND_ORDER]))
        store.second_order(lo, psi)

    passes.over_rows(first_potential)
    passes.over_planes(first_order)
    passes.over_rows(second_potential)
    passes.over_planes(second_order)


class LptFields:
    """On a rank's slab: `psi` is Ψ1, Ψ2 and the filtered fields, and `tidal` is φ,ij, (6, *slab).

    `density` is this rank's rows of the linear density's spectrum at a = 1; it is overwritten.
    Collective.
    """

    def __init__(
        self, fft: SlabFFT, density: np.ndarray, filters: Sequence[np.ndarray] = ()
    ) -> None:
        self.psi = np.empty((3 * (2 + len(filters)), *fft.slab.shape), np.float32)
        solve_lpt(MemoryPasses(fft), lambda lo, hi: density, self, filters)

    def room(self, planes: int) -> np.ndarray:
        return self.psi

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        self.tidal = tidal

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """It is in place already."""

    def filtered(self, lo: int, number: int, psi: np.ndarray, potential: np.ndarray) -> None:
        self.psi[filtered_rows(number)] = psi


def filtered_rows(number: int) -> slice:
    return slice(SECOND_ORDER.stop + 3 * number, SECOND_ORDER.stop + 3 * number + 3)


def lpt_adjoint(
    fft: SlabFFT,
    tidal: np.ndarray,
    grad_psi: np.ndarray,
    grad_tidal: np.ndarray,
    filters: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Of `LptFields`: the derivative by the density's modes, and this rank's term in that by each
    filter. `grad_tidal` is used up. Collective."""

    def grad_source(orders: Orders, grad_fields: Sequence[np.ndarray], scale: float) -> np.ndarray:
        total = MemoryPasses(fft).derivatives_adjoint(orders, grad_fields)
        InverseLaplacian(fft.side, scale)(total, fft.rows[0])
        return total

    grad_second = fft.backward(grad_source(GRADIENT, [*grad_psi[SECOND_ORDER]], 1 / fft.side**3))
    _second_order_adjoint(tidal.reshape(6, -1), grad_second.reshape(-1), grad_tidal.reshape(6, -1))
    total = grad_source(GRADIENT + TIDAL, [*grad_psi[FIRST_ORDER], *grad_tidal], 1.0)
    grad_filters = []
    if filters:
        density = fft.forward(tidal[:3].sum(axis=0)) / np.float32(fft.side**3)
    for number, table in enumerate(filters):
        grad_filtered = grad_source(GRADIENT, [*grad_psi[filtered_rows(number)]], 1.0)
        total += scaled_modes(grad_filtered, fft.rows[0], table)
        grad_filters.append(table_adjoint(density, grad_filtered, fft.rows[0]))
    return total, grad_filters
