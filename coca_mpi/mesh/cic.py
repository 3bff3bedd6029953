"""Cloud-in-cell deposit and read-out, for particles stored as displacements from a lattice.

Particles are taken a row at a time: a vectorised loop finds their cells, then a second loop
touches the mesh. Neighbours in a row are neighbours in space, so the mesh stays in the cache.

Here and elsewhere, by_v is the derivative of some loss by v, and a pullback takes it from what an
operation gives to what it was given.
"""

from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.prefetch import prefetch
from coca_mpi.mesh.stencil import GROUP, add_particle, central_differences, isotropic_differences
from coca_mpi.mesh.stencil_pullback import central_pullback, isotropic_pullback
from coca_mpi.parallel.regions import Region


class Placement(NamedTuple):
    """Where a block of the lattice lies on a window of the mesh.

    Cell numbers are kept apart from fractions, so that precision does not depend on the box.
    """

    cells: np.ndarray  # (3, longest side) float32: the whole mesh cell of each lattice plane
    fractions: np.ndarray  # (3, longest side) float32: its place in that cell
    block: np.ndarray  # (3,) int64: the block's shape
    origin: np.ndarray  # (3,) int32: the window's first node
    shape: np.ndarray  # (3,) int64: the window's shape
    period: np.ndarray  # (3,) int32: the mesh's side on axes that wrap, else 0
    ratio: np.float32  # mesh cells per lattice cell


def place(
    block: Region, ratio: float, offset: float, window: Region, period: tuple[int, ...]
) -> Placement:
    """Mesh node n lies at (n + offset) / ratio lattice cells."""
    coordinate = (np.array(block.lo)[:, None] + np.arange(max(block.shape))) * ratio - offset
    cells = np.floor(coordinate)
    return Placement(
        cells.astype(np.float32),
        (coordinate - cells).astype(np.float32),
        np.array(block.shape, np.int64),
        np.array(window.lo, np.int32),
        np.array(window.shape, np.int64),
        np.array(period, np.int32),
        np.float32(ratio),
    )


@inline
def _locate_axis(
    moved: np.ndarray, cells: np.ndarray, starts: np.ndarray, at: Placement, axis: int,
    node: np.ndarray, fraction: np.ndarray,
) -> None:  # fmt: skip
    period, origin = np.float32(at.period[axis]), np.float32(at.origin[axis])
    inverse = np.float32(1) / period if period else np.float32(0)
    ratio, last = at.ratio, np.float32(at.shape[axis] - 3)
    for k in range(len(moved)):
        position = starts[k] + moved[k] * ratio
        floor = np.floor(position)
        fraction[k] = position - floor
        cell = cells[k] + floor
        cell -= period * np.floor((cell + np.float32(0.5)) * inverse) + origin
        node[k] = cell if (cell >= np.float32(1)) & (cell <= last) else np.float32(-1)


@inline
def _locate(x: np.ndarray, row: int, at: Placement, corner: np.ndarray, work: np.ndarray) -> None:
    """For one row of particles: the flat index of the lowest node, and fractions in work[:3].

    The index is negative for a particle whose stencil, one node wider than its cell on each
    side, does not fit in the window.
    """
    length = at.block[2]
    lo, hi = row * length, (row + 1) * length
    cells, starts = work[6], work[7]
    for axis in range(2):
        plane = row % at.block[1] if axis else row // at.block[1]
        cell, start = at.cells[axis, plane], at.fractions[axis, plane]
        for k in range(length):
            cells[k], starts[k] = cell, start
        _locate_axis(x[axis, lo:hi], cells, starts, at, axis, work[3 + axis], work[axis])
    _locate_axis(x[2, lo:hi], at.cells[2], at.fractions[2], at, 2, work[5], work[2])
    i, j, m = work[3], work[4], work[5]
    sx, sy = np.float64(at.shape[1] * at.shape[2]), np.float64(at.shape[2])
    for k in range(length):
        outside = (i[k] < 0) | (j[k] < 0) | (m[k] < 0)
        corner[k] = -1 if outside else np.int64(i[k] * sx + j[k] * sy + m[k])


