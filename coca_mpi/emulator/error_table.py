"""A model's errors against N-body, as measured in the mean over validation seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import Errors


def _weights(value: float, nodes: Sequence[float]) -> np.ndarray:
    """Return interpolation weights: linear in the logarithm, and constant beyond the ends."""
    return np.array([np.interp(np.log(value), np.log(nodes), row) for row in np.eye(len(nodes))])


class ErrorTable(NamedTuple):
    """The errors that were measured in the cosmology of the model's recipe.

    `values` is indexed by the cell in Mpc/h, the number of forces and the scale factor.
    """

    cells: list[float]
    forces: list[int]
    times: list[float]
    values: list[list[list[Errors]]]

    def at(self, cell: float, forces: int, times: Sequence[float]) -> Errors:
        """Interpolate the errors, and return the largest at any of the scale factors `times`."""
        weights = _weights(cell, self.cells), _weights(forces, self.forces)
        by_time = np.einsum("c,f,cfte->te", *weights, np.array(self.values))
        return Errors(*np.max([_weights(a, self.times) @ by_time for a in times], axis=0).tolist())
