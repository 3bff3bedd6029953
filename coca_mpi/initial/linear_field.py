"""The linear density today: drawn from a seed, or made from the user's file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.spectrum import LinearSpectrum, potential_power
from coca_mpi.initial.noise import Noise, gaussian_modes, mode_amplitudes
from coca_mpi.initial.passes import MemoryPasses, Passes, Rows
from coca_mpi.initial.products import product_modes
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.radial import radial_table, scale_modes, scaled_modes, table_adjoint


class Planes(Protocol):
    """A field on the lattice that can be read a few planes at a time."""

    def read(self, start: int, stop: int, /) -> np.ndarray:
        """Return the planes from `start` to `stop`, as (planes, side, side) in float32."""


class FieldTables(NamedTuple):
    """The filters that make the density, as `radial_table`s, or a loss's derivatives by them.

    With white noise w, the Gaussian potential is φ = potential × w, and the density is
    δ = density × w + quadratic × φ².
    """

    density: np.ndarray
    potential: np.ndarray
    quadratic: np.ndarray


@dataclass(frozen=True)
class LinearField:
    """The recipe for the linear density today, in a box of `size` Mpc/h.

    A field that is `given` holds white noise of unit variance or, if its `growth` factor is
    stated, the density at that time. Without one, the `noise` is drawn from its seed.

    The primordial potential is Φ = φ + f_nl (φ² - ⟨φ²⟩). A `boost`, which is a function of k in
    h/Mpc, multiplies the finished density.
    """

    spectrum: LinearSpectrum
    cosmology: Cosmology
    size: float
    noise: Noise
    f_nl: float = 0.0
    given: Planes | None = None
    growth: float | None = None
    boost: Callable[[np.ndarray], np.ndarray] | None = None

    def _amplitudes(self, side: int) -> np.ndarray:
        amplitudes = mode_amplitudes(self.spectrum, self.size, side)
        return amplitudes * radial_table(self.boost, self.size, side) if self.boost else amplitudes

    def tables(self, side: int) -> FieldTables:
        """Return the filters for a lattice of `side`³."""

        def potential(k: np.ndarray) -> np.ndarray:
            return np.sqrt(potential_power(self.spectrum, self.cosmology, k) / self.size**3)

        density = self._amplitudes(side)
        gaussian = radial_table(potential, self.size, side)
        transfer = np.divide(density, gaussian, out=np.zeros_like(density), where=gaussian > 0)
        return FieldTables(density, gaussian, np.float32(self.f_nl) * transfer)

    def _filtered_noise(self, passes: Passes, *tables: np.ndarray) -> list[Rows]:
        """Return the modes of the white noise times each table. Collective."""
        side = passes.side
        given = self.given

        def drawn(table: np.ndarray, lo: int, hi: int) -> np.ndarray:
            return gaussian_modes(self.noise, table, side, (lo, hi), passes.comm.threads)

        def converted(table: np.ndarray, lo: int, hi: int) -> np.ndarray:
            if self.growth is not None:
                modes = passes.take_modes(lo, hi) * np.float32(1 / (self.growth * side**3))
                if self.boost:
                    scale_modes(modes, lo, radial_table(self.boost, self.size, side))
                return modes
            modes = passes.take_modes(lo, hi) * np.float32(side**-1.5)
            self.noise.fix_and_invert(modes)
            scale_modes(modes, lo, table)
            return modes

        if given is None:
            return [partial(drawn, table) for table in tables]
        passes.over_planes(lambda lo, hi: passes.put_planes(lo, given.read(lo, hi)))
        return [partial(converted, table) for table in tables]

    def modes(self, passes: Passes) -> Rows:
        """Return the function that gives rows of the density's Fourier coefficients. Collective."""
        if not self.f_nl:
            return self._filtered_noise(passes, self._amplitudes(passes.side))[0]
        tables = self.tables(passes.side)
        gaussian, potential = self._filtered_noise(passes, tables.density, tables.potential)
        square = product_modes(passes, potential)

        def total(lo: int, hi: int) -> np.ndarray:
            modes = square(lo, hi)
            scale_modes(modes, lo, tables.quadratic)
            modes += gaussian(lo, hi)
            return modes

        return total

    def adjoint(self, fft: SlabFFT, grad_modes: np.ndarray) -> tuple[np.ndarray, FieldTables]:
        """Apply the adjoint of `modes`, for white noise that is `given`. Collective.

        Returns the derivative by this rank's planes of the noise, and this rank's term in the
        derivatives by the `tables`.
        """
        assert self.given is not None
        tables = self.tables(fft.side)
        row = fft.rows[0]
        unit = np.float32(fft.side**-1.5)
        white = fft.forward(self.given.read(*fft.rows)) * unit
        amplitudes = np.abs(white) if self.noise.fixed else None
        self.noise.fix_and_invert(white)

        def product(*factors: np.ndarray) -> np.ndarray:
            rows = [lambda lo, hi, modes=modes: modes for modes in factors]
            return product_modes(MemoryPasses(fft), *rows)(*fft.rows)

        potential = scaled_modes(white, row, tables.potential)
        grad_tables = FieldTables(
            table_adjoint(white, grad_modes, row),
            np.zeros(len(tables.potential)),
            table_adjoint(product(potential), grad_modes, row),
        )
        grad_white = scaled_modes(grad_modes, row, tables.density)
        if self.f_nl:
            grad_potential = product(potential, scaled_modes(grad_modes, row, 2 * tables.quadratic))
            grad_tables.potential[:] = table_adjoint(white, grad_potential, row)
            grad_white += scaled_modes(grad_potential, row, tables.potential)
        grad_white *= -unit if self.noise.inverted else unit
        if amplitudes is not None:  # only the phases count
            grad_white -= white * (white.conj() * grad_white).real
            grad_white /= np.maximum(amplitudes, np.float32(1e-30))
        return fft.backward(grad_white), grad_tables
