"""Second-order Lagrangian perturbation theory, with exact Fourier derivatives.

Ψ1 = ∇φ with Δφ = δ, and Ψ2 = ∇Δ⁻¹ Σ_{i<j} (φ,ii φ,jj - φ,ij²). Signs are in `cosmology.units`.
"""

from collections.abc import Sequence
from functools import partial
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
# Rows of `psi` that hold Ψ1 and Ψ2. Any filtered fields follow them.
FIRST_ORDER = slice(0, 3)
SECOND_ORDER = slice(3, 6)


class LptStore(Protocol):
    """Takes the fields on a run of planes from `lo` on, as arrays of (6, planes, side, side)."""

    def psi_buffer(self, planes: int) -> np.ndarray:
        """Return an array into which Ψ1 and Ψ2 are to be written."""

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        """Store Ψ1, which is in psi[FIRST_ORDER], and the tidal field φ,ij."""

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """Store Ψ2, which is in psi[SECOND_ORDER]."""

    def filtered(self, lo: int, number: int, psi: np.ndarray, potential: np.ndarray) -> None:
        """Store Ψ1, (3, planes, side, side), and φ of the density times the filter `number`."""


@kernel
def _second_order_source(tidal: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Write the source of Ψ2 at points start to stop, from the tidal field, (6, points)."""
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
    """Add the adjoint of `_second_order_source` to `grad_tidal`, (6, points)."""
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
    """Solve for Ψ1, Ψ2 and the filtered fields, and hand them to `store`. Collective.

    density(lo, hi) gives rows of the linear density's spectrum at a = 1, and each of the `filters`
    is a `radial_table`.
    """
    # `density` may read from `passes`, so those must not advance yet.
    filter_passes = passes.another()
    for number, table in enumerate(filters):
        _solve_filtered(filter_passes, density, store, number, table)
    side = passes.side

    def first_potential(lo: int, hi: int) -> None:
        modes = density(lo, hi)
        InverseLaplacian(side, 1.0)(modes, lo)
        passes.put_modes(lo, modes, highest_order=2)

    def first_order(lo: int, hi: int) -> None:
        psi = store.psi_buffer(hi - lo)
        tidal = np.empty((6, hi - lo, side, side), np.float32)
        passes.take_derivatives(lo, GRADIENT + TIDAL, [*psi[FIRST_ORDER], *tidal])
        store.first_order(lo, psi, tidal)
        flat = tidal.reshape(6, -1)
        source = psi[3].reshape(-1)  # the first row of Ψ2 is still free
        in_parts(passes.comm.threads, source.size, partial(_second_order_source, flat, source))
        passes.put_planes(lo, psi[3])

    def second_potential(lo: int, hi: int) -> None:
        modes = passes.take_modes(lo, hi)
        InverseLaplacian(side, 1 / side**3)(modes, lo)
        passes.put_modes(lo, modes, highest_order=1)

    def second_order(lo: int, hi: int) -> None:
        psi = store.psi_buffer(hi - lo)
        passes.take_derivatives(lo, GRADIENT, list(psi[SECOND_ORDER]))
        store.second_order(lo, psi)

    passes.over_rows(first_potential)
    passes.over_planes(first_order)
    passes.over_rows(second_potential)
    passes.over_planes(second_order)


class LptFields:
    """The 2LPT fields on this rank's slab, in lattice units. The constructor is collective.

    `psi` holds Ψ1, Ψ2 and the filtered fields, and `tidal` is φ,ij, (6, *slab). `density` is this
    rank's rows of the linear density's spectrum at a = 1; it is overwritten.
    """

    def __init__(
        self, fft: SlabFFT, density: np.ndarray, filters: Sequence[np.ndarray] = ()
    ) -> None:
        self.psi = np.empty((3 * (2 + len(filters)), *fft.slab.shape), np.float32)
        solve_lpt(MemoryPasses(fft), lambda lo, hi: density, self, filters)

    def psi_buffer(self, planes: int) -> np.ndarray:
        return self.psi

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        self.tidal = tidal

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        """Do nothing, since Ψ2 was written straight into `self.psi`."""

    def filtered(self, lo: int, number: int, psi: np.ndarray, potential: np.ndarray) -> None:
        self.psi[filtered_rows(number)] = psi


def filtered_rows(number: int) -> slice:
    """Return the rows of `psi` that hold the filtered field `number`."""
    start = SECOND_ORDER.stop + 3 * number
    return slice(start, start + 3)


def lpt_adjoint(
    fft: SlabFFT,
    tidal: np.ndarray,
    grad_psi: np.ndarray,
    grad_tidal: np.ndarray,
    filters: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Apply the adjoint of `LptFields`, overwriting `grad_tidal`. Collective.

    Returns the derivative by the density's modes, and this rank's term in that by each filter.
    """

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
