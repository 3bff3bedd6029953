"""Cloud-in-cell deposit and read-out, for particles stored as displacements from a lattice.

Particles are taken a row at a time: a vectorised loop finds their cells, then a second loop
touches the mesh. Neighbours in a row are neighbours in space, so the mesh stays in the cache.

Every kernel takes the displacements `x`, (3, particles) in lattice cells, works on the rows `start`
to `stop` of the block, and sees a window of the mesh as a flat array. Here and elsewhere, grad_v is
the derivative of some loss by v. An operation's adjoint carries it from the output to the inputs.
"""

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.vectors import prefetch
from coca_mpi.mesh.locate import LANES, Placement, locate
from coca_mpi.mesh.stencil import (
    GROUP,
    add_particle,
    central_differences,
    central_grad_fractions,
    central_grad_nodes,
    interpolated_gradient,
    isotropic_differences,
    isotropic_grad_fractions,
    isotropic_grad_nodes,
)


@inline
def _row_buffers(at: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Allocate the corners and fractions that `locate` fills, with five more rows of scratch."""
    length = at.block[2] + 2 * LANES
    return np.empty(length, np.int64), np.empty((9, length), np.float32)


@inline
def _strides(at: Placement) -> tuple[int, int]:
    """Return the flat window's strides along x and y, in nodes."""
    return at.shape[1] * at.shape[2], at.shape[2]


@inline
def _prefetch_offsets(at: Placement) -> tuple[int, int, int, int]:
    """Return offsets to the nodes that particles a few rows on will be the first to touch."""
    stride_x, stride_y = _strides(at)
    first = 2 * stride_x + (2 + np.int64(3 * at.ratio)) * stride_y
    return first, first + stride_y, first - stride_x, first - stride_x + stride_y


@inline
def _prefetch_sweep(at: Placement, row: int) -> tuple[np.int64, np.int64]:
    """Return the first node that a row prefetches, and the step for each of its particles.

    Together the rows pass once over the window, some planes ahead of the particles. Scattered
    first touches would each wait for main memory.
    """
    plane = at.shape[1] * at.shape[2]
    nodes_per_row = at.ratio * plane / at.block[1]
    first = (np.int64(at.cells[0, 0]) - at.origin[0] + np.int64(6 * at.ratio)) * plane
    return first + np.int64(row * nodes_per_row), np.int64(nodes_per_row / at.block[2]) + 1


@inline
def _prefetch_vector(vectors: np.ndarray, particle: int) -> None:
    for axis in range(3):
        prefetch(vectors, axis * vectors.shape[1] + particle)


@kernel
def deposit(x: np.ndarray, start: int, stop: int, at: Placement, mesh: np.ndarray) -> None:
    """Add a unit mass for each particle to `mesh`. Particles outside the window are skipped."""
    length = at.block[2]
    corner, fraction = _row_buffers(at)
    stride_x, stride_y = _strides(at)
    next_corner, next_fraction = _row_buffers(at)
    if start < stop:
        locate(x, start, at, next_corner, next_fraction)
    for row in range(start, stop):
        # Each row is located a turn early, so that its nodes can be prefetched.
        corner, next_corner = next_corner, corner
        fraction, next_fraction = next_fraction, fraction
        locate(x, min(row + 1, stop - 1), at, next_corner, next_fraction)
        sweep, sweep_step = _prefetch_sweep(at, row)
        # Neighbours share nodes, and each would wait for the other's sums, so they are kept apart.
        for phase in range(4):
            upcoming = (phase % 3) * x.shape[1] + (row + 3) * length
            for k in range(phase, length, 4):
                node = corner[np.uint64(k)]
                prefetch(x, upcoming + k)
                prefetch(mesh, sweep)
                sweep += sweep_step
                for offset in (0, stride_y, stride_x, stride_x + stride_y):
                    prefetch(mesh, next_corner[np.uint64(k)] + offset)
                if fraction[3, np.uint64(k)] != 0:
                    add_particle(mesh, node, fraction, k, stride_x, stride_y)


@inline
def _add_row(
    grad_fractions: np.ndarray, at: Placement, weights: np.ndarray, grad_x: np.ndarray, first: int
) -> None:
    """Add a row's derivatives by the fractions, times any `weights`, to grad_x[:, first:]."""
    for axis in range(3):
        line = grad_x[axis, first:]
        gradient = grad_fractions[axis]
        for k in range(len(weights)):
            gradient[k] *= weights[k]
        for k in range(at.block[2]):
            line[k] += at.ratio * gradient[k]


@kernel
def add_gradient(
    x: np.ndarray,
    start: int,
    stop: int,
    at: Placement,
    field: np.ndarray,
    weights: np.ndarray,
    grad_x: np.ndarray,
) -> None:
    """Add the gradient of the interpolated `field` to `grad_x`, (3, particles).

    It is multiplied by `weights`, unless that array is empty. Where `field` is the derivative by
    the mesh, this is the adjoint of `deposit`.
    """
    length = at.block[2]
    corner, work = _row_buffers(at)
    stride_x, stride_y = _strides(at)
    gradient = work[6:]
    for row in range(start, stop):
        locate(x, row, at, corner, work)
        first = row * length
        sweep, sweep_step = _prefetch_sweep(at, row)
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(field, sweep + (k + n) * sweep_step)
            _prefetch_vector(x, first + length + k)
            _prefetch_vector(grad_x, first + k)
            interpolated_gradient(field, corner, work, k, stride_x, stride_y, gradient, k)
        _add_row(gradient, at, weights[first : first + length], grad_x, first)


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

    `inside` is set to 1 for a particle in the window and 0 for one outside. `out` is
    (3, particles + `GROUP`) or longer. `isotropic` smooths each difference across its axis.
    """
    length = at.block[2]
    assert out.shape[1] >= (stop - start) * length + GROUP
    stride_x, stride_y = _strides(at)
    ahead = _prefetch_offsets(at)
    corner, fraction = _row_buffers(at)
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
        first = (row - start) * length
        sweep, sweep_step = _prefetch_sweep(at, row)
        for k in range(length):
            inside[np.uint64(first + k)] = fraction[3, np.uint64(k)]
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(potential, sweep + (k + n) * sweep_step)
            _prefetch_vector(x, (row + 1) * length + k)
            for offset in ahead:
                prefetch(potential, corner[np.uint64(k)] + offset)
                prefetch(potential, corner[np.uint64(k + GROUP // 2)] + offset)
            if isotropic:
                isotropic_differences(
                    potential, corner, fraction, k, stride_x, stride_y, out, first + k
                )
            else:
                central_differences(
                    potential, corner, fraction, k, stride_x, stride_y, out, first + k
                )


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
    """Apply the adjoint of `read_differences`, adding to `grad_potential` and `grad_x`.

    `grad_g`, (3, particles), is the derivative by the differences.
    """
    length = at.block[2]
    corner, work = _row_buffers(at)
    stride_x, stride_y = _strides(at)
    for row in range(start, stop):
        locate(x, row, at, corner, work)
        first = row * length
        sweep, sweep_step = _prefetch_sweep(at, row)
        for axis in range(3):
            line = work[3 + axis]
            grad_row = grad_g[axis, first:]
            for k in range(length):
                line[k] = grad_row[k]
        for k in range(0, length, GROUP):
            for n in range(0, GROUP, 2):
                prefetch(potential, sweep + (k + n) * sweep_step)
            _prefetch_vector(x, first + length + k)
            _prefetch_vector(grad_g, first + length + k)
            _prefetch_vector(grad_x, first + k)
            if isotropic:
                isotropic_grad_fractions(potential, corner, work, k, stride_x, stride_y)
            else:
                central_grad_fractions(potential, corner, work, k, stride_x, stride_y)
        for phase in range(4):  # keeps neighbours apart, as `deposit` does
            for k in range(phase, length, 4):
                prefetch(grad_potential, sweep)
                sweep += sweep_step
                if isotropic:
                    isotropic_grad_nodes(
                        grad_potential, corner[np.uint64(k)], work, k, stride_x, stride_y
                    )
                else:
                    central_grad_nodes(
                        grad_potential, corner[np.uint64(k)], work, k, stride_x, stride_y
                    )
        no_weights = work[0, :0]
        _add_row(work[6:], at, no_weights, grad_x, first)


@kernel
def read_fields(
    x: np.ndarray, start: int, stop: int, at: Placement, fields: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate `fields`, (components, nodes), into `out`, (components, particles)."""
    length = at.block[2]
    corner, fraction = _row_buffers(at)
    stride_x, stride_y = _strides(at)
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
                        at_row = np.uint64(node + i * stride_x + j * stride_y)
                        low = fields[axis, at_row]
                        high = fields[axis, at_row + np.uint64(1)]
                        wx = fx if i else np.float32(1) - fx
                        wy = fy if j else np.float32(1) - fy
                        value += wx * wy * (low + fz * (high - low))
                out[axis, particle] = value


@kernel
def deposit_weights(
    x: np.ndarray, start: int, stop: int, at: Placement, weights: np.ndarray, mesh: np.ndarray
) -> None:
    """Add each particle's weight to `mesh`. This is the adjoint of `read_fields` for one field."""
    length = at.block[2]
    corner, fraction = _row_buffers(at)
    stride_x, stride_y = _strides(at)
    for row in range(start, stop):
        locate(x, row, at, corner, fraction)
        for k in range(length):
            fx, fy, fz = fraction[0, k], fraction[1, k], fraction[2, k]
            for i in range(2):
                for j in range(2):
                    node = np.uint64(corner[k] + i * stride_x + j * stride_y)
                    wx = fx if i else np.float32(1) - fx
                    wy = fy if j else np.float32(1) - fy
                    mass = weights[row * length + k] * wx * wy
                    mesh[node] += mass - mass * fz
                    mesh[node + np.uint64(1)] += mass * fz
