"""A sample of a lattice field's exact Fourier modes, on every scale, summed plane by plane.

It needs no transpose, so ranks that hold any planes add up their parts, at a cost of about a
hundred operations for each value.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

_EVERY_INDEX_TO = 8
_HIGHER_INDICES = 12  # spaced evenly in the logarithm, up to the Nyquist frequency
_CHANCE = 1e-5  # that a Gaussian field's shell lies past either of its bounds


class Comparison(NamedTuple):
    """`ratio` is the mean of measured over expected power. The flags allow for cosmic variance."""

    ratio: float
    same_amplitude: bool
    same_shape: bool


def _consistent(ratio: float, modes: int, tolerance: float) -> bool:
    low, high = gammaincinv(modes, [_CHANCE, 1 - _CHANCE]) / modes
    return bool(low / (1 + tolerance) <= ratio <= high * (1 + tolerance))


class SampledModes:
    """`sums` is (x, y, z) over the sampled indices, of which z has only those above zero."""

    def __init__(self, side: int) -> None:
        self.side, last = side, side // 2 - 1
        indices = np.arange(1, min(last, _EVERY_INDEX_TO) + 1)
        if last > _EVERY_INDEX_TO:
            higher = np.geomspace(_EVERY_INDEX_TO + 1, last, _HIGHER_INDICES)
            indices = np.union1d(indices, higher.round().astype(int))
        signed = np.concatenate([-indices, [0], indices])
        self._waves = np.exp(-2j * np.pi / side * np.outer(signed, np.arange(side)))
        # Cosines and sines side by side, so that the one large product is of real numbers.
        self._along_z = np.ascontiguousarray(self._waves[len(indices) + 1 :].T).view(np.float64)
        self._radius = np.sqrt(signed[:, None, None] ** 2 + signed[:, None] ** 2 + indices**2)
        self.sums = np.zeros(self._radius.shape, complex)

    def add(self, first: int, planes: np.ndarray) -> None:
        """`planes` is (count, side, side), from x = `first`."""
        across = self._waves @ (planes @ self._along_z).view(complex)
        self.sums += np.tensordot(self._waves[:, first : first + len(planes)], across, 1)

    def compare(
        self, expected: Callable[[np.ndarray], np.ndarray], box_size: float, tolerance: float
    ) -> Comparison:
        """With P(k) in (Mpc/h)³, in octaves of k inside the Nyquist sphere."""
        inside = self._radius < self.side / 2
        radius = self._radius[inside]
        if not len(radius):
            return Comparison(1.0, True, True)
        power = np.abs(self.sums[inside] / self.side**3) ** 2 * box_size**3
        ratios = power / expected(2 * np.pi / box_size * radius)
        mean = float(ratios.mean())
        edges = [0, *2.5 * 2.0 ** np.arange(math.ceil(math.log2(self.side)))]
        shells = [ratios[(radius > low) & (radius <= high)] for low, high in pairwise(edges)]
        same_shape = mean > 0 and all(
            _consistent(shell.mean() / mean, len(shell), tolerance)
            for shell in shells
            if len(shell)
        )
        return Comparison(mean, _consistent(mean, len(ratios), tolerance), same_shape)
