"""The linear density today: drawn from a seed, or made from the user's file."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.primordial import potential_power
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import Noise, gaussian_modes, mode_amplitudes, restyle
from coca_mpi.initial.passes import MemoryPasses, Passes, Rows
from coca_mpi.initial.products import product_modes
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.radial import radial_table, scale_modes, scaled_modes, table_adjoint


class Planes(Protocol):
    def read(self, start: int, stop: int, /) -> np.ndarray:
        """Some planes of a field on the lattice, in float32."""


class FieldTables(NamedTuple):
    """Each is a `radial_table`, or a loss's derivative by it. With white noise w, the Gaussian
    potential is φ = potential × w, and δ = density × w + quadratic × φ²."""

    density: np.ndarray
    potential: np.ndarray
    quadratic: np.ndarray


@dataclass(frozen=True)
class LinearField:
    """In a box of `size` Mpc/h. A file that is `given` holds white noise of unit variance or,
    if its `growth` factor is stated, the density at that time.

    The primordial potential is Φ = φ + f_nl (φ² - ⟨φ²⟩).
    """

    spectrum: LinearSpectrum
    cosmology: Cosmology
    size: float
    noise: Noise
    f_nl: float = 0.0
    given: Planes | None = None
    growth: float | None = None

    def tables(self, side: int) -> FieldTables:
        def potential(k: np.ndarray) -> np.ndarray:
            return np.sqrt(potential_power(self.spectrum, self.cosmology, k) / self.size**3)

        density = mode_amplitudes(self.spectrum, self.size, side)
        gaussian = radial_table(potential, self.size, side)
        transfer = np.divide(density, gaussian, out=np.zeros_like(density), where=gaussian > 0)
        return FieldTables(density, gaussian, np.float32(self.f_nl) * transfer)

    def _coloured(self, passes: Passes, *tables: np.ndarray) -> list[Rows]:
        """The white noise times each table. Collective."""
        side = passes.side
        given = self.given
        if given is not None:
            passes.over_planes(lambda lo, hi: passes.put_planes(lo, given.read(lo, hi)))

        def times(table: np.ndarray) -> Rows:
            def drawn(lo: int, hi: int) -> np.ndarray:
                return gaussian_modes(self.noise, table, side, (lo, hi), passes.comm.threads)

            def converted(lo: int, hi: int) -> np.ndarray:
                if self.growth is not None:
                    return passes.take_modes(lo, hi) * np.float32(1 / (self.growth * side**3))
                modes = passes.take_modes(lo, hi) * np.float32(side**-1.5)
                restyle(modes, self.noise.fixed, self.noise.inverted)
                scale_modes(modes, lo, table)
                return modes

            return drawn if given is None else converted

        return list(map(times, tables))

    def modes(self, passes: Passes) -> Rows:
        """The density's Fourier coefficients. Collective."""
        if not self.f_nl:
            return self._coloured(passes, mode_amplitudes(self.spectrum, self.size, passes.side))[0]
        tables = self.tables(passes.side)
        gaussian, potential = self._coloured(passes, tables.density, tables.potential)
        square = product_modes(passes, potential)

        def total(lo: int, hi: int) -> np.ndarray:
            modes = square(lo, hi)
            scale_modes(modes, lo, tables.quadratic)
            modes += gaussian(lo, hi)
            return modes

        return total

    def adjoint(self, fft: SlabFFT, grad_modes: np.ndarray) -> tuple[np.ndarray, FieldTables]:
        """Of `modes`, for white noise that is `given`: the derivative by this rank's planes of it,
        and its term in those by the `tables`. Collective."""
        assert self.given is not None
        tables = self.tables(fft.side)
        row = fft.rows[0]
        unit = np.float32(fft.side**-1.5)
        white = fft.forward(self.given.read(*fft.rows)) * unit
        sizes = np.abs(white) if self.noise.fixed else None
        restyle(white, self.noise.fixed, self.noise.inverted)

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
        if sizes is not None:  # only the phases count
            grad_white -= white * (white.conj() * grad_white).real
            grad_white /= np.maximum(sizes, np.float32(1e-30))
        return fft.backward(grad_white), grad_tables
