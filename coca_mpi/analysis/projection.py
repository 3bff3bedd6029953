"""A slice of the box as an image, finer than the lattice where there are particles to show it."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter

from coca_mpi.dynamics.particles import Particles
from coca_mpi.kernels.jit import kernel
from coca_mpi.parallel.communicator import Communicator

_MOST_PIXELS = 1024
_MOST_PER_CELL = 8
# Gaussian widths in lattice cells, each with the ρ/ρ̄ above which mass goes on to the next.
_SMOOTHING = ((0.9, 0.35), (0.55, 1.5), (0.3, 2.5), (0.17, 4.5))
_FINEST = 0.07


@kernel
def _project(x: np.ndarray, block: np.ndarray, side: int, planes: int, image: np.ndarray) -> None:
    """Add cloud-in-cell weights: to the pixels in x and y, and for the first `planes` in z."""
    pixels = len(image)
    row = -1
    for i in range(block[0, 0], block[1, 0]):
        for j in range(block[0, 1], block[1, 1]):
            for k in range(block[0, 2], block[1, 2]):
                row += 1
                z = k + x[2, row]
                z -= side * np.floor(z / side)
                weight = min(max(planes - z, 0.0), 1.0) + max(z + 1 - side, 0.0)
                if weight > 0:
                    u = (i + x[0, row]) * pixels / side - 0.5
                    v = (j + x[1, row]) * pixels / side - 0.5
                    for m in range(math.floor(u), math.floor(u) + 2):
                        for n in range(math.floor(v), math.floor(v) + 2):
                            share = (1 - abs(u - m)) * (1 - abs(v - n))
                            image[m % pixels, n % pixels] += weight * share


def projected(
    comm: Communicator, pieces: Iterable[Particles], side: int, planes: int
) -> np.ndarray:
    """Return the ρ/ρ̄ of a slice of a lattice of `side`³, indexed [x, y]. Collective.

    The slice runs from z = -1/2 to `planes` - 1/2 cells, and has at most 1024² pixels.
    """
    # Pixels that are out of step with the lattice would beat against it.
    if side <= _MOST_PIXELS:
        pixels = side * min(_MOST_PER_CELL, _MOST_PIXELS // side)
    else:
        pixels = side // math.ceil(side / _MOST_PIXELS)
    image = np.zeros((pixels, pixels))
    for piece in pieces:
        _project(piece.x, np.array([piece.block.lo, piece.block.hi]), side, planes, image)
    return comm.sum(image) * (pixels**2 / (side**2 * planes))


def within_slice(z: np.ndarray, side: int, planes: int) -> np.ndarray:
    """Return whether each z, in lattice cells, is in the slice that `projected` shows."""
    return (z + 0.5) % side < planes


def smoothed(image: np.ndarray, side: int) -> np.ndarray:
    """Smooth a `projected` image of a lattice of `side`³, keeping its total mass.

    Mass is spread widely in voids, where the lattice would show, and hardly at all in haloes.
    """

    def blur(values: np.ndarray, width: float) -> np.ndarray:
        return gaussian_filter(values, width * len(image) / side, mode="wrap", truncate=3.5)

    total = np.zeros_like(image)
    remaining = image
    for width, threshold in _SMOOTHING:
        finer = remaining * np.clip(2 * blur(image, width) / threshold - 2, 0, 1)
        total += blur(remaining - finer, width)
        remaining = finer
    return total + blur(remaining, _FINEST)
