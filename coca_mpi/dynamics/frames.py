"""Frames of reference, as time-dependent weights of constant fields (Bartlett et al. 2025)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.regions import Region


def lpt_displacement(background: Background, a: float | np.ndarray) -> np.ndarray:
    """Return the weights of Ψ1 and Ψ2 in the 2LPT displacement, eq. (A7)."""
    return np.array([-background.growth(a), background.second_growth(a)])


def lpt_momentum(background: Background, a: float) -> np.ndarray:
    """Return the weights of Ψ1 and Ψ2 in p_LPT, eq. (A8)."""
    return np.array([-background.growth_momentum(a), background.second_growth_momentum(a)])


def lpt_gravity(background: Background, a: float) -> np.ndarray:
    """Return the weights of Ψ1 and Ψ2 in V[x_LPT], the g that keeps to a 2LPT path, eq. (A9)."""
    d1 = background.growth(a)
    return np.array([-d1, background.second_growth(a) - d1**2])


@dataclass(frozen=True, eq=False)
class TimeBasis:
    """How the network's K fields weigh in dx_ML/dD: `values` (T, K) at the `growth` factors (T,).

    Tabulated against the growth factor, it serves any step grid, output time and cosmology.
    A network that predicts x_ML itself also gives their weights in that, as `displacements`.
    """

    growth: np.ndarray
    values: np.ndarray
    displacements: np.ndarray | None = None

    @property
    def rank(self) -> int:
        return self.values.shape[1]

    def momentum(self, background: Background, a: float | np.ndarray) -> np.ndarray:
        """Return the weights of the fields in p_ML, shape (*a.shape, K)."""
        unit = np.asarray(background.growth_momentum(a))[..., None]
        return unit * self.interpolate(self.values, background, a)

    def interpolate(
        self, table: np.ndarray, background: Background, a: float | np.ndarray
    ) -> np.ndarray:
        """Return the rows of a (T, K) table at `a`, linear in the growth factor."""
        row = np.interp(background.growth(a), self.growth, np.arange(len(self.growth)))
        below = np.minimum(np.asarray(row, int), len(self.growth) - 2)
        fraction = np.asarray(row - below)[..., None]
        return (1 - fraction) * table[below] + fraction * table[below + 1]


NO_NETWORK = TimeBasis(np.array([0.0, 1.0]), np.zeros((2, 0)))


class FrameFields(NamedTuple):
    """The constant fields of a block's particles, in lattice cells. A vector takes three rows."""

    block: Region
    lpt: np.ndarray  # (3L, particles): Ψ1, Ψ2, then each `FilteredField`
    network: np.ndarray  # (3K, particles), then a gate if it has one; float32 or bfloat16

    @classmethod
    def of(cls, block: Region, lpt: np.ndarray, network: np.ndarray | None = None) -> "FrameFields":
        """Flatten arrays that may have the shape (rows, *block.shape)."""
        network = np.empty(0, np.float32) if network is None else network
        return cls(block, *(each.reshape(len(each), block.size) for each in (lpt, network)))

    def gate(self, particles: slice) -> np.ndarray:
        """Return the network's gate s, in (-1, 1), for these particles."""
        signal = as_float32(self.network[-1, particles])
        return signal / (1 + np.abs(signal))
