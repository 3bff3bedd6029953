"""Masses within spheres of a given mean density, from all particles, bound or not.

Each centre goes to every block that its sphere meets, where particles are counted by radius.
"""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from coca_mpi.catalogues.columns import Columns
from coca_mpi.catalogues.halo_blocks import BOX, KM_PER_S, Blocks, Shelves, deal
from coca_mpi.cosmology.background import Background
from coca_mpi.kernels.jit import exact_kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import route

_BINS = 48  # of equal width in radius
_REACH = 1.6  # times the radius that would hold a group's own particles at 200 times the mean
_PER_CELL = 2  # particles, in the grid that finds them


def density_contrast(name: str, background: Background, a: Any) -> Any:
    """That of "200m", "vir", "200c" or "500c", as a multiple of the particles' mean density.

    "vir" is the fit of Bryan & Norman (1998, ApJ 495, 80), for a flat universe.
    """
    critical = a**3 * background.expansion_squared(a) / background.omega_cb
    x = background.omega_m / background.omega_cb / critical - 1
    virial = 18 * np.pi**2 + 82 * x - 39 * x**2
    return 200.0 if name == "200m" else critical * {"vir": virial, "200c": 200, "500c": 500}[name]


def search_radius(lengths: Any, linking_length: float) -> Any:
    """In mean spacings. A shorter link holds less of the same halo."""
    return _REACH * np.cbrt(3 * lengths * max(1, 0.2 / linking_length) / (4 * np.pi * 200))


@exact_kernel
def _gridded(copies: np.ndarray, margin: int, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """A block's own particles in order of their cell, where each cell starts, and the grid."""
    side = (_PER_CELL * float(widths[0]) * widths[1] * widths[2] / len(copies)) ** (1 / 3)
    grid = np.maximum(widths / side, 1).astype(np.int64)
    cells = np.empty(len(copies), np.int32)
    starts = np.zeros(grid.prod() + 2, np.int32)
    scales = grid / widths
    for row in range(len(copies)):
        cell = 0
        own = True
        for axis in range(3):
            x = copies[row].x[axis] - margin
            cell = cell * grid[axis] + int(x * scales[axis])
            own = own and 0 <= x < widths[axis]
        cells[row] = cell if own else -1
        starts[cells[row] + 2] += own
    starts = np.cumsum(starts)
    points = np.empty((starts[-1], 3), np.int32)
    for row, home in enumerate(cells):
        if home >= 0:
            for axis in range(3):
                points[starts[home + 1], axis] = copies[row].x[axis] - margin
            starts[home + 1] += 1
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
    counts = np.zeros((len(radii), _BINS), np.int32)
    scales = grid / widths
    lo, hi = np.empty(3, np.int64), np.empty(3, np.int64)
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
    comm: Communicator, shelves: Shelves, blocks: Blocks, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """The particles within each bin's outer edge, (n, _BINS). Collective."""
    wide = replace(blocks, margin=comm.allreduce(int(radii.max(initial=0)), max))

    def of_block(number: int) -> tuple[np.ndarray, np.ndarray]:
        spheres = asked.take(number)
        widths = blocks.bounds(number)[1]
        places = spheres["x"].astype(np.int64) - wide.margin, spheres["v"][:, 0].astype(np.int64)
        gridded = _gridded(shelves.take(number), blocks.margin, widths)
        return spheres["id"].astype(np.int64), _count(*gridded, widths, *places)

    with closing(Shelves()) as asked:  # a sphere travels as a particle, with its radius for v
        names = np.arange(len(radii)) * comm.size + comm.rank
        deal(comm, [(names, centres, radii[:, None] / np.full(3, KM_PER_S))], BOX, wide, asked)
        numbers = sorted(asked.parts.keys() & shelves.parts.keys())
        shares = in_parts(comm.threads, len(numbers), lambda a, b: [*map(of_block, numbers[a:b])])
    none = np.empty(0, np.int64), np.empty((0, _BINS), np.int32)
    names, counts = map(np.concatenate, zip(none, *(x for s in shares for x in s), strict=True))
    rows, counts = route(comm, names % comm.size, names // comm.size, counts)
    profiles = np.zeros((len(radii), _BINS), np.int32)
    np.add.at(profiles, rows, counts)
    return profiles.cumsum(axis=1)


def spheres_about(
    comm: Communicator,
    shelves: Shelves,
    blocks: Blocks,
    centres: np.ndarray,
    reaches: np.ndarray,
    spacing: float,
    contrasts: Mapping[str, Any],
) -> Columns:
    """For each of the `contrasts`, the last radius within the reach at which the mean density
    falls through it, or else 0. The rest is in the unit of `halo_blocks`; the radii and `reaches`
    are in mean spacings. Collective."""
    radii = np.minimum(np.ceil(reaches * spacing), BOX // 4).astype(np.int64)
    sizes = np.cbrt(3 / (4 * np.pi) * _profiles(comm, shelves, blocks, centres, radii))
    widths = radii / spacing / _BINS
    rows = np.arange(len(radii))
    found = {}
    for name, contrast in contrasts.items():
        excess = sizes - np.outer(widths * np.cbrt(contrast), np.arange(1, _BINS + 1))
        falls = (excess[:, :-1] >= 0) & (excess[:, 1:] < 0)
        last = _BINS - 2 - falls[:, ::-1].argmax(axis=1)
        inner = excess[rows, last]
        outer = excess[rows, last + 1]
        part = np.divide(inner, inner - outer, np.zeros(len(rows)), where=falls[rows, last])
        found[name] = widths * (last + 1 + part) * falls[rows, last]
    return found
