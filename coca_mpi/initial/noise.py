"""Gaussian modes keyed on the seed and the wave vector alone.

A mode's value depends on neither the rank count nor the lattice, so one seed gives the same
large scales at any resolution. The mapping is part of what a seed means: it must never change.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial import n_genic
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.radial import radial_table, scale_modes

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # the increment of SplitMix64


@inline
def _scramble(z: np.uint64) -> np.uint64:
    """Apply the output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _uniforms(key: np.uint64, nx: int, ny: int, nz: int) -> tuple[np.float32, np.float32]:
    """Return one mode's number in (0, 1] and its angle in radians."""
    counter = np.uint64(((nx + (1 << 20)) << 42) + ((ny + (1 << 20)) << 21) + nz)
    bits = _scramble(_scramble(counter * _GOLDEN_GAMMA) ^ key)
    uniform = (np.float32(bits >> np.uint64(24)) + np.float32(0.5)) * np.float32(2.0**-40)
    return uniform, np.float32(bits & np.uint64(0xFFFFFF)) * np.float32(2 * np.pi / 2**24)


@kernel
def uniform_by_id(ids: np.ndarray) -> np.ndarray:
    """Hash each uint64 ID to a number in [0, 1), to pick the same particles at every time."""
    values = np.empty(len(ids))
    for i in range(len(ids)):
        values[i] = (_scramble(ids[i] * _GOLDEN_GAMMA) >> np.uint64(11)) * 2.0**-53
    return values


@kernel
def _mixed(keys: np.ndarray, salts: np.ndarray) -> np.ndarray:
    mixed = np.empty_like(keys)
    for i in range(len(keys)):
        mixed[i] = _scramble(_scramble(keys[i] + _GOLDEN_GAMMA) ^ salts[i])
    return mixed


def stream_keys(*numbers: ArrayLike) -> np.ndarray:
    """Return a uint64 key for each combination of integers, which are scalars or of shape (n,).

    `uniform_by_id(keys + draw)` is then a counter-based generator, with a stream for each key.
    """
    columns = np.broadcast_arrays(*(np.atleast_1d(each).astype(np.uint64) for each in numbers))
    return reduce(_mixed, [column.copy() for column in columns])


@kernel
def _draw(seed: int, first_row: int, uniform: np.ndarray, angle: np.ndarray) -> None:
    """Fill rows of a spectrum, (rows, n, n/2 + 1), with each mode's two random numbers."""
    rows, side, depth = uniform.shape
    half = side // 2
    key = _scramble(np.uint64(seed) + _GOLDEN_GAMMA)
    for j in range(rows):
        ny = first_row + j if first_row + j <= half else first_row + j - side
        for i in range(side):
            nx = i if i <= half else i - side
            for nz in range(depth):
                uniform[j, i, nz], angle[j, i, nz] = _uniforms(key, nx, ny, nz)
            # On these two planes a real field ties each mode to its mirror image.
            mx = half if nx == half else -nx
            my = half if ny == half else -ny
            if ny < my or (ny == my and nx < mx):
                for nz in (0, half):
                    uniform[j, i, nz], mirrored = _uniforms(key, mx, my, nz)
                    angle[j, i, nz] = -mirrored


@lru_cache(maxsize=8)
def mode_amplitudes(spectrum: LinearSpectrum, box_size: float, side: int) -> np.ndarray:
    """Return the rms Fourier coefficient of the density, indexed by the squared mode number."""
    return radial_table(lambda k: np.sqrt(spectrum(k) / box_size**3), box_size, side)


@dataclass(frozen=True)
class Noise:
    """The white noise of a seed.

    `fixed` sets every amplitude to its rms, and `inverted` gives the other universe of a pair.
    """

    seed: int
    fixed: bool = False
    inverted: bool = False
    generator: str = "splitmix"

    def fill(self, modes: np.ndarray, first_row: int) -> None:
        """Draw modes of unit variance into rows of a spectrum, shape (rows, n, n/2 + 1)."""
        amplitude, angle = np.empty((2, *modes.shape), np.float32)
        is_n_genic = self.generator == "n-genic"
        draw = n_genic.draw if is_n_genic else _draw
        draw(self.seed, first_row, amplitude, angle)
        if self.fixed:
            amplitude[...] = 1
        else:  # a Rayleigh amplitude is √(-ln u)
            np.log(amplitude, out=amplitude)
            amplitude *= -1
            np.sqrt(amplitude, out=amplitude)
        if self.inverted:
            amplitude *= -1
        np.multiply(np.cos(angle), amplitude, out=modes.real)
        np.multiply(np.sin(angle), amplitude, out=modes.imag)
        half = modes.shape[1] // 2
        if is_n_genic:  # it leaves the Nyquist planes empty
            modes[np.arange(len(modes)) == half - first_row] = 0
            modes[:, half] = 0
            modes[..., half] = 0
        # A mode that is its own mirror image must be real.
        for row in (0, half):
            if first_row <= row < first_row + len(modes):
                own_mirrors = modes[row - first_row, ::half, ::half]
                real = own_mirrors.real
                own_mirrors[...] = np.sign(real) if self.fixed else np.sqrt(2) * real

    def fix_and_invert(self, modes: np.ndarray) -> None:
        """Apply `fixed` and `inverted`, in place, to unit-variance modes from another source."""
        if self.fixed:
            modes /= np.maximum(np.abs(modes), np.float32(1e-30))
        if self.inverted:
            np.negative(modes, out=modes)


def gaussian_modes(
    noise: Noise, amplitudes: np.ndarray, side: int, rows: tuple[int, int], threads: int = 1
) -> np.ndarray:
    """Draw rows of a spectrum with these rms `amplitudes`. The field is the modes' plain sum."""
    modes = np.empty((rows[1] - rows[0], side, side // 2 + 1), np.complex64)
    batch = max(1, (1 << 16) // side**2)

    def part(start: int, stop: int) -> None:
        for lo in range(start, stop, batch):
            chunk = modes[lo : min(lo + batch, stop)]
            noise.fill(chunk, rows[0] + lo)
            scale_modes(chunk, rows[0] + lo, amplitudes)

    in_parts(threads, len(modes), part)
    return modes
