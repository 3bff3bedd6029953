"""Masses within spheres of a given mean density, from all particles, bound or not.

Each centre goes to every block that its sphere meets, where particles are counted by radius.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from coca_mpi.catalogues.columns import Columns
from coca_mpi.catalogues.halo_blocks import (
    BOX,
    KM_PER_S,
    Blocks,
    BlockStore,
    distribute,
    for_each_block,
)
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.units import FloatOrArray
from coca_mpi.kernels.jit import exact_kernel
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import route

_BINS = 48  # of equal width in radius
_REACH = 1.6  # times the radius that would hold a group's own particles at 200 times the mean
_PER_CELL = 2  # particles, in the grid that finds them
# By each overdensity's name, its density over the particles' mean: one for all haloes, or (n,).
Contrasts = Mapping[str, float | np.ndarray]


def density_contrast(name: str, background: Background, a: FloatOrArray) -> FloatOrArray | float:
    """Return the density of "200m", "vir", "200c" or "500c" over the particles' mean density.

    "vir" is the fit of Bryan & Norman (1998, ApJ 495, 80), for a flat universe.
    """
    if name == "200m":
        return 200.0
    critical = a**3 * background.expansion_squared(a) / background.omega_cb
    x = background.omega_m / background.omega_cb / critical - 1
    virial = 18 * np.pi**2 + 82 * x - 39 * x**2
    return critical * {"vir": virial, "200c": 200, "500c": 500}[name]


def search_radius(lengths: float | np.ndarray, linking_length: float) -> np.ndarray:
    """Return the radius, in mean spacings, within which a group's spheres are looked for.

    A shorter linking length gives the same halo fewer members, so it widens the search.
    """
    return _REACH * np.cbrt(3 * lengths * max(1, 0.2 / linking_length) / (4 * np.pi * 200))


@exact_kernel
def _gridded(copies: np.ndarray, margin: int, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a block's own particles sorted by cell, each cell's first row, and the cell grid."""
    side = (_PER_CELL * float(widths[0]) * widths[1] * widths[2] / len(copies)) ** (1 / 3)
    grid = np.maximum(widths / side, 1).astype(np.int64)
    cells = np.empty(len(copies), np.int32)
    starts = np.zeros(grid.prod() + 2, np.int32)
    scales = grid / widths
    for row in range(len(copies)):
        cell = 0
        in_block = True
        for axis in range(3):
            x = copies[row].x[axis] - margin
            cell = cell * grid[axis] + int(x * scales[axis])
            in_block = in_block and 0 <= x < widths[axis]
        cells[row] = cell if in_block else -1
        starts[cells[row] + 2] += in_block
    starts = np.cumsum(starts)
    points = np.empty((starts[-1], 3), np.int32)
    for row, index in enumerate(cells):
        if index >= 0:
            for axis in range(3):
                points[starts[index + 1], axis] = copies[row].x[axis] - margin
            starts[index + 1] += 1
    return points, starts, grid


@exact_kernel
def _count(
    points: np.ndarray,
    starts: np.ndarray,
    grid: np.ndarray,
    widths: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """Count a block's particles in the radial bins of each sphere, (spheres, _BINS)."""
    counts = np.zeros((len(radii), _BINS), np.int32)
    scales = grid / widths
    lo = np.empty(3, np.int64)
    hi = np.empty(3, np.int64)
    for sphere, radius in enumerate(radii):
        for axis in range(3):
            lo[axis] = int(min(max(centres[sphere, axis] - radius, 0), widths[axis]) * scales[axis])
            hi[axis] = min(int((centres[sphere, axis] + radius) * scales[axis]) + 1, grid[axis])
        for i in range(lo[0], hi[0]):
            for j in range(lo[1], hi[1]):
                line = (i * grid[1] + j) * grid[2]
                for row in range(starts[line + lo[2]], starts[line + max(lo[2], hi[2])]):
                    square = 0.0
                    for axis in range(3):
                        square += float(points[row, axis] - centres[sphere, axis]) ** 2
                    if square < float(radius) ** 2:
                        counts[sphere, min(int(math.sqrt(square) * _BINS / radius), _BINS - 1)] += 1
    return counts


def _profiles(
    comm: Communicator, store: BlockStore, blocks: Blocks, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Count the particles within each bin's outer edge, (n, _BINS). Collective."""
    wide = replace(blocks, margin=comm.allreduce(int(radii.max(initial=0)), max))
    # A sphere travels as a particle whose velocity is its radius, and whose ID is a tag that
    # gives its rank and its row.
    tags = np.arange(len(radii)) * comm.size + comm.rank
    queries = BlockStore()
    distribute(comm, [(tags, centres, radii[:, None] / np.full(3, KM_PER_S))], BOX, wide, queries)

    def count_in(number: int) -> tuple[np.ndarray, np.ndarray]:
        spheres = queries.take(number)
        _, widths = blocks.bounds(number)
        x = spheres["x"].astype(np.int64) - wide.margin
        gridded = _gridded(store.take(number), blocks.margin, widths)
        counts = _count(*gridded, widths, x, spheres["v"][:, 0].astype(np.int64))
        return spheres["id"].astype(np.int64), counts

    found = [(np.empty(0, np.int64), np.empty((0, _BINS), np.int32))]
    found += for_each_block(comm.threads, queries.blocks() & store.blocks(), count_in)
    tags = np.concatenate([each for each, _ in found])
    counts = np.concatenate([each for _, each in found])
    rows, counts = route(comm, tags % comm.size, tags // comm.size, counts)
    profiles = np.zeros((len(radii), _BINS), np.int32)
    np.add.at(profiles, rows, counts)
    return profiles.cumsum(axis=1)


def spheres_about(
    comm: Communicator,
    store: BlockStore,
    blocks: Blocks,
    centres: np.ndarray,
    reaches: np.ndarray,
    spacing: float,
    contrasts: Contrasts,
) -> Columns:
    """Return each halo's radius for each of the `contrasts`. Collective.

    It is the last radius within the halo's reach at which the mean density falls through the
    contrast, or else 0. Radii and `reaches` are in mean spacings. The `centres`, (n, 3), and the
    mean `spacing` itself are in the unit of `halo_blocks`.
    """
    radii = np.minimum(np.ceil(reaches * spacing), BOX // 4).astype(np.int64)
    # The radius that would hold each count at the mean density.
    lagrangian = np.cbrt(3 / (4 * np.pi) * _profiles(comm, store, blocks, centres, radii))
    widths = radii / spacing / _BINS
    rows = np.arange(len(radii))
    found = {}
    for name, contrast in contrasts.items():
        excess = lagrangian - np.outer(widths * np.cbrt(contrast), np.arange(1, _BINS + 1))
        falls = (excess[:, :-1] >= 0) & (excess[:, 1:] < 0)
        last = _BINS - 2 - falls[:, ::-1].argmax(axis=1)
        inner = excess[rows, last]
        outer = excess[rows, last + 1]
        part = np.divide(inner, inner - outer, np.zeros(len(rows)), where=falls[rows, last])
        found[name] = np.where(falls[rows, last], widths * (last + 1 + part), 0)
    return found
