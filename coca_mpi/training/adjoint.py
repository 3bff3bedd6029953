"""Particle-mesh operations with hand-written derivatives, to train through the solver.

They act on one whole periodic box. Positions are (3, particles) in mesh cells, and meshes are
(C, m, m, m).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.mesh.fft import SlabFFT, derivative
from coca_mpi.mesh.greens import InverseLaplacian
from coca_mpi.parallel.team import Team

_STAGGER = 80  # added to rows whose length may be a power of two, or they share cache sets


@kernel
def _locate(position: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat offsets of the lower and upper node on each axis, (6, ...), and the fractions."""
    count = position.shape[1]
    nodes = np.empty((6, count + _STAGGER), np.uint32)
    fractions = np.empty((3, count + _STAGGER), np.float32)
    period = np.float32(side)
    for axis in range(3):
        stride, last = np.int32(side ** (2 - axis)), np.int32(side - 1)
        source, lower, upper = position[axis], nodes[2 * axis], nodes[2 * axis + 1]
        fraction = fractions[axis]
        for i in range(count):
            floor = np.floor(source[i])
            fraction[i] = source[i] - floor
            cell = floor - period * np.floor((floor + np.float32(0.5)) / period)
            low = np.int32(cell if (cell >= 0) & (cell < period) else np.float32(0))
            lower[i] = low * stride
            upper[i] = (low + 1) * stride if low < last else 0
    return nodes, fractions


@inline
def _corners(nodes: np.ndarray, i: int) -> tuple[Any, ...]:
    x0, x1, y0, y1 = nodes[0, i], nodes[1, i], nodes[2, i], nodes[3, i]
    return x0 + y0, x0 + y1, x1 + y0, x1 + y1, nodes[4, i], nodes[5, i]


@kernel
def _scatter(nodes: np.ndarray, f: np.ndarray, values: np.ndarray, mesh: np.ndarray) -> None:
    for i in range(len(values)):
        a, b, c, d, z0, z1 = _corners(nodes, i)
        fx, fy = f[0, i], f[1, i]
        gx, gy = np.float32(1) - fx, np.float32(1) - fy
        high = values[i] * f[2, i]
        low = values[i] - high
        wa, wb, wc, wd = gx * gy, gx * fy, fx * gy, fx * fy
        mesh[a + z0] += wa * low
        mesh[a + z1] += wa * high
        mesh[b + z0] += wb * low
        mesh[b + z1] += wb * high
        mesh[c + z0] += wc * low
        mesh[c + z1] += wc * high
        mesh[d + z0] += wd * low
        mesh[d + z1] += wd * high


@kernel
def _gather(nodes: np.ndarray, f: np.ndarray, mesh: np.ndarray, out: np.ndarray) -> None:
    """The interpolated value into out[0], and its gradient into out[1:]."""
    for i in range(f.shape[1] - _STAGGER):
        a, b, c, d, z0, z1 = _corners(nodes, i)
        fx, fy, fz = f[0, i], f[1, i], f[2, i]
        da, db = mesh[a + z1] - mesh[a + z0], mesh[b + z1] - mesh[b + z0]
        dc, dd = mesh[c + z1] - mesh[c + z0], mesh[d + z1] - mesh[d + z0]
        va, vb = mesh[a + z0] + fz * da, mesh[b + z0] + fz * db
        vc, vd = mesh[c + z0] + fz * dc, mesh[d + z0] + fz * dd
        low, high = va + fy * (vb - va), vc + fy * (vd - vc)
        d_low, d_high = da + fy * (db - da), dc + fy * (dd - dc)
        out[0, i] = low + fx * (high - low)
        out[1, i] = high - low
        out[2, i] = (vb - va) + fx * ((vd - vc) - (vb - va))
        out[3, i] = d_low + fx * (d_high - d_low)


