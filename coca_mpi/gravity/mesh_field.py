"""The force field that a mesh solver returns, in the periodic box or in an sCOLA box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coca_mpi.gravity.forces import Chunk, Forces, Positions
from coca_mpi.mesh import cic
from coca_mpi.mesh.locate import Placement

# source(k, a), with k in radians a mesh cell, scales δ for the matter that has no particles.
PoissonSource = Callable[[np.ndarray, float], np.ndarray]


class MeshField(NamedTuple):
    """A solution on the nodes of a window around the particles, read by cloud-in-cell.

    `values` is a potential whose central differences are g, (nodes,), or if `spectral`, the
    components of g themselves, (3, nodes).
    """

    particles: Positions
    placement: Placement
    values: np.ndarray
    isotropic: bool  # whether each difference is smoothed across its axis, as P³M needs
    spectral: bool = False
    source_table: np.ndarray | None = None  # the `PoissonSource` that was applied, for the adjoint

    def read(self, chunk: Chunk, out: Forces) -> None:
        rows = self.particles.x, chunk.start_row, chunk.stop_row, self.placement
        if self.spectral:
            cic.read_fields(*rows, self.values, out.g)
            out.on_mesh.fill(1)
        else:
            cic.read_differences(*rows, self.values, out.g, out.on_mesh, self.isotropic)
