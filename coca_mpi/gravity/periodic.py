"""Gravity in the whole periodic box, through slab FFTs."""

import numpy as np

from coca_mpi.mesh import cic
from coca_mpi.mesh.fft import SlabFFT, derivative
from coca_mpi.mesh.greens import InverseLaplacian
from coca_mpi.mesh.shared import SharedMesh


class PeriodicGravity:
    """g = -∇Δ⁻¹δ in lattice cells, with cloud-in-cell assignment and no deconvolution.

    The "finite-difference" kernel inverts the seven-point Laplacian and takes central
    differences, in two FFTs. The "spectral" kernel uses the continuum k, in four.
    """

    def __init__(self, mesh: SharedMesh, fft: SlabFFT, kernel: str) -> None:
        self.mesh, self.fft = mesh, fft
        self._spectral = kernel == "spectral"
        self._particles = round(mesh.side / mesh.ratio) ** 3
        # Counts to δ and the FFT's factor together; then mesh cells to lattice cells.
        scale = -1 / (self._particles * mesh.ratio)
        self._green = InverseLaplacian(
            mesh.side, scale if self._spectral else scale / 2, discrete=not self._spectral
        )
        self._field: np.ndarray = np.empty(0, np.float32)

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        """Find the field of the particles at displacements `x`, (3, particles). Collective."""
        slab = self.mesh.deposit(x, span)
        if not self._spectral:
            self.fft.convolve(slab, self._invert)
            self._field = self.mesh.spread().reshape(-1)
            return
        potential = self.fft.forward(slab)
        self._invert(potential, self.fft.rows[0])
        ik = derivative(self.mesh.side)
        factors = [(ik, None), (None, ik[:, None]), (None, ik[: self.mesh.side // 2 + 1])]
        self._field = np.empty((3, self.mesh.window.size), np.float32)
        for component, (along_x, across) in zip(self._field, factors, strict=True):
            self.fft.synthesise(potential, along_x, [(across, slab)])
            component[:] = self.mesh.spread().reshape(-1)

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        """Write g for rows start to stop of the block into out[:3], and 1 into out[3]."""
        read = cic.read_fields if self._spectral else cic.read_differences
        read(x, start, stop, self.mesh.placement, self._field, out)

    def _invert(self, modes: np.ndarray, first_row: int) -> None:
        if first_row == 0 and len(modes):
            mass = float(modes[0, 0, 0].real)
            if not abs(mass / self._particles - 1) < 1e-3:
                raise RuntimeError(f"the mesh holds {mass:.9g} of {self._particles} particles")
        self._green(modes, first_row)