@kernel
def _add_difference(source: np.ndarray, axis: int, out: np.ndarray) -> None:
    side = len(source)
    for i in range(side):
        for j in range(side):
            row = out[i, j]
            if axis == 2:
                line = source[i, j]
                for k in range(side - 2):
                    row[k + 1] += line[k + 2] - line[k]
                row[0] += line[1] - line[side - 1]
                row[side - 1] += line[0] - line[side - 2]
            else:
                after = source[(i + 1 - axis) % side, (j + axis) % side]
                before = source[i - 1 + axis, j - axis]
                for k in range(side):
                    row[k] += after[k] - before[k]


class _Cells:
    """Particles located on a mesh."""

    def __init__(self, position: Tensor, side: int) -> None:
        self.side = side
        self.where = _locate(position.detach().contiguous().numpy(), side)
        self.count = position.shape[1]

    def scatter(self, values: np.ndarray | None = None) -> np.ndarray:
        values = np.ones((1, self.count), np.float32) if values is None else values
        mesh = np.zeros((len(values), *[self.side] * 3), np.float32)
        for row, nodes in zip(values, mesh, strict=True):
            _scatter(*self.where, np.ascontiguousarray(row), nodes.reshape(-1))
        return mesh

    def gather(self, mesh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, (C, particles), and their gradients, (C, 3, particles)."""
        out = np.empty((len(mesh), 4, self.count + _STAGGER), np.float32)
        for nodes, rows in zip(mesh, out, strict=True):
            _gather(*self.where, nodes.ravel(), rows)
        return out[:, 0, : self.count], out[:, 1:, : self.count]


class Paint(torch.autograd.Function):
    """The cloud-in-cell count of particles at each node, (m, m, m)."""

    @staticmethod
    def forward(context: Any, position: Tensor, side: int) -> Tensor:
        context.cells = _Cells(position, side)
        return torch.from_numpy(context.cells.scatter()[0])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        _, slopes = context.cells.gather(gradient.numpy()[None])
        return torch.from_numpy(slopes[0]), None


class Field:
    """The linear map from particle counts to g at the nodes, as in `PeriodicGravity`."""

    def __init__(self, particles: int, side: int, kernel_name: str) -> None:
        self.side, self._fft = side, SlabFFT(Team(), side)
        self._spectral = kernel_name == "spectral"
        scale = -1 / (particles**2 * side) / (1 if self._spectral else 2)
        self._green = InverseLaplacian(side, scale, discrete=not self._spectral)

    def _add_derivative(self, source: np.ndarray, axis: int, out: np.ndarray) -> None:
        if not self._spectral:
            _add_difference(source, axis, out)
            return
        ik = derivative(self.side)[: self.side // 2 + 1].reshape(-1, *[1] * (2 - axis))
        out += np.fft.irfft(np.fft.rfft(source, axis=axis) * ik, self.side, axis)

    def apply(self, counts: np.ndarray) -> np.ndarray:
        self._fft.convolve(counts, self._green)
        field = np.zeros((3, *counts.shape), np.float32)
        for axis in range(3):
            self._add_derivative(counts, axis, field[axis])
        return field

    def transpose(self, field: np.ndarray) -> np.ndarray:
        """Derivatives are antisymmetric, and the inverse Laplacian symmetric."""
        total = np.zeros(field.shape[1:], np.float32)
        for axis in range(3):
            self._add_derivative(field[axis], axis, total)
        self._fft.convolve(total, self._green)
        return np.negative(total, out=total)


class Accelerate(torch.autograd.Function):
    """g at each particle, in lattice cells."""

    @staticmethod
    def forward(context: Any, position: Tensor, field: Field) -> Tensor:
        cells = _Cells(position, field.side)
        g, slopes = cells.gather(field.apply(cells.scatter()[0]))
        context.saved = cells, field, slopes
        return torch.from_numpy(g)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        cells, field, slopes = context.saved
        weights = gradient.numpy()
        _, as_source = cells.gather(field.transpose(cells.scatter(weights))[None])
        return torch.from_numpy(as_source[0] + np.einsum("cp,cap->ap", weights, slopes)), None
