"""Gravity in one sCOLA box, with a perturbative potential on its walls (Leclercq et al. 2020)."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.gravity.forces import Gravity, Positions
from coca_mpi.gravity.mesh_field import MeshField, PoissonSource
from coca_mpi.mesh.greens import optimal_influence
from coca_mpi.mesh.locate import place
from coca_mpi.mesh.shared import paint
from coca_mpi.parallel.regions import Region

_INNER = (slice(2, -2),) * 3  # the nodes inside the walls
# A uniform layer would give 1/2. Half of that did best on validation seeds.
_MISSING_LAYER = 0.25


@lru_cache(maxsize=16)
def _sines(count: int) -> np.ndarray:
    """Return the type-I sine transform as a matrix that is its own inverse.

    For a tile's few, arbitrary lengths a matrix product beats an FFT.
    """
    m = np.arange(1, count + 1)
    return (np.sqrt(2 / (count + 1)) * np.sin(np.pi * np.outer(m, m) / (count + 1))).astype("f")


def _along_each_axis(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Multiply a 3-D array by one matrix along each of its axes."""
    x, y, z = matrices
    values = y @ (values.reshape(-1, values.shape[2]) @ z.T).reshape(*values.shape[:2], -1)
    return (x @ values.reshape(len(values), -1)).reshape(len(x), len(y), len(z))


def mesh_window(block: Region, ratio: float, offset: float) -> Region:
    """Return the global mesh's nodes for a box of particles.

    The walls are the outermost nodes that the lattice surrounds, and one more node on each side
    serves the differences. `ratio` is mesh cells per lattice cell; `offset` is in mesh cells.
    """
    lo = [math.ceil(first * ratio - offset - 1e-9) for first in block.lo]
    hi = [math.floor((end - 1) * ratio - offset + 1e-9) for end in block.hi]
    return Region(
        tuple(a - 1 for a in lo), tuple(max(b, a + 2) + 2 for a, b in zip(lo, hi, strict=True))
    )


def lattice_under(window: Region, ratio: float, offset: float) -> Region:
    """Return the lattice points from which the potential in a window is interpolated."""
    return Region(
        tuple(math.floor((node + offset) / ratio) for node in window.lo),
        tuple(math.floor((end - 1 + offset) / ratio) + 2 for end in window.hi),
    )


def second_order_potential(
    second: np.ndarray, psi: np.ndarray, background: Background, ratio: float
) -> np.ndarray:
    """Return the term in D1² of the walls' potential, from Ψ1, (3, ...), and the potential of Ψ2.

    To second order, the potential at a fixed point is D1 φ1 + (D1² - D2) φ2 + D1² |Ψ1|² / 2. Where
    matter flows in by s, the box also lacks a layer of that depth, which raises the potential
    further in by a multiple of s².
    """
    total = np.float32(1 - background.second_growth(1.0)) * second + (psi**2).sum(axis=0) / 2
    planes = math.ceil(1 / ratio) + 2  # those that a wall is interpolated from
    for axis in range(3):
        walls = total.swapaxes(0, axis)
        along = psi[axis].swapaxes(0, axis)
        walls[:planes] -= _MISSING_LAYER * np.minimum(along[:planes], 0) ** 2
        walls[-planes:] -= _MISSING_LAYER * np.maximum(along[-planes:], 0) ** 2
    return total


class Wall(NamedTuple):
    """A term of the walls' potential, in lattice units, and its weight at a scale factor."""

    potential: np.ndarray  # on the `lattice_under` the `mesh_window` of the block
    weight: Callable[[float], float]


@lru_cache(maxsize=2)
def _green(shape: tuple[int, ...], diameter: float) -> np.ndarray:
    """Return the sine modes' Green's function, for the seven-point Laplacian or for S2 spheres."""
    if diameter:
        return -optimal_influence(_wavenumbers(shape), diameter)
    squares = [(2 * np.sin(k / 2)) ** 2 for k in _wavenumbers(shape)]
    return np.asarray(-1 / sum(np.ix_(*squares)), np.float32)


