"""Gravity in one sCOLA box, with a perturbative potential on its walls (Leclercq et al. 2020)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.gravity.short_range import ShortRange, summed
from coca_mpi.gravity.split import DIAMETER, PairLaw
from coca_mpi.mesh import cic
from coca_mpi.mesh.greens import optimal_influence
from coca_mpi.mesh.locate import place
from coca_mpi.mesh.shared import paint
from coca_mpi.parallel.regions import Region

_INNER = (slice(2, -2),) * 3  # the nodes inside the walls
# A uniform layer would give 1/2. Half of that did best on validation seeds.
_MISSING_LAYER = 0.25


@lru_cache(maxsize=16)
def _sines(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The type-I sine transform as a matrix that is its own inverse, and the eigenvalues of the
    second difference. For a tile's few, arbitrary lengths a matrix product beats an FFT."""
    m = np.arange(1, count + 1)
    matrix = np.sqrt(2 / (count + 1)) * np.sin(np.pi * np.outer(m, m) / (count + 1))
    return matrix.astype(np.float32), (-4 * np.sin(np.pi * m / (2 * count + 2)) ** 2).astype(
        np.float32
    )


def _along_each_axis(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    x, y, z = matrices
    values = y @ (values.reshape(-1, values.shape[2]) @ z.T).reshape(*values.shape[:2], -1)
    return (x @ values.reshape(len(values), -1)).reshape(len(x), len(y), len(z))


def mesh_window(block: Region, ratio: float, offset: float) -> Region:
    """The global mesh's nodes for a box of particles: the walls are the outermost nodes that the
    lattice surrounds, and one more node on each side serves the differences."""
    lo = [math.ceil(first * ratio - offset - 1e-9) for first in block.lo]
    hi = [math.floor((end - 1) * ratio - offset + 1e-9) for end in block.hi]
    return Region(
        tuple(a - 1 for a in lo), tuple(max(b, a + 2) + 2 for a, b in zip(lo, hi, strict=True))
    )


def lattice_under(window: Region, ratio: float, offset: float) -> Region:
    """The lattice points from which the potential at those nodes is interpolated."""
    return Region(
        tuple(math.floor((node + offset) / ratio) for node in window.lo),
        tuple(math.floor((end - 1 + offset) / ratio) + 2 for end in window.hi),
    )


def second_order_potential(
    second: np.ndarray, psi: np.ndarray, background: Background, ratio: float
) -> np.ndarray:
    """The term in D1² of the walls' potential, from Ψ1, (3, ...), and the potential of Ψ2.

    To second order, the potential at a fixed point is D1 φ1 + (D1² - D2) φ2 + D1² |Ψ1|² / 2. Where
    matter flows in by s, the box also lacks a layer of that depth, which raises the potential
    further in by a multiple of s².
    """
    total = np.float32(1 - background.second_growth(1.0)) * second + (psi**2).sum(axis=0) / 2
    planes = math.ceil(1 / ratio) + 2  # those that a wall is interpolated from
    for axis in range(3):
        walls, along = total.swapaxes(0, axis), psi[axis].swapaxes(0, axis)
        walls[:planes] -= _MISSING_LAYER * np.minimum(along[:planes], 0) ** 2
        walls[-planes:] -= _MISSING_LAYER * np.maximum(along[-planes:], 0) ** 2
    return total


class DirichletGravity:
    """A particle that has left the box deposits nothing and feels nothing.

    `potential` has the terms in D1, and maybe in D1², on the `lattice_under` the `mesh_window` of
    the block, in lattice units.
    """

    def __init__(
        self, block: Region, ratio: float, offset: float, potential: np.ndarray,
        background: Background, threads: int = 1,
    ) -> None:  # fmt: skip
        self._ratio, self._background, self._threads = ratio, background, threads
        window = mesh_window(block, ratio, offset)
        self._placement = place(block, ratio, offset, window, (0, 0, 0))
        lattice = lattice_under(window, ratio, offset)
        hats = [
            np.maximum(
                0, 1 - np.abs((np.arange(*nodes)[:, None] + offset) / ratio - np.arange(*points))
            )
            for nodes, points in zip(
                zip(*window, strict=True), zip(*lattice, strict=True), strict=True
            )
        ]
        # Stored as -φ / 2h, so that its central differences are g.
        matrices = [hat.astype(np.float32) for hat in hats]
        levels = (term - term.mean(dtype=np.float64).astype(np.float32) for term in potential)
        self._walls = [_along_each_axis(v * np.float32(-ratio / 2), matrices) for v in levels]
        self._field = np.empty(window.shape, np.float32)
        transforms = [_sines(length - 4) for length in window.shape]
        self._matrices = [matrix for matrix, _ in transforms]
        self._eigenvalues = sum(np.ix_(*(values for _, values in transforms)))

    def _source(self, x: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Of Poisson's equation for the field, inside the walls."""
        self._field.fill(0)
        paint(self._threads, x, span, self._placement, self._field)
        # δ is measured against the global mean density, not the box's own.
        contrast = self._field[_INNER] * np.float32(self._ratio**3) - 1
        return contrast * np.float32(-0.5 / self._ratio)

    def _fill_inside(self, field: np.ndarray, source: np.ndarray) -> None:
        """Invert the seven-point Laplacian, given the field on the walls."""
        for axis in range(3):
            for wall, beside in ((1, 0), (-2, -1)):
                source.swapaxes(0, axis)[beside] -= field.swapaxes(0, axis)[wall][_INNER[1:]]
        modes = _along_each_axis(source, self._matrices)
        modes /= self._eigenvalues
        field[_INNER] = _along_each_axis(modes, self._matrices)

    def _set_walls(self, a: float) -> None:
        growth, (first, *second) = np.float32(self._background.growth(a)), self._walls
        np.multiply(first, growth, out=self._field)
        for term in second:
            self._field += growth**2 * term

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        source = self._source(x, span)
        self._set_walls(a)
        self._fill_inside(self._field, source)

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        cic.read_differences(x, start, stop, self._placement, self._field.reshape(-1), out, False)


@lru_cache(maxsize=1)
def _influence(shape: tuple[int, ...]) -> np.ndarray:
    """For the sine modes of so many nodes."""
    return optimal_influence([np.pi * np.arange(1, n + 1) / (n + 1) for n in shape], DIAMETER)


class DirichletP3M(DirichletGravity):
    """The same box with pair forces.

    Its field is the harmonic one that the walls set, plus that of the smooth spheres, which
    vanishes on the walls. A particle just outside the walls still attracts its neighbours inside.
    """

    def __init__(
        self, block: Region, ratio: float, offset: float, potential: np.ndarray,
        background: Background, law_at: Callable[[float], PairLaw], threads: int = 1,
    ) -> None:  # fmt: skip
        super().__init__(block, ratio, offset, potential, background, threads)
        self._law_at, self._shape = law_at, block.shape
        for term in self._walls:
            self._fill_inside(term, np.zeros_like(term[_INNER]))
        self._homes = np.arange(block.size, dtype=np.uint32)

    def solve(self, x: np.ndarray, span: np.ndarray, a: float) -> None:
        modes = _along_each_axis(self._source(x, span), self._matrices)
        modes *= _influence(modes.shape)
        self._set_walls(a)
        self._field[_INNER] -= _along_each_axis(modes, self._matrices)
        del modes
        points = np.empty((*self._shape, 3), np.float32)
        for axis, planes in enumerate(np.indices(self._shape, np.float32, sparse=True)):
            np.add(x[axis].reshape(self._shape), planes, out=points[..., axis])
        # The walls of a very thin box lie beyond its lattice.
        extent = tuple(max(length, 3) for length in self._shape)
        law = self._law_at(a)
        sums = summed(points.reshape(-1, 3), extent, law, self._threads)
        self._pairs = ShortRange(law, *sums, self._homes)

    def read(self, x: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        cic.read_differences(x, start, stop, self._placement, self._field.reshape(-1), out, True)
        self._pairs.read(start * self._shape[2], stop * self._shape[2], out)
        out[7] *= out[3]  # a particle that has left the box gets no orbit terms either
