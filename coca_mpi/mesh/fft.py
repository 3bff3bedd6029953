"""The distributed FFT of a real cube."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from coca_mpi.kernels.threads import in_parts
from coca_mpi.mesh.fft_engines import batch_planes, best_engine, engine
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import slabs, split

Filter = Callable[[np.ndarray, int], None]  # scales rows of a spectrum, given the first ky
Output = tuple[np.ndarray | None, np.ndarray]  # a factor [ky, kz], if any, and a real slab
GRADIENT = ((1, 0, 0), (0, 1, 0), (0, 0, 1))  # orders of the derivative along x, y and z
_ROUND_BYTES = 1 << 20
_SMALL_MESSAGE = 1 << 18


def frequencies(side: int) -> np.ndarray:
    """Return the signed mode numbers along an axis, in FFT order. The Nyquist mode is positive."""
    index = np.arange(side)
    return np.where(index <= side // 2, index, index - side)


def wavenumbers(side: int) -> np.ndarray:
    """Return k along an axis, in radians per grid spacing and in FFT order."""
    return 2 * np.pi * frequencies(side) / side


def derivative(side: int) -> np.ndarray:
    """Return i k along an axis, with 0 at the Nyquist mode, where a real grid has no derivative."""
    return np.where(2 * frequencies(side) == side, 0, 1j * wavenumbers(side))


def derivative_factors(side: int) -> list[np.ndarray]:
    """Return the factors by which derivatives of order 0, 1 and 2 multiply an axis's modes."""
    return [np.ones(side), derivative(side), -(wavenumbers(side) ** 2)]