@inline
def _ahead(at: Placement, reach: int) -> tuple[int, int, int, int]:
    """Offsets to the nodes that particles a few rows on will be the first to touch."""
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    first = reach * sx + (reach + np.int64(3 * at.ratio)) * sy
    return first, first + sy, first - sx, first - sx + sy


@inline
def _sweep(at: Placement, row: int) -> tuple[np.int64, np.int64]:
    """A start and a stride for each particle of a row, such that the rows between them pass once
    over the window, some planes ahead. Scattered first touches would each wait for main memory."""
    plane = at.shape[1] * at.shape[2]
    each = at.ratio * plane / at.block[1]
    first = (np.int64(at.cells[0, 0]) - at.origin[0] + np.int64(6 * at.ratio)) * plane
    return first + np.int64(row * each), np.int64(each / at.block[2]) + 1


@kernel
def deposit(x: np.ndarray, start: int, stop: int, at: Placement, mesh: np.ndarray) -> None:
    """Add unit masses for rows start to stop of the block to the flat window `mesh`.

    `x` is (3, particles), in lattice cells.
    """
    length = at.block[2]
    corner, fraction = np.empty(length, np.int64), np.empty((8, length), np.float32)
    sx, sy, ahead = at.shape[1] * at.shape[2], at.shape[2], _ahead(at, 1)
    for row in range(start, stop):
        _locate(x, row, at, corner, fraction)
        sweep, stride = _sweep(at, row)
        # Neighbours share nodes, and each would wait for the other's sums, so they are kept apart.
        for phase in range(4):
            upcoming = (phase % 3) * x.shape[1] + (row + 1) * length
            for k in range(phase, length, 4):
                node = corner[np.uint64(k)]
                prefetch(x, upcoming + k)
                prefetch(mesh, sweep)
                sweep += stride
                prefetch(mesh, node + ahead[phase])
                if node >= 0:
                    add_particle(mesh, node, fraction, k, sx, sy)


@kernel
def add_slopes(
    x: np.ndarray, start: int, stop: int, at: Placement, field: np.ndarray, weights: np.ndarray,
    by_x: np.ndarray,
) -> None:  # fmt: skip
    """Add the gradient of the interpolated flat window `field`, times `weights` if there are any,
    to `by_x`, (3, particles). For field = by_mesh, that is the pullback of `deposit`."""
    length = at.block[2]
    corner, fraction = np.empty(length, np.int64), np.empty((8, length), np.float32)
    sx, sy, one = np.uint64(at.shape[1] * at.shape[2]), np.uint64(at.shape[2]), np.uint64(1)
    for row in range(start, stop):
        _locate(x, row, at, corner, fraction)
        sweep, stride = _sweep(at, row)
        for k in range(length):
            prefetch(field, sweep + k * stride)
            a, particle = np.uint64(max(corner[k], 0)), np.uint64(row * length + k)
            b, c, d = a + sy, a + sx, a + sx + sy
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            da, db = field[a + one] - field[a], field[b + one] - field[b]
            dc, dd = field[c + one] - field[c], field[d + one] - field[d]
            va, vc = field[a] + fz * da, field[c] + fz * dc
            near, far = field[b] + fz * db - va, field[d] + fz * dd - vc
            low, high = da + fy * (db - da), dc + fy * (dd - dc)
            scale = at.ratio * weights[particle] if len(weights) else at.ratio
            by_x[0, particle] += scale * (vc - va + fy * (far - near))
            by_x[1, particle] += scale * (near + fx * (far - near))
            by_x[2, particle] += scale * (low + fx * (high - low))


