"""The linear density today: drawn from a seed, or made from the user's file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import (
    Noise,
    colour,
    colour_pullback,
    gaussian_modes,
    mode_amplitudes,
    restyle,
)
from coca_mpi.initial.passes import Passes
from coca_mpi.mesh.fft import SlabFFT


class Planes(Protocol):
    def read(self, start: int, stop: int, /) -> np.ndarray:
        """Some planes of a field on the lattice, in float32."""


@dataclass(frozen=True)
class LinearField:
    """In a box of `size` Mpc/h. A file that is `given` holds white noise of unit variance or,
    if its `growth` factor is stated, the density at that time."""

    spectrum: LinearSpectrum
    size: float
    noise: Noise
    given: Planes | None = None
    growth: float | None = None

    def modes(self, passes: Passes) -> Callable[[int, int], np.ndarray]:
        """The function that gives rows lo to hi of the Fourier coefficients. Collective."""
        side, given = passes.side, self.given
        amplitudes = mode_amplitudes(self.spectrum, self.size, side)
        if given is None:
            threads = passes.team.threads
            return lambda lo, hi: gaussian_modes(self.noise, amplitudes, side, (lo, hi), threads)
        passes.over_planes(lambda lo, hi: passes.put_planes(lo, given.read(lo, hi)))

        def converted(lo: int, hi: int) -> np.ndarray:
            modes = passes.take_modes(lo, hi)
            if self.growth is not None:
                modes *= np.float32(1 / (self.growth * side**3))
            else:
                modes *= np.float32(side**-1.5)
                restyle(modes, self.noise.fixed, self.noise.inverted)
                colour(modes, lo, amplitudes)
            return modes

        return converted

    def pull_back(self, fft: SlabFFT, by_modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of `modes`, for white noise that is `given`: the derivative by this rank's planes of it,
        and its term in that by the `mode_amplitudes`. Collective."""
        assert self.given is not None
        amplitudes = mode_amplitudes(self.spectrum, self.size, fft.side)
        unit = np.float32(fft.side**-1.5)
        white = fft.forward(self.given.read(*fft.rows)) * unit
        sizes = np.abs(white) if self.noise.fixed else None
        restyle(white, self.noise.fixed, self.noise.inverted)
        by_amplitudes = np.zeros(len(amplitudes))
        colour_pullback(white, by_modes, fft.rows[0], by_amplitudes)
        colour(by_modes, fft.rows[0], amplitudes * (-unit if self.noise.inverted else unit))
        if sizes is not None:  # only the phases count
            by_modes -= white * (white.conj() * by_modes).real
            by_modes /= np.maximum(sizes, np.float32(1e-30))
        return fft.backward(by_modes), by_amplitudes
