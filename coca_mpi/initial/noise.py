"""Gaussian modes keyed on the seed and the wave vector alone.

A mode's value depends on neither the rank count nor the lattice, so one seed gives the same
large scales at any resolution. The mapping is part of what a seed means: it must never change.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial import n_genic
from coca_mpi.kernels.jit import inline, kernel
from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.radial import radial_table, scale_modes


@inline
def _scramble(z: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _uniforms(key: np.uint64, nx: int, ny: int, nz: int) -> tuple[np.float32, np.float32]:
    """A number in (0, 1] and an angle, for one mode."""
    counter = np.uint64(((nx + (1 << 20)) << 42) + ((ny + (1 << 20)) << 21) + nz)
    bits = _scramble(_scramble(counter * np.uint64(0x9E3779B97F4A7C15)) ^ key)
    uniform = (np.float32(bits >> np.uint64(24)) + np.float32(0.5)) * np.float32(2.0**-40)
    return uniform, np.float32(bits & np.uint64(0xFFFFFF)) * np.float32(2 * np.pi / 2**24)


@kernel
def uniform_by_id(ids: np.ndarray) -> np.ndarray:
    """A fixed number in [0, 1) for each uint64 ID, to pick the same particles at every time."""
    values = np.empty(len(ids))
    for i in range(len(ids)):
        values[i] = (_scramble(ids[i] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)) * 2.0**-53
    return values


@kernel
def _mixed(keys: np.ndarray, salts: np.ndarray) -> np.ndarray:
    mixed = np.empty_like(keys)
    for i in range(len(keys)):
        mixed[i] = _scramble(_scramble(keys[i] + np.uint64(0x9E3779B97F4A7C15)) ^ salts[i])
    return mixed


def stream_keys(*numbers: Any) -> np.ndarray:
    """A key for each combination of whole numbers, which are scalars or of shape (n,).

    `uniform_by_id(keys + draw)` is then a counter-based generator, with a stream for each key.
    """
    columns = np.broadcast_arrays(*(np.atleast_1d(each).astype(np.uint64) for each in numbers))
    return reduce(_mixed, map(np.array, columns))


@kernel
def _draw(seed: int, first_row: int, uniform: np.ndarray, angle: np.ndarray) -> None:
    rows, side, depth = uniform.shape
    half = side // 2
    key = _scramble(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    for j in range(rows):
        ny = first_row + j if first_row + j <= half else first_row + j - side
        for i in range(side):
            nx = i if i <= half else i - side
            for nz in range(depth):
                uniform[j, i, nz], angle[j, i, nz] = _uniforms(key, nx, ny, nz)
            # On these two planes a real field ties each mode to its mirror image.
            mx, my = (half if nx == half else -nx), (half if ny == half else -ny)
            if ny < my or (ny == my and nx < mx):
                for nz in (0, half):
                    uniform[j, i, nz], mirrored = _uniforms(key, mx, my, nz)
                    angle[j, i, nz] = -mirrored


@lru_cache(maxsize=8)
def mode_amplitudes(spectrum: LinearSpectrum, box_size: float, side: int) -> np.ndarray:
    """The rms Fourier coefficient of the density, indexed by the squared mode number."""
    return radial_table(lambda k: np.sqrt(spectrum(k) / box_size**3), box_size, side)


@dataclass(frozen=True)
class Noise:
    """`fixed` sets every amplitude to its rms; `inverted` gives the other universe of a pair."""

    seed: int
    fixed: bool = False
    inverted: bool = False
    generator: str = "splitmix"

    def fill(self, modes: np.ndarray, first_row: int) -> None:
        """Draw modes of unit variance into rows of a spectrum, shape (rows, n, n/2 + 1)."""
        size, angle = np.empty((2, *modes.shape), np.float32)
        is_n_genic = self.generator == "n-genic"
        (n_genic.draw if is_n_genic else _draw)(self.seed, first_row, size, angle)
        if self.fixed:
            size[...] = 1
        else:
            np.sqrt(np.negative(np.log(size, out=size), out=size), out=size)
        if self.inverted:
            np.negative(size, out=size)
        np.multiply(np.cos(angle), size, out=modes.real)
        np.multiply(np.sin(angle), size, out=modes.imag)
        half = modes.shape[1] // 2
        if is_n_genic:
            modes[np.arange(len(modes)) == half - first_row] = modes[:, half] = modes[..., half] = 0
        for row in (0, half):
            if first_row <= row < first_row + len(modes):
                own_mirrors = modes[row - first_row, ::half, ::half]
                real = own_mirrors.real
                own_mirrors[...] = np.sign(real) if self.fixed else np.sqrt(2) * real


def restyle(modes: np.ndarray, fixed: bool, inverted: bool) -> None:
    """Apply the options of `Noise` to modes of unit variance that came from elsewhere."""
    if fixed:
        modes /= np.maximum(np.abs(modes), np.float32(1e-30))
    if inverted:
        np.negative(modes, out=modes)


def gaussian_modes(
    noise: Noise, amplitudes: np.ndarray, side: int, rows: tuple[int, int], threads: int = 1
) -> np.ndarray:
    """Rows of the linear density's spectrum, scaled so that a plain sum of modes is the field."""
    modes = np.empty((rows[1] - rows[0], side, side // 2 + 1), np.complex64)
    batch = max(1, (1 << 16) // side**2)

    def part(start: int, stop: int) -> None:
        for lo in range(start, stop, batch):
            chunk = modes[lo : min(lo + batch, stop)]
            noise.fill(chunk, rows[0] + lo)
            scale_modes(chunk, rows[0] + lo, amplitudes)

    in_parts(threads, len(modes), part)
    return modes
