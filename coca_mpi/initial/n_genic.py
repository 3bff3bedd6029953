"""The random numbers that N-GenIC and 2LPTic give each mode for a seed.

They come from RANLUX (Lüscher 1994) with 48-bit words, at the level known as ranlxd1. One stream
gives a seed to each column (kx, ky), whose own stream gives each kz a phase and an amplitude.
"""

from functools import lru_cache

import numpy as np

from coca_mpi.kernels.jit import kernel

_BITS = 48
_SEED_BITS = 31
_SEED_TAP = 18
_LONG_LAG = 12
_SHORT_LAG = 5
_LUXURY = 202  # of each `_LUXURY` words, the last 12 are used


@kernel
def ranlux(seeds: np.ndarray, count: int) -> np.ndarray:
    """Draw numbers in [0, 1) for each int64 seed, as (count, seeds). A seed of 0 acts as 1."""
    streams = len(seeds)
    words = np.zeros((_LONG_LAG, streams), np.int64)
    borrow = np.zeros(streams, np.int64)
    register = np.maximum(seeds, 1) & ((1 << _SEED_BITS) - 1)
    for n in range(_LONG_LAG * _BITS):  # a shift register's bits, inverted, fill the first words
        word = words[n // _BITS]
        for s in range(streams):
            bits = register[s]
            word[s] = 2 * word[s] + (~bits & 1)
            register[s] = (bits >> 1) | (((bits ^ (bits >> _SEED_TAP)) & 1) << (_SEED_BITS - 1))
    numbers = np.empty((count, streams))
    oldest = 0
    for first in range(0, count, _LONG_LAG):
        for _ in range(_LUXURY):
            word = words[oldest]
            recent = words[oldest - _SHORT_LAG]
            for s in range(streams):
                difference = recent[s] - word[s] - borrow[s]
                word[s] = difference & ((1 << _BITS) - 1)
                borrow[s] = difference < 0
            oldest = (oldest + 1) % _LONG_LAG
        for n in range(min(_LONG_LAG, count - first)):
            for s in range(streams):
                numbers[first + n, s] = words[(oldest + n) % _LONG_LAG, s] * 2.0**-_BITS
    return numbers


@lru_cache(maxsize=1)
def _seeds(seed: int, side: int) -> np.ndarray:
    return (ranlux(np.array([seed]), side**2)[:, 0] * (2**_SEED_BITS - 1)).astype(np.int32)


def _seed_index(i: np.ndarray, j: np.ndarray, side: int) -> np.ndarray:
    """Return the index of the column (i, j) among the `_seeds`.

    They are assigned in square rings about the four corners, so long modes do not depend on `side`.
    """
    x = np.minimum(i, side - 1 - i)
    y = np.minimum(j, side - 1 - j)
    ring = np.maximum(x, y)
    corner = (i > x) + 2 * (j > y)
    return 4 * ring**2 + corner * (2 * ring + 1) + np.where(y < ring, y, ring + x)


def draw(seed: int, first_row: int, uniform: np.ndarray, angle: np.ndarray) -> None:
    """Fill rows of a spectrum, (rows, n, n/2 + 1), with each mode's two random numbers.

    Those on the Nyquist planes mean nothing, since these codes leave them empty.
    """
    side = uniform.shape[1]
    half = side // 2
    seeds = _seeds(seed, side)
    i = np.arange(side)

    def columns(i: np.ndarray, j: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
        numbers = ranlux(seeds[_seed_index(i, np.array(j), side)].astype(np.int64), 2 * depth).T
        return np.maximum(numbers[:, 1::2], 2.0**-_BITS), 2 * np.pi * numbers[:, ::2]

    uniform[..., half] = 1
    angle[..., half] = 0
    for row, j in enumerate(range(first_row, first_row + len(uniform))):
        uniform[row, :, :half], angle[row, :, :half] = columns(i, j, half)
        # Where kz is 0, half of the modes are the mirror images of the others.
        images = i[(i > half) | ((i == 0) & (j > half))]
        mirror_uniform, mirror_angle = columns(-images % side, -j % side, 1)
        uniform[row, images, :1] = mirror_uniform
        angle[row, images, :1] = -mirror_angle
