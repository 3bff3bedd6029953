"""Gravity in the whole periodic box, through slab FFTs."""

from functools import partial

import numpy as np

from coca_mpi.gravity.forces import Forces, Gravity, GravityGradient, Positions
from coca_mpi.gravity.mesh_field import MeshField, PoissonSource
from coca_mpi.mesh import cic
from coca_mpi.mesh.fft import Filter, SlabFFT, derivative
from coca_mpi.mesh.greens import InverseLaplacian, OptimalInfluence
from coca_mpi.mesh.radial import radial_table, scale_modes, table_adjoint
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.parallel.regions import blocks


class PeriodicGravity(Gravity[MeshField]):
    """Solves for g in lattice cells, with cloud-in-cell assignment and no deconvolution.

    The "finite-difference" kernel inverts the seven-point Laplacian and takes central
    differences, in two FFTs. The "spectral" kernel uses the continuum k, in four. With a
    `diameter` in mesh cells, particles attract as S2 spheres of that size, as P³M needs.
    `solve` and `adjoint` are collective.
    """

    def __init__(
        self,
        mesh: SharedMesh,
        fft: SlabFFT,
        kernel: str,
        diameter: float = 0,
        source: PoissonSource | None = None,
    ) -> None:
        self.mesh = mesh
        self.fft = fft
        self._source = source
        self._spectral = kernel == "spectral"
        self._isotropic = diameter > 0
        lattice = round(mesh.side / mesh.ratio)
        self._particle_count = lattice**3
        counts = blocks(lattice, mesh.comm.size).sizes
        # Far above round-off, and well below what any one rank brings.
        self._mass_tolerance = min(1e-3 * self._particle_count, counts[counts > 0].min() / 4)
        # Counts to δ and the FFT's factor together; then mesh cells to lattice cells.
        scale = -1 / (self._particle_count * mesh.ratio)
        if not self._spectral:
            scale /= 2  # a central difference spans two cells
        self._green: Filter = (
            OptimalInfluence(mesh.side, scale, diameter, fft.rows)
            if diameter
            else InverseLaplacian(mesh.side, scale, discrete=not self._spectral)
        )
        ik = derivative(mesh.side)
        self._gradient = [(ik, None), (None, ik[:, None]), (None, ik[: mesh.side // 2 + 1])]

    def solve(self, particles: Positions, a: float) -> MeshField:
        mesh = self.mesh
        slab = mesh.deposit(particles.x, particles.span)
        source_table = None
        if source := self._source:
            source_table = radial_table(lambda k: source(k, a), mesh.side, mesh.side)
        invert = partial(self._invert, source_table=source_table)
        values: np.ndarray
        if self._spectral:
            potential = self.fft.forward(slab)
            invert(potential, self.fft.rows[0])
            values = np.empty((3, mesh.window.size), np.float32)
            for component, (along_x, across) in zip(values, self._gradient, strict=True):
                self.fft.synthesise(potential, along_x, [(across, slab)])
                component[:] = mesh.spread().reshape(-1)
        else:
            self.fft.convolve(slab, invert, mesh.planes)
            values = mesh.spread().reshape(-1)
        return MeshField(
            particles, mesh.placement, values, self._isotropic, self._spectral, source_table
        )

    def lend(self, particles: Positions, front: int) -> np.ndarray:
        """Lend the mesh's memory until the next solve, as `SharedMesh.lend` does. Collective."""
        return self.mesh.lend(particles.span, front)

    def release(self) -> None:
        self.mesh.release()

    def adjoint(self, field: MeshField, grad_forces: Forces, grad_x: np.ndarray) -> GravityGradient:
        """Add two terms, since each particle both moves in the field and is a source of it."""
        mesh = self.mesh
        x, span = field.particles.x, field.particles.span
        mesh.fit_window(span)
        green = partial(self._filter, source_table=field.source_table)  # it is its own adjoint

        def differences(start: int, stop: int) -> None:
            cic.differences_adjoint(
                x,
                start,
                stop,
                field.placement,
                field.values,
                grad_forces.g,
                field.isotropic,
                mesh.window.ravel(),
                grad_x,
            )

        # Either branch leaves in the slab the derivative by the counts.
        if self._spectral:
            self._spectral_adjoint(field, green, grad_forces.g, grad_x)
        else:
            self.fft.convolve(mesh.collect(span, 4, differences), green, mesh.planes)
        mesh.deposit_adjoint(x, grad_x)
        if not self._source:
            return GravityGradient()
        grad_counts = self.fft.forward(mesh.slab)
        counts = self.fft.forward(mesh.deposit(x, span))
        grad_table = table_adjoint(counts, grad_counts, self.fft.rows[0])
        return GravityGradient(log_source=grad_table / mesh.side**3)

    def _spectral_adjoint(
        self, field: MeshField, green: Filter, grad_g: np.ndarray, grad_x: np.ndarray
    ) -> None:
        x, span = field.particles.x, field.particles.span
        total = np.zeros(self.fft.spectrum_shape, np.complex64)
        for axis, (along_x, across) in enumerate(self._gradient):
            grad_slab = self.mesh.read_adjoint(x, span, field.values[axis], grad_g[axis], grad_x)
            self.fft.synthesis_adjoint(total, along_x, [(across, grad_slab)])
        green(total, self.fft.rows[0])
        self.fft.backward(total, self.mesh.slab)

    def _invert(self, modes: np.ndarray, first_row: int, source_table: np.ndarray | None) -> None:
        """Check the mass on the mesh, and turn the modes of the counts into the potential's."""
        if first_row == 0 and len(modes):
            mass = float(modes[0, 0, 0].real)
            if not abs(mass - self._particle_count) < self._mass_tolerance:
                raise RuntimeError(f"the mesh holds {mass:.9g} of {self._particle_count} particles")
        self._filter(modes, first_row, source_table)

    def _filter(self, modes: np.ndarray, first_row: int, source_table: np.ndarray | None) -> None:
        self._green(modes, first_row)
        if source_table is not None:
            scale_modes(modes, first_row, source_table)
