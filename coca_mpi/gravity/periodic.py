"""Gravity in the whole periodic box, through slab FFTs."""

from collections.abc import Callable

import numpy as np

from coca_mpi.gravity.forces import Forces
from coca_mpi.mesh import cic
from coca_mpi.mesh.fft import Filter, SlabFFT, derivative
from coca_mpi.mesh.greens import InverseLaplacian, OptimalInfluence
from coca_mpi.mesh.radial import radial_table, scale_modes, table_adjoint
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.parallel.regions import blocks

Solved = tuple[np.ndarray, np.ndarray | None, float]  # the field, the source and their time


class PeriodicGravity:
    """g = -∇Δ⁻¹δ in lattice cells, with cloud-in-cell assignment and no deconvolution.

    The "finite-difference" kernel inverts the seven-point Laplacian and takes central
    differences, in two FFTs. The "spectral" kernel uses the continuum k, in four. With a
    `diameter` in mesh cells, particles attract as S2 spheres of that size, as P³M needs.

    source(k, a), with k in radians a mesh cell, scales δ by the matter that has no particles.
    `adjoint` leaves in `grad_log_source`, by a, this rank's term in the derivative by the
    logarithm of its `radial_table`.
    """

    def __init__(
        self,
        mesh: SharedMesh,
        fft: SlabFFT,
        kernel: str,
        diameter: float = 0,
        source: Callable[[np.ndarray, float], np.ndarray] | None = None,
    ) -> None:
        self.mesh = mesh
        self.fft = fft
        self._source = source
        self._spectral = kernel == "spectral"
        self._smooth = diameter > 0
        lattice = round(mesh.side / mesh.ratio)
        self._particles = lattice**3
        counts = blocks(lattice, mesh.comm.size).sizes
        # Far above round-off, and well below what any one rank brings.
        self._mass_tolerance = min(1e-3 * self._particles, counts[counts > 0].min() / 4)
        # Counts to δ and the FFT's factor together; then mesh cells to lattice cells.
        scale = -1 / (self._particles * mesh.ratio)
        scale = scale if self._spectral else scale / 2
        self._green: Filter = (
            OptimalInfluence(mesh.side, scale, diameter, fft.rows)
            if diameter
            else InverseLaplacian(mesh.side, scale, discrete=not self._spectral)
        )
        ik = derivative(mesh.side)
        self._gradient = [(ik, None), (None, ik[:, None]), (None, ik[: mesh.side // 2 + 1])]
        self._field: np.ndarray = np.empty(0, np.float32)
        self._scales: np.ndarray | None = None  # the source at the last solve
        self._time = 0.0
        self.grad_log_source = dict[float, np.ndarray]()

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        """Find the field of the particles at displacements `x`, (3, particles). Collective."""
        self._field = np.empty(0, np.float32)  # or a window that grows would be held twice
        slab = self.mesh.deposit(x, span)
        self._time = a
        if source := self._source:
            self._scales = radial_table(lambda k: source(k, a), self.mesh.side, self.mesh.side)
        if not self._spectral:
            self.fft.convolve(slab, self._invert, self.mesh.planes)
            self._field = self.mesh.spread().reshape(-1)
            return
        potential = self.fft.forward(slab)
        self._invert(potential, self.fft.rows[0])
        self._field = np.empty((3, self.mesh.window.size), np.float32)
        for component, (along_x, across) in zip(self._field, self._gradient, strict=True):
            self.fft.synthesise(potential, along_x, [(across, slab)])
            component[:] = self.mesh.spread().reshape(-1)

    def read(self, x: np.ndarray, start: int, stop: int, out: Forces) -> None:
        at = self.mesh.placement
        if self._spectral:
            cic.read_fields(x, start, stop, at, self._field, out.g)
            out.on_mesh.fill(1)
        else:
            cic.read_differences(x, start, stop, at, self._field, out.g, out.on_mesh, self._smooth)

    def release(self, span: np.ndarray) -> None:
        """Give back the mesh until the next solve, for displacements within `span`. Collective."""
        self._field = np.empty(0, np.float32)
        self.mesh.release()
        self.mesh.require_finite(span)

    def keep(self) -> Solved:
        if not self._spectral:
            self.mesh.release()  # the field is its window, which the next solve must not use
        return self._field, self._scales, self._time

    def restore(self, kept: Solved, x: np.ndarray, span: np.ndarray) -> None:
        self.mesh.fit_window(span)
        self._field, self._scales, self._time = kept

    def adjoint(self, x: np.ndarray, span: np.ndarray, by: Forces, grad_x: np.ndarray) -> float:
        """Each particle moves in the field, and is a source of it. The Green's function is its
        own pullback."""
        mesh, at = self.mesh, self.mesh.placement

        def differences(start: int, stop: int) -> None:
            cic.differences_adjoint(
                x, start, stop, at, self._field, by.g, self._smooth, mesh.window.ravel(), grad_x
            )

        if self._spectral:
            self._fields_adjoint(x, span, by.g, grad_x)
        else:
            self.fft.convolve(mesh.collect(span, 4, differences), self._filter, mesh.planes)
        mesh.deposit_adjoint(x, grad_x)
        if self._source:
            grad_counts = self.fft.forward(mesh.slab)
            counts = self.fft.forward(mesh.deposit(x, span))
            grad_table = table_adjoint(counts, grad_counts, self.fft.rows[0])
            self.grad_log_source[self._time] = grad_table / mesh.side**3
        return 0.0

    def _fields_adjoint(
        self, x: np.ndarray, span: np.ndarray, grad_g: np.ndarray, grad_x: np.ndarray
    ) -> None:
        """Leaves in the slab the derivative by the counts."""
        mesh = self.mesh
        total = np.zeros(self.fft.spectrum_shape, np.complex64)
        for field, by, (along_x, across) in zip(self._field, grad_g, self._gradient, strict=True):
            grad_slab = mesh.read_adjoint(x, span, field, by, grad_x)
            self.fft.synthesis_adjoint(total, along_x, [(across, grad_slab)])
        self._filter(total, self.fft.rows[0])
        self.fft.backward(total, mesh.slab)

    def _invert(self, modes: np.ndarray, first_row: int) -> None:
        if first_row == 0 and len(modes):
            mass = float(modes[0, 0, 0].real)
            if not abs(mass - self._particles) < self._mass_tolerance:
                raise RuntimeError(f"the mesh holds {mass:.9g} of {self._particles} particles")
        self._filter(modes, first_row)

    def _filter(self, modes: np.ndarray, first_row: int) -> None:
        self._green(modes, first_row)
        if self._scales is not None:
            scale_modes(modes, first_row, self._scales)
