"""The linear density today: drawn from a seed, or made from the user's file."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import Noise, colour, gaussian_modes, mode_amplitudes, restyle
from coca_mpi.initial.passes import Passes
from coca_mpi.io.fields import LatticeField


@dataclass(frozen=True)
class LinearField:
    """In a box of `size` Mpc/h. A file that is `given` holds white noise of unit variance or,
    if its `growth` factor is stated, the density at that time."""

    spectrum: LinearSpectrum
    size: float
    noise: Noise
    given: LatticeField | None = None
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
