"""The units and signs that the whole package uses.

Inside a run, lengths are comoving lattice cells and time is in 1/H0. A particle that starts at the
lattice point q is at q + x, where the displacement is x = -D1 Ψ1 + D2 Ψ2 at first: ∇·Ψ1 = δ,
D1(1) = 1, and D2 is negative. Its momentum is p = a² dx/dt. Gravity is g = -∇Δ⁻¹δ, which points
towards mass, and dp/dt = (3/2) Ωm g / a. Users get comoving Mpc/h and peculiar km/s.
"""

from typing import TypeVar

import numpy as np

FloatOrArray = TypeVar("FloatOrArray", float, np.ndarray, float | np.ndarray)
HUBBLE = 100.0  # H0 in km/s per Mpc/h


def km_per_s(cell: float, a: FloatOrArray) -> FloatOrArray:
    """Return the peculiar velocity a dx/dt of unit momentum, for cells of `cell` Mpc/h."""
    return HUBBLE * cell / a
