"""Cloud-in-cell deposit and read-out, for particles stored as displacements from a lattice.

Particles are taken a row at a time: a vectorised loop finds their cells, then a second loop
touches the mesh. Neighbours in a row are neighbours in space, so the mesh stays in the cache.

Here and elsewhere, by_v is the derivative of some loss by v, and a pullback takes it from what an
operation gives to what it was given.
"""

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.prefetch import prefetch
from coca_mpi.mesh.locate import LANES, Placement, locate
from coca_mpi.mesh.stencil import (
    GROUP,
    add_particle,
    central_differences,
    interpolated_gradient,
    isotropic_differences,
)
from coca_mpi.mesh.stencil_adjoint import (
    central_by_fractions,
    central_by_nodes,
    isotropic_by_fractions,
    isotropic_by_nodes,
)


@inline
def _room(at: Placement) -> tuple[np.ndarray, np.ndarray]:
    """For `locate`, with rows to work in."""
    length = at.block[2] + 2 * LANES
    return np.empty(length, np.int64), np.empty((9, length), np.float32)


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


@inline
def _prefetch_vector(vectors: np.ndarray, particle: int) -> None:
    for axis in range(3):
        prefetch(vectors, axis * vectors.shape[1] + particle)


@kernel
def deposit(x: np.ndarray, start: int, stop: int, at: Placement, mesh: np.ndarray) -> None:
    """Add unit masses for rows start to stop of the block to the flat window `mesh`.

    `x` is (3, particles), in lattice cells.
    """
    length = at.block[2]
    corner, fraction = _room(at)
    sx = at.shape[1] * at.shape[2]
    sy = at.shape[2]
    ahead = _ahead(at, 1)
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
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
                if fraction[3, np.uint64(k)] != 0:
                    add_particle(mesh, node, fraction, k, sx, sy)


@inline
def _add_row(
    grad_fractions: np.ndarray, at: Placement, weights: np.ndarray, grad_x: np.ndarray, first: int
) -> None:
    for axis in range(3):
        line = grad_x[axis, first:]
        slopes = grad_fractions[axis]
        for k in range(len(weights)):
            slopes[k] *= weights[k]
        for k in range(at.block[2]):
            line[k] += at.ratio * slopes[k]


@kernel
def add_slopes(
    x: np.ndarray,
    start: int,
    stop: int,
    at: Placement,
    field: np.ndarray,
    weights: np.ndarray,
    grad_x: np.ndarray,
) -> None:
    """Add the gradient of the interpolated flat window `field`, times `weights` if there are any,
    to `grad_x`, (3, particles). For field = by_mesh, that is the pullback of `deposit`."""
    length = at.block[2]
    corner, work = _room(at)
    sx = at.shape[1] * at.shape[2]
    sy = at.shape[2]
    slopes = work[6:]
    for row in range(start, stop):
        locate(x, row, at, corner, work)
        first = row * length
        (sweep, stride) = _sweep(at, row)
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(field, sweep + (k + n) * stride)
            _prefetch_vector(x, first + length + k)
            _prefetch_vector(grad_x, first + k)
            interpolated_gradient(field, corner, work, k, sx, sy, slopes, k)
        _add_row(slopes, at, weights[first : first + length], grad_x, first)


@kernel
def read_differences(
    x: np.ndarray,
    start: int,
    stop: int,
    at: Placement,
    potential: np.ndarray,
    out: np.ndarray,
    inside: np.ndarray,
    isotropic: bool,
) -> None:
    """Interpolate φ(+1) - φ(-1) on each axis into `out`, for rows start to stop.

    `inside` is 1 for a particle in the window and 0 for one outside. Rows of `out` need room
    for a `GROUP` more than there are particles. `isotropic` smooths each across its axis.
    """
    length = at.block[2]
    assert out.shape[1] >= (stop - start) * length + GROUP
    sx = at.shape[1] * at.shape[2]
    sy = at.shape[2]
    ahead = _ahead(at, 2)
    corner, fraction = _room(at)
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
        first = (row - start) * length
        (sweep, stride) = _sweep(at, row)
        for k in range(length):
            inside[np.uint64(first + k)] = fraction[3, np.uint64(k)]
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(potential, sweep + (k + n) * stride)
            _prefetch_vector(x, (row + 1) * length + k)
            for offset in ahead:
                prefetch(potential, corner[np.uint64(k)] + offset)
                prefetch(potential, corner[np.uint64(k + GROUP // 2)] + offset)
            if isotropic:
                isotropic_differences(potential, corner, fraction, k, sx, sy, out, first + k)
            else:
                central_differences(potential, corner, fraction, k, sx, sy, out, first + k)


@kernel
def differences_adjoint(
    x: np.ndarray,
    start: int,
    stop: int,
    at: Placement,
    potential: np.ndarray,
    grad_g: np.ndarray,
    isotropic: bool,
    grad_potential: np.ndarray,
    grad_x: np.ndarray,
) -> None:
    """Of `read_differences`: from `grad_g`, (3, particles), add to the last two."""
    length = at.block[2]
    corner, work = _room(at)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        locate(x, row, at, corner, work)
        first = row * length
        (sweep, stride) = _sweep(at, row)
        for axis in range(3):
            line = work[3 + axis]
            given = grad_g[axis, first:]
            for k in range(length):
                line[k] = given[k]
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(potential, sweep + (k + n) * stride)
            _prefetch_vector(x, first + length + k)
            _prefetch_vector(grad_g, first + length + k)
            _prefetch_vector(grad_x, first + k)
            if isotropic:
                isotropic_by_fractions(potential, corner, work, k, sx, sy)
            else:
                central_by_fractions(potential, corner, work, k, sx, sy)
        for phase in range(4):  # as in `deposit`
            for k in range(phase, length, 4):
                prefetch(grad_potential, sweep)
                sweep += stride
                if isotropic:
                    isotropic_by_nodes(grad_potential, corner[np.uint64(k)], work, k, sx, sy)
                else:
                    central_by_nodes(grad_potential, corner[np.uint64(k)], work, k, sx, sy)
        _add_row(work[6:], at, work[0, :0], grad_x, first)


@kernel
def read_fields(
    x: np.ndarray, start: int, stop: int, at: Placement, fields: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate flat windows into the rows of `out`."""
    length = at.block[2]
    corner, fraction = _room(at)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
        for k in range(length):
            particle = (row - start) * length + k
            node = corner[k]
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            for axis in range(len(fields)):
                value = np.float32(0)
                for i in range(2):
                    for j in range(2):
                        at_row = np.uint64(node + i * sx + j * sy)
                        low = fields[axis, at_row]
                        high = fields[axis, at_row + np.uint64(1)]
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
    corner, fraction = _room(at)
    sx, sy = at.shape[1] * at.shape[2], at.shape[2]
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
        for k in range(length):
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            for i in range(2):
                for j in range(2):
                    node = np.uint64(corner[k] + i * sx + j * sy)
                    wx, wy = (fx if i else np.float32(1) - fx), (fy if j else np.float32(1) - fy)
                    mass = weights[row * length + k] * wx * wy
                    mesh[node] += mass - mass * fz
                    mesh[node + np.uint64(1)] += mass * fz