@kernel
def read_differences(
    x: np.ndarray, start: int, stop: int, at: Placement, potential: np.ndarray, out: np.ndarray,
    isotropic: bool,
) -> None:  # fmt: skip
    """Interpolate φ(+1) - φ(-1) on each axis into out[:3], for rows start to stop.

    out[3] is 1 for a particle inside the window and 0 for one outside. Rows of `out` need room
    for a `GROUP` more than there are particles. `isotropic` smooths each across its axis.
    """
    length = at.block[2]
    sx, sy, ahead = at.shape[1] * at.shape[2], at.shape[2], _ahead(at, 2)
    corner, fraction = np.full(length + GROUP, sx + sy + 1), np.zeros((8, length + 16), np.float32)
    for row in range(start, stop):
        _locate(x, row, at, corner, fraction)
        first = (row - start) * length
        inside = out[3, first:]
        for k in range(length):
            inside[k] = corner[k] >= 0
            corner[k] = corner[k] if corner[k] >= 0 else sx + sy + 1
        sweep, stride = _sweep(at, row)
        for k in range(0, length, GROUP):
            prefetch(potential, sweep + k * stride)
            prefetch(potential, sweep + (k + 1) * stride)
            prefetch(potential, sweep + (k + 3) * stride)
            prefetch(x, (k >> 2 & 3) % 3 * x.shape[1] + (row + 1) * length + k)
            for offset in ahead:
                prefetch(potential, corner[np.uint64(k)] + offset)
            if isotropic:
                isotropic_differences(potential, corner, fraction, k, sx, sy, out, first + k)
            else:
                central_differences(potential, corner, fraction, k, sx, sy, out, first + k)


@kernel
def pull_back_differences(
    x: np.ndarray, start: int, stop: int, at: Placement, potential: np.ndarray, by_g: np.ndarray,
    isotropic: bool, by_potential: np.ndarray, by_x: np.ndarray,
) -> None:  # fmt: skip
    """Of `read_differences`: from `by_g`, (3, particles), add to the last two."""
    length = at.block[2]
    corner, work = np.empty(length, np.int64), np.empty((8, length), np.float32)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        _locate(x, row, at, corner, work)
        first, (sweep, stride) = row * length, _sweep(at, row)
        for phase in range(4):  # as in `deposit`
            for k in range(phase, length, 4):
                prefetch(potential, sweep)
                prefetch(by_potential, sweep)
                sweep += stride
                node = max(corner[np.uint64(k)], sx + sy + 1)
                if isotropic:
                    isotropic_pullback(
                        potential, by_potential, node, work, k, sx, sy, by_g, first + k
                    )
                else:
                    central_pullback(
                        potential, by_potential, node, work, k, sx, sy, by_g, first + k
                    )
        for axis in range(3):
            line, slopes = by_x[axis, first:], work[3 + axis]
            for k in range(length):
                line[k] += at.ratio * slopes[k]


@kernel
def read_fields(
    x: np.ndarray, start: int, stop: int, at: Placement, fields: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate up to three flat windows into the rows of `out`; out[3] is as above."""
    length = at.block[2]
    corner, fraction = np.empty(length, np.int64), np.empty((8, length), np.float32)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        _locate(x, row, at, corner, fraction)
        for k in range(length):
            particle, node = (row - start) * length + k, max(corner[k], 0)
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            out[3, particle] = corner[k] >= 0
            for axis in range(len(fields)):
                value = np.float32(0)
                for i in range(2):
                    for j in range(2):
                        at_row = np.uint64(node + i * sx + j * sy)
                        low, high = fields[axis, at_row], fields[axis, at_row + np.uint64(1)]
                        wx, wy = (
                            (fx if i else np.float32(1) - fx),
                            (fy if j else np.float32(1) - fy),
                        )
                        value += wx * wy * (low + fz * (high - low))
                out[axis, particle] = value


@kernel
def deposit_weights(
    x: np.ndarray, start: int, stop: int, at: Placement, weights: np.ndarray, mesh: np.ndarray
) -> None:
    """As `deposit`, with a mass for each particle: the pullback of one of `read_fields`."""
    length = at.block[2]
    corner, fraction = np.empty(length, np.int64), np.empty((8, length), np.float32)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        _locate(x, row, at, corner, fraction)
        for k in range(length):
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            for i in range(2):
                for j in range(2):
                    node = np.uint64(max(corner[k], 0) + i * sx + j * sy)
                    wx, wy = (fx if i else np.float32(1) - fx), (fy if j else np.float32(1) - fy)
                    mass = weights[row * length + k] * wx * wy
                    mesh[node] += mass - mass * fz
                    mesh[node + np.uint64(1)] += mass * fz