def transposing_rounds(side: int, ranks: int) -> int:
    """Count the rounds of a transpose: each sends about `_ROUND_BYTES`, in no tiny messages."""
    planes = math.ceil(side / ranks)
    sent = 4 * planes * side * (side - planes)
    return max(1, min(sent // _ROUND_BYTES, sent // (ranks * _SMALL_MESSAGE), planes))


class SlabFFT:
    """Transforms of an n³ float32 cube whose planes are shared among ranks. All are collective.

    A rank holds the planes `slab` of a real field. Of a spectrum it holds the complex64 array
    [ky, kx, kz] with ky in range(*rows), shape (rows, n, n/2 + 1). No transform is normalised.
    """

    def __init__(self, comm: Communicator, side: int, engine_name: str = "auto") -> None:
        self.comm = comm
        self.side = side
        self.engine_name = best_engine() if engine_name == "auto" else engine_name
        self.slabs = slabs(side, comm.size)
        self.slab = self.slabs[comm.rank]
        start, stop = self.slab.lo[0], self.slab.hi[0]
        self.rows = start, stop
        self.spectrum_shape = (stop - start, side, side // 2 + 1)
        # Only the ranks that hold planes take part in a transpose.
        self._spans = split(side, min(comm.size, side)) if stop > start else []

    def _lines(self, planes: np.ndarray | None = None) -> np.ndarray:
        """Return a buffer, (rows, n, n/2 + 1), for data that are transformed along y and z only.

        It reuses the start of each of the real `planes`, if they are given. It is indexed
        [x, ky, kz]. After a transpose, the lines of other ranks' ky hold instead those ranks' x
        for this rank's ky.
        """
        rows, side, depth = self.spectrum_shape
        if planes is None or not rows:
            return np.empty(self.spectrum_shape, np.complex64)
        flat = planes.reshape(rows, -1)[:, : 2 * side * depth]
        return flat.view(np.complex64).reshape(self.spectrum_shape)

    def forward(self, real: np.ndarray) -> np.ndarray:
        """Return the spectrum of a real slab."""
        spectrum = np.empty(self.spectrum_shape, np.complex64)
        lines = self._own_lines

        def columns(lo: int, hi: int) -> None:
            spectrum[lo:hi] = self._forward_columns(lines, lo, hi)[: hi - lo]

        self._analyse_planes(real, lines)
        self._in_batches(columns)
        return spectrum

    @cached_property
    def _own_lines(self) -> np.ndarray:
        return self._lines()

    def backward(self, spectrum: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the real slab of a spectrum, in `out` if that is given. The spectrum is kept."""
        if out is None:
            out = np.empty(self.slab.shape, np.float32)
        self.synthesise(spectrum, None, [(None, out)])
        return out

    def synthesise(
        self, spectrum: np.ndarray, along_x: np.ndarray | None, outputs: Sequence[Output]
    ) -> None:
        """Transform spectrum × along_x[kx] × across[ky, kz] into `out`, for each (across, out).

        A factor of None is 1. The outputs share one pass over x and one transpose.
        """
        column = None if along_x is None else along_x.astype(np.complex64)[:, None]
        lines = self._own_lines

        def columns(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            if column is None:
                serial.modes[: hi - lo] = spectrum[lo:hi]
            else:
                np.multiply(spectrum[lo:hi], column, out=serial.modes[: hi - lo])
            self._backward_columns(serial.modes, lines, lo, hi)

        self._in_batches(columns)
        self._synthesise_planes(lines, outputs)

    def synthesis_adjoint(
        self, grad_spectrum: np.ndarray, along_x: np.ndarray | None, grad_outputs: Sequence[Output]
    ) -> None:
        """Add the adjoint of `synthesise` to `grad_spectrum`, given (across, grad_out) pairs.

        A loss changes by the sum over all k of conj(grad_spectrum) times the spectrum's change.
        """
        column = 1 if along_x is None else along_x.conj().astype(np.complex64)[:, None]
        lines = self._own_lines
        factors = [1 if each is None else each.conj() for each in self._plane_factors(grad_outputs)]

        def planes(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            lines[lo:hi] = 0
            for factor, (_, grad_out) in zip(factors, grad_outputs, strict=True):
                serial.real[: hi - lo] = grad_out[lo:hi]
                lines[lo:hi] += serial.planes_forward()[: hi - lo] * factor

        def columns(lo: int, hi: int) -> None:
            grad_spectrum[lo:hi] += self._forward_columns(lines, lo, hi)[: hi - lo] * column

        self._in_batches(planes)
        self._transpose(lines)
        self._in_batches(columns)

    def convolve(self, real: np.ndarray, multiply: Filter, planes: np.ndarray) -> None:
        """Filter a real slab in place.

        multiply(modes, ky) scales a few rows of the spectrum, starting at `ky`, while they are in
        the cache. `real` is a view into the contiguous `planes`, each of n (n + 2) values or more,
        whose other values are lost.
        """
        lines = self._lines(planes)

        def columns(lo: int, hi: int) -> None:
            modes = self._forward_columns(lines, lo, hi)
            multiply(modes[: hi - lo], self.rows[0] + lo)
            self._backward_columns(modes, lines, lo, hi)

        self._analyse_planes(real, lines)
        self._in_batches(columns)
        self._synthesise_planes(lines, [(None, real)])

    def _in_batches(self, work: Callable[[int, int], None]) -> None:
        """Call work(lo, hi) on each batch of this rank's planes, in threads."""
        batch = batch_planes(self.side)

        def part(start: int, stop: int) -> None:
            for lo in range(start, stop, batch):
                if stop - lo < batch:  # stale planes would grow with every transform
                    serial = engine(self.engine_name, self.side)
                    serial.real[...] = serial.modes[...] = 0
                work(lo, min(lo + batch, stop))

        in_parts(self.comm.threads, self.spectrum_shape[0], part)

    def _column_views(self, lines: np.ndarray, lo: int, hi: int) -> list[tuple[slice, np.ndarray]]:
        """Find this rank's ky from lo to hi in transposed lines, as runs of x and their views.

        Each view is indexed [ky, x, kz].
        """
        start, stop = self.rows
        return [
            (slice(start, stop), lines[:, start + lo : start + hi].swapaxes(0, 1)),
            (slice(start), lines[lo:hi, :start]),
            (slice(stop, None), lines[lo:hi, stop:]),
        ]

    def _forward_columns(self, lines: np.ndarray, lo: int, hi: int) -> np.ndarray:
        serial = engine(self.engine_name, self.side)
        for x, values in self._column_views(lines, lo, hi):
            serial.modes[: hi - lo, x] = values
        return serial.columns_forward()

    def _backward_columns(self, modes: np.ndarray, lines: np.ndarray, lo: int, hi: int) -> None:
        values = engine(self.engine_name, self.side).columns_backward(modes)
        for x, view in self._column_views(lines, lo, hi):
            view[...] = values[: hi - lo, x]

    def _analyse_planes(self, real: np.ndarray, lines: np.ndarray) -> None:
        def planes(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            serial.real[: hi - lo] = real[lo:hi]
            lines[lo:hi] = serial.planes_forward()[: hi - lo]

        self._in_batches(planes)
        self._transpose(lines)

    def _plane_factors(self, outputs: Sequence[Output]) -> list[np.ndarray | None]:
        shape = self.spectrum_shape[1:]
        return [
            None if across is None else np.broadcast_to(across, shape).astype(np.complex64, "C")
            for across, _ in outputs
        ]

    def _synthesise_planes(self, lines: np.ndarray, outputs: Sequence[Output]) -> None:
        factors = self._plane_factors(outputs)

        def planes(lo: int, hi: int) -> None:
            serial = engine(self.engine_name, self.side)
            for factor, (_, out) in zip(factors, outputs, strict=True):
                if factor is None:
                    serial.modes[: hi - lo] = lines[lo:hi]
                else:
                    np.multiply(lines[lo:hi], factor, out=serial.modes[: hi - lo])
                out[lo:hi] = serial.planes_backward()[: hi - lo]

        self._transpose(lines)
        self._in_batches(planes)

    def _transpose(self, lines: np.ndarray) -> None:
        """Swap each line for its mirror image on another rank, in a few rounds of small buffers."""
        rank = self.comm.rank
        holders = len(self._spans)
        peers = [(rank + step) % holders for step in range(1, holders)]
        rounds = transposing_rounds(self.side, self.comm.size)
        for turn in range(rounds):
            tiles = {}
            for peer in peers:  # each round takes some planes of the lower rank
                tile = lines[:, slice(*self._spans[peer])]
                if peer < rank:
                    tile = tile.swapaxes(0, 1)
                tiles[peer] = tile[slice(*split(len(tile), rounds)[turn])]
            arrivals = [(peer, np.empty(tile.shape, tile.dtype)) for peer, tile in tiles.items()]
            self.comm.send_receive(
                [(peer, np.ascontiguousarray(t)) for peer, t in tiles.items()], arrivals
            )
            for peer, values in arrivals:
                tiles[peer][...] = values
