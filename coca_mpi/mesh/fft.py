"""The distributed FFT of a real cube."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.fft_engines import batch_planes, best_engine, engine
from coca_mpi.parallel.regions import slabs, split
from coca_mpi.parallel.team import Team

Filter = Callable[[np.ndarray, int], None]
Output = tuple[np.ndarray | None, np.ndarray]
GRADIENT = ((1, 0, 0), (0, 1, 0), (0, 0, 1))  # orders of the derivative along x, y and z


def frequencies(side: int) -> np.ndarray:
    """Signed mode numbers along an axis, in FFT order, with the Nyquist mode positive."""
    index = np.arange(side)
    return np.where(index <= side // 2, index, index - side)


def wavenumbers(side: int) -> np.ndarray:
    """Radians per grid spacing along an axis."""
    return 2 * np.pi * frequencies(side) / side


def derivative(side: int) -> np.ndarray:
    """i k along an axis, zero at the Nyquist mode, whose derivative a real grid cannot hold."""
    return np.where(2 * frequencies(side) == side, 0, 1j * wavenumbers(side))


def derivative_factors(side: int) -> list[np.ndarray]:
    """What derivatives of order 0, 1 and 2 multiply the modes of one axis by."""
    return [np.ones(side), derivative(side), -(wavenumbers(side) ** 2)]


class SlabFFT:
    """Transforms of an n³ float32 cube whose planes are shared among ranks. All are collective.

    A rank holds the planes `slab` of a real field. Of a spectrum it holds the complex64 array
    [ky, kx, kz] with ky in range(*rows), shape (rows, n, n/2 + 1). No transform is normalised.
    """

    def __init__(self, team: Team, side: int, engine_name: str | None = None) -> None:
        self.team, self.side = team, side
        self.engine_name = engine_name or best_engine()
        self.slabs = slabs(side, team.size)
        self.slab = self.slabs[team.rank]
        self.rows = start, stop = self.slab.lo[0], self.slab.hi[0]
        self.spectrum_shape = (stop - start, side, side // 2 + 1)
        # Of the ranks that hold planes, and so take part.
        self._spans = split(side, min(team.size, side)) if stop > start else []

    @cached_property
    def _columns(self) -> np.ndarray:
        """Half-way data, indexed [x, ky, kz]: all x for this rank's ky."""
        rows, side, depth = self.spectrum_shape
        return np.empty((side, rows, depth), np.complex64)

    @cached_property
    def _planes(self) -> list[np.ndarray]:
        """This rank's x for each peer's ky. Its own share is a view, so it is never copied."""
        rows, _, depth = self.spectrum_shape
        return [
            self._columns[lo:hi]
            if peer == self.team.rank
            else np.empty((rows, hi - lo, depth), np.complex64)
            for peer, (lo, hi) in enumerate(self._spans)
        ]

    def release(self) -> None:
        """Give back the half-way data's memory until the next transform. Not collective."""
        for name in ("_columns", "_planes"):
            vars(self).pop(name, None)

    def forward(self, real: np.ndarray) -> np.ndarray:
        """The spectrum of a field."""
        spectrum = np.empty(self.spectrum_shape, np.complex64)

        def columns(lo: int, hi: int) -> None:
            spectrum[lo:hi] = self._load_columns(lo, hi)[: hi - lo]

        self._analyse_planes(real)
        self._in_batches(columns)
        return spectrum

    def backward(self, spectrum: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The field of a spectrum, which is kept."""
        out = np.empty(self.slab.shape, np.float32) if out is None else out
        self.synthesise(spectrum, None, [(None, out)])
        return out

    def synthesise(
        self, spectrum: np.ndarray, along_x: np.ndarray | None, outputs: Sequence[Output]
    ) -> None:
        """Fields whose spectra are spectrum × along_x[kx] × across[ky, kz], for each
        (across, out) in `outputs`. They share one pass over x and one transposition."""
        column = None if along_x is None else along_x.astype(np.complex64)[:, None]

        def columns(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            if column is None:
                serial.modes[: hi - lo] = spectrum[lo:hi]
            else:
                np.multiply(spectrum[lo:hi], column, out=serial.modes[: hi - lo])
            self._store_columns(serial.modes, lo, hi)

        self._in_batches(columns)
        self._synthesise_planes(outputs)

    def pull_back_derivative(
        self, order: Sequence[int], by_field: np.ndarray, by_modes: np.ndarray
    ) -> None:
        """Add to `by_modes`, for a field that is a derivative of that `order` of their sum.

        A loss changes by the sum over all k of conj(by_modes) times the change of the modes.
        """
        x, y, z = (derivative_factors(self.side)[n].conj().astype(np.complex64) for n in order)
        across = np.outer(x, z[: self.side // 2 + 1])
        for total, modes, factor in zip(
            by_modes, self.forward(by_field), y[slice(*self.rows)], strict=True
        ):
            total += modes * (factor * across)

    def convolve(self, real: np.ndarray, multiply: Filter) -> None:
        """Filter a field in place. multiply(modes, ky) scales a few rows of the spectrum,
        starting at `ky`, while they are in the cache."""

        def columns(lo: int, hi: int) -> None:
            modes = self._load_columns(lo, hi)
            multiply(modes[: hi - lo], self.rows[0] + lo)
            self._store_columns(modes, lo, hi)

        self._analyse_planes(real)
        self._in_batches(columns)
        self._synthesise_planes([(None, real)])

    def _in_batches(self, work: Callable[[int, int], None]) -> None:
        batch, _ = batch_planes(self.side), self._planes  # allocated before threads ask for them

        def part(start: int, stop: int) -> None:
            for lo in range(start, stop, batch):
                if stop - lo < batch:  # stale planes would grow with every transform
                    serial = engine(self.engine_name, self.side)
                    serial.real[...] = serial.modes[...] = 0
                work(lo, min(lo + batch, stop))

        in_parts(self.team.threads, self.spectrum_shape[0], part)

    def _load_columns(self, lo: int, hi: int) -> np.ndarray:
        serial = engine(self.engine_name, self.side)
        serial.modes[: hi - lo] = self._columns[:, lo:hi].swapaxes(0, 1)
        return serial.columns_forward()

    def _store_columns(self, modes: np.ndarray, lo: int, hi: int) -> None:
        values = engine(self.engine_name, self.side).columns_backward(modes)
        self._columns[:, lo:hi] = values[: hi - lo].swapaxes(0, 1)

    def _analyse_planes(self, real: np.ndarray) -> None:
        def planes(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            serial.real[: hi - lo] = real[lo:hi]
            modes = serial.planes_forward()
            for share, (start, stop) in zip(self._planes, self._spans, strict=True):
                share[lo:hi] = modes[: hi - lo, start:stop]

        self._in_batches(planes)
        self._transpose(to_columns=True)

    def _synthesise_planes(self, outputs: Sequence[Output]) -> None:
        shape = self.spectrum_shape[1:]
        factors = [
            None if across is None else np.broadcast_to(across, shape).astype(np.complex64, "C")
            for across, _ in outputs
        ]

        def planes(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            for factor, (_, out) in zip(factors, outputs, strict=True):
                for share, (start, stop) in zip(self._planes, self._spans, strict=True):
                    modes = serial.modes[: hi - lo, start:stop]
                    if factor is None:
                        modes[...] = share[lo:hi]
                    else:
                        np.multiply(share[lo:hi], factor[start:stop], out=modes)
                out[lo:hi] = serial.planes_backward()[: hi - lo]

        self._transpose(to_columns=False)
        self._in_batches(planes)

    def _transpose(self, to_columns: bool) -> None:
        holders = len(self._spans)
        peers = [(self.team.rank + step) % holders for step in range(1, holders)]
        planes = [(peer, self._planes[peer]) for peer in peers]
        columns = [(peer, self._columns[slice(*self._spans[peer])]) for peer in peers]
        self.team.swap(*((planes, columns) if to_columns else (columns, planes)))
