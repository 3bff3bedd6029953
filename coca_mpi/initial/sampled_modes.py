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
    """The mean `ratio` of measured to expected power, and whether cosmic variance explains it."""

    ratio: float
    same_amplitude: bool
    same_shape: bool


def _consistent(ratio: float, modes: int, tolerance: float) -> bool:
    """Return whether a mean ratio over so many Gaussian modes could be 1, within `tolerance`."""
    low, high = gammaincinv(modes, [_CHANCE, 1 - _CHANCE]) / modes
    return bool(low / (1 + tolerance) <= ratio <= high * (1 + tolerance))


class SampledModes:
    """Running Fourier sums of a field on a lattice of `side`³.

    `sums` is indexed [kx, ky, kz] over the sampled mode numbers, with only positive ones for kz.
    """

    def __init__(self, side: int) -> None:
        self.side = side
        last = side // 2 - 1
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
        """Add the terms of `planes`, (count, side, side), which start at x = `first`."""
        across = self._waves @ (planes @ self._along_z).view(complex)
        self.sums += np.tensordot(self._waves[:, first : first + len(planes)], across, 1)

    def compare(
        self, expected: Callable[[np.ndarray], np.ndarray], box_size: float, tolerance: float
    ) -> Comparison:
        """Compare with the `expected` P(k) in (Mpc/h)³, in octaves inside the Nyquist sphere."""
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