def _wavenumbers(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.pi * np.arange(1, n + 1) / (n + 1) for n in shape]


@lru_cache(maxsize=1)
def _mode_sizes(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of k in radians a mesh cell, and each sine mode's row in it."""
    sizes = np.sqrt(sum(np.ix_(*(k**2 for k in _wavenumbers(shape)))))
    k = np.arange(1, 6000) / 1e3
    return k, np.asarray(np.searchsorted(k, sizes), np.uint16)


class DirichletGravity(Gravity[MeshField]):
    """Adds the walls' harmonic potential to the particles', which vanishes on the walls.

    A particle that has left the box deposits nothing and feels nothing. With a `diameter` in mesh
    cells, particles attract as S2 spheres of that size. A tile's mesh is small enough to keep, so
    `release` does nothing.
    """

    def __init__(
        self,
        block: Region,
        ratio: float,
        offset: float,
        walls: Sequence[Wall],
        diameter: float = 0,
        source: PoissonSource | None = None,
        threads: int = 1,
    ) -> None:
        self._ratio = ratio
        self._diameter = diameter
        self._source = source
        self._threads = threads
        window = mesh_window(block, ratio, offset)
        self._placement = place(block, ratio, offset, window, (0, 0, 0))
        self._potential = np.empty(window.shape, np.float32)
        self._matrices = [_sines(length - 4) for length in window.shape]
        lattice = lattice_under(window, ratio, offset)
        hats = []  # for each axis, the weights of linear interpolation from the lattice to the mesh
        for axis in range(3):
            nodes = (np.arange(window.lo[axis], window.hi[axis]) + offset) / ratio
            points = np.arange(lattice.lo[axis], lattice.hi[axis])
            hats.append(np.maximum(0, 1 - np.abs(nodes[:, None] - points)).astype(np.float32))
        self._walls = [(self._harmonic(potential, hats), weight) for potential, weight in walls]

    def _harmonic(self, potential: np.ndarray, hats: list[np.ndarray]) -> np.ndarray:
        """Continue a wall's potential φ inwards, as -φ / 2h, whose central differences are g."""
        level = potential - potential.mean(dtype=np.float64).astype(np.float32)
        field = _along_each_axis(level * np.float32(-self._ratio / 2), hats)
        source = np.zeros_like(field[_INNER])
        for axis in range(3):
            for wall, beside in ((1, 0), (-2, -1)):
                source.swapaxes(0, axis)[beside] -= field.swapaxes(0, axis)[wall][_INNER[1:]]
        field[_INNER] = self._convolved(source, _green(source.shape, 0))
        return field

    def _convolved(self, source: np.ndarray, green: np.ndarray) -> np.ndarray:
        modes = _along_each_axis(source, self._matrices)
        modes *= green
        return _along_each_axis(modes, self._matrices)

    def solve(self, particles: Positions, a: float) -> MeshField:
        self._potential.fill(0)
        paint(self._threads, particles.x, particles.span, self._placement, self._potential)
        # δ is measured against the global mean density, not the box's own.
        source = self._potential[_INNER] * np.float32(self._ratio**3) - 1
        source *= np.float32(-0.5 / self._ratio)
        green = _green(source.shape, self._diameter)
        if self._source:
            k, rows = _mode_sizes(source.shape)
            green = green * self._source(k, a).astype(np.float32)[rows]
        self._potential.fill(0)
        self._potential[_INNER] = self._convolved(source, green)
        for term, weight in self._walls:
            self._potential += np.float32(weight(a)) * term
        return MeshField(particles, self._placement, self._potential.ravel(), self._diameter > 0)

    def lend(self, particles: Positions, front: int) -> np.ndarray:
        """Lend no memory, since each solve allocates most of what it needs."""
        return np.empty(0, np.float32)
