"""The cloud-in-cell density of particles, on slabs."""

import math

import numpy as np

from coca_mpi.kernels.jit import kernel
from coca_mpi.mesh.fft import SlabFFT, frequencies
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import exchange
from coca_mpi.parallel.regions import Region, slabs
from coca_mpi.parallel.routing import route

_PICTURE_PIXELS = 2048


@kernel
def _deposit(cells: np.ndarray, corner: np.ndarray, window: np.ndarray) -> None:
    """Add particles at `cells` (n, 3) to a window whose first node is at `corner`."""
    for row in range(len(cells)):
        x, y, z = cells[row, 0] - corner[0], cells[row, 1] - corner[1], cells[row, 2] - corner[2]
        for i in range(math.floor(x), math.floor(x) + 2):
            for j in range(math.floor(y), math.floor(y) + 2):
                for k in range(math.floor(z), math.floor(z) + 2):
                    window[i, j, k] += (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))


class Density:
    """ρ/ρ̄ of a lattice of `particles`³ on a mesh of `side`³, with nodes at n × size / side.

    With `interlace`, a second mesh half a cell along cancels the leading aliases in `modes`.
    """

    def __init__(
        self, comm: Communicator, particles: int, side: int, interlace: bool = False
    ) -> None:
        self.comm = comm
        self.particles = particles
        self.side = side
        self.slab = slabs(side, comm.size)[comm.rank]
        offsets = (0.0, 0.5) if interlace else (0.0,)  # in mesh cells
        self._meshes = {offset: np.zeros(self.slab.shape, np.float32) for offset in offsets}

    @property
    def values(self) -> np.ndarray:
        """ρ/ρ̄ on this rank's slab of the unshifted mesh."""
        return self._meshes[0.0]

    def add(
        self, block: Region, x: np.ndarray, span: np.ndarray, weights: np.ndarray | None = None
    ) -> "Density":
        """Add one block from every rank; it may be empty. Collective.

        `x` is (3, particles) in lattice cells, and `span` its `displacement_range`.
        """
        mesh = SharedMesh(self.comm, block, self.particles, self.side, 0.0)
        for offset, total in self._meshes.items():
            mesh.offset = offset
            counts = mesh.deposit(x, span, weights)
            counts *= np.float32((self.side / self.particles) ** 3)
            total += counts
        return self

    def adjoint(
        self,
        block: Region,
        x: np.ndarray,
        span: np.ndarray,
        grad_values: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the derivatives by `x` and `weights`, as the adjoint of `add`. Collective."""
        mesh = SharedMesh(self.comm, block, self.particles, self.side, 0.0)
        grad_x = np.zeros_like(x)
        mesh.fit_window(span)
        np.multiply(grad_values, np.float32((self.side / self.particles) ** 3), out=mesh.slab)
        mesh.deposit_adjoint(x, grad_x)
        if weights is None:
            return grad_x, None
        return grad_x * weights, mesh.read_window(x)

    def add_positions(self, positions: np.ndarray, size: float, count: int) -> "Density":
        """Add this rank's share (n, 3) of any `count` particles in [0, size). Collective."""
        layout = slabs(self.side, self.comm.size)
        cells = positions * (self.side / size)
        cells %= self.side
        owners = np.searchsorted(layout.bounds[:, 1, 0], cells[:, 0], "right")
        (cells,) = route(self.comm, owners, cells)
        windows = layout.grown(2, 2)
        window = windows[self.comm.rank]
        for offset, total in self._meshes.items():
            counts = np.zeros(window.shape, np.float32)
            _deposit(cells, np.add(window.lo, offset), counts)
            counts *= np.float32(self.side**3 / count)
            exchange(self.comm, self.side, windows, counts, layout, total, add=True)
        return self

    def modes(self, fft: SlabFFT) -> np.ndarray:
        """Return the Fourier coefficients of δ, divided by the cloud-in-cell window. Collective."""
        side = self.side
        rows = slice(*fft.rows)
        n = frequencies(side)
        window = (np.sinc(n / side) ** -2).astype(np.complex64)
        total = None
        for shift, mesh in self._meshes.items():
            modes = fft.forward(mesh)
            factor = window * np.exp(-2j * np.pi * n * shift / side).astype(np.complex64)
            modes *= factor[rows, None, None] / np.float32(len(self._meshes) * side**3)
            modes *= factor[:, None] * factor[: side // 2 + 1]
            total = modes if total is None else np.add(total, modes, out=total)
        assert total is not None
        if fft.rows[0] == 0 and len(total):
            total[0, 0, 0] = 0
        return total

    def slice(self, planes: int) -> np.ndarray:
        """Average the first `planes` along z into [x, y], of at most 2048² pixels. Collective."""
        step = math.ceil(self.side / _PICTURE_PIXELS)
        pixel = np.arange(self.side) // step
        image = np.zeros((pixel[-1] + 1,) * 2)
        column = self.values[:, :, :planes].mean(axis=2)
        np.add.at(image, np.ix_(pixel[self.slab.lo[0] : self.slab.hi[0]], pixel), column)
        widths = np.bincount(pixel)
        return self.comm.sum(image) / np.outer(widths, widths)
