"""The simplex-in-cell velocity field (Hahn, Angulo & Abel 2015) and its divergence.

Each cube of the lattice is six tetrahedra that move with their corner particles. The velocity at
a node is the density-weighted mean of the linear interpolants of all tetrahedra that contain it,
so voids are sampled as well as haloes.
"""

import itertools
import math

import numpy as np

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.mesh.fft import SlabFFT, derivative
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import exchange, gathered, redistribute
from coca_mpi.parallel.regions import EMPTY, Region, slabs

# Corner 4i + 2j + k is at (i, j, k). Every tetrahedron runs from corner 0 to corner 7.
_TETRAHEDRA = np.array([(a, a + b) for a, b, _ in itertools.permutations((4, 2, 1))])
_Vector = tuple[float, float, float]


@inline
def _cross(u: _Vector, v: _Vector) -> _Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inline
def _dot(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _edge(corners: np.ndarray, end: int) -> _Vector:
    return (
        corners[end, 0] - corners[0, 0],
        corners[end, 1] - corners[0, 1],
        corners[end, 2] - corners[0, 2],
    )


@inline
def _nodes(corners: np.ndarray, b: int, c: int, axis: int) -> tuple[int, int]:
    """Return the range of nodes that the tetrahedron (0, b, c, 7) spans on an axis."""
    values = corners[0, axis], corners[b, axis], corners[c, axis], corners[7, axis]
    return math.ceil(min(values) - 1e-9), math.floor(max(values) + 1e-9) + 1


@inline
def _add_tetrahedron(corners: np.ndarray, b: int, c: int, sums: np.ndarray) -> None:
    """Add the tetrahedron (0, b, c, 7) to the nodes inside it.

    `corners`, (8, 6), holds positions in mesh cells and then velocities. The last axis of `sums`
    gets the three components of ρ v and then ρ, up to a constant.
    """
    i0, i1 = _nodes(corners, b, c, 0)
    j0, j1 = _nodes(corners, b, c, 1)
    k0, k1 = _nodes(corners, b, c, 2)
    if i0 >= i1 or j0 >= j1 or k0 >= k1:
        return
    u, v, w = _edge(corners, b), _edge(corners, c), _edge(corners, 7)
    to_b = _cross(v, w)
    to_c = _cross(w, u)
    to_7 = _cross(u, v)
    volume = _dot(u, to_b)
    if abs(volume) < 1e-12:
        return
    for i in range(i0, i1):
        for j in range(j0, j1):
            for k in range(k0, k1):
                offset = i - corners[0, 0], j - corners[0, 1], k - corners[0, 2]
                wb = _dot(offset, to_b) / volume
                wc = _dot(offset, to_c) / volume
                w7 = _dot(offset, to_7) / volume
                w0 = 1 - wb - wc - w7
                if min(w0, wb, wc, w7) >= -1e-9:
                    sums[i, j, k, 3] += 1 / abs(volume)
                    for axis in range(3, 6):
                        value = w0 * corners[0, axis] + wb * corners[b, axis]
                        value += wc * corners[c, axis] + w7 * corners[7, axis]
                        sums[i, j, k, axis - 3] += value / abs(volume)


@kernel
def _project(
    x: np.ndarray,
    v: np.ndarray,
    origin: np.ndarray,
    ratio: float,
    tetrahedra: np.ndarray,
    sums: np.ndarray,
) -> None:
    corners = np.empty((8, 6))
    for i in range(x.shape[1] - 1):
        for j in range(x.shape[2] - 1):
            for k in range(x.shape[3] - 1):
                for corner in range(8):
                    point = (i + (corner >> 2), j + ((corner >> 1) & 1), k + (corner & 1))
                    for axis in range(3):
                        moved = point[axis] + x[axis, point[0], point[1], point[2]]
                        corners[corner, axis] = origin[axis] + moved * ratio
                        corners[corner, 3 + axis] = v[axis, point[0], point[1], point[2]]
                for b, c in tetrahedra:
                    _add_tetrahedron(corners, b, c, sums)


def velocity_field(
    comm: Communicator, block: Region, particles: int, x: np.ndarray, v: np.ndarray, side: int
) -> np.ndarray:
    """Return the velocity, (3, *slab), at nodes n × size / side. Collective.

    `x`, in lattice cells, and `v` are (3, particles of the block).
    """
    held = gathered(comm, block)
    wanted = held.grown(0, 1)
    x, v = (redistribute(comm, particles, held, f.reshape(3, *block.shape), wanted) for f in (x, v))
    ratio = side / particles
    window = EMPTY
    if block.size:
        low = np.floor((block.lo + x.min(axis=(1, 2, 3))) * ratio).astype(int) - 1
        high = np.ceil((block.hi + x.max(axis=(1, 2, 3))) * ratio).astype(int) + 2
        window = Region(tuple(low.tolist()), tuple(high.tolist()))
    sums = np.zeros((*window.shape, 4), np.float32)
    _project(x, v, np.multiply(block.lo, ratio) - window.lo, ratio, _TETRAHEDRA, sums)
    layout = slabs(side, comm.size)
    total = np.zeros((*layout[comm.rank].shape, 4), np.float32)
    exchange(comm, side, gathered(comm, window), sums, layout, total, add=True)
    return np.ascontiguousarray(np.moveaxis(total[..., :3] / total[..., 3:], 3, 0))


def divergence_modes(fft: SlabFFT, velocity: np.ndarray, size: float) -> np.ndarray:
    """Return the Fourier coefficients of ∇·v, per Mpc/h, in a box of `size` Mpc/h. Collective."""
    ik = (derivative(fft.side) / (size * fft.side**2)).astype(np.complex64)
    factors = (ik[:, None], ik[slice(*fft.rows), None, None], ik[: fft.side // 2 + 1])
    total = np.zeros(fft.spectrum_shape, np.complex64)
    for component, factor in zip(velocity, factors, strict=True):
        total += fft.forward(component) * factor
    return total
