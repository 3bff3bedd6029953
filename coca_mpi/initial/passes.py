"""Fourier derivatives of a cube that is in the ranks' memory, or on disk.

A 3-D transform is two passes: over planes of constant x, and over rows of constant ky. Code that is
written as such passes runs in memory or on disk.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import scipy.fft

from coca_mpi.io.disk_field import DiskField
from coca_mpi.io.ledger import Ledger
from coca_mpi.mesh.fft import Output, SlabFFT, derivative_factors
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region

Work = Callable[[int, int], None]
Rows = Callable[[int, int], np.ndarray]  # gives rows lo to hi of a spectrum, as a new array
Orders = Sequence[tuple[int, int, int]]  # of each derivative, along x, y and z


class Passes(Protocol):
    """One field on its way through Fourier transforms. What a pass puts, the next one can take.

    No transform is normalised. Modes are indexed [ky, kx, kz], as in `SlabFFT`.
    """

    comm: Communicator
    side: int

    def another(self) -> "Passes":
        """Return new passes of the same kind, for a second field."""

    def over_planes(self, work: Work) -> None:
        """Call work(lo, hi) on this rank's runs of planes. Collective."""

    def over_rows(self, work: Work) -> None:
        """Call work(lo, hi) on this rank's runs of rows. Collective."""

    def put_planes(self, lo: int, real: np.ndarray) -> None:
        """Store planes of a real field, whose spectrum the next pass can take."""

    def take_modes(self, lo: int, hi: int) -> np.ndarray:
        """Return rows of the spectrum of the planes that the last pass put."""

    def put_modes(self, lo: int, modes: np.ndarray, highest_order: int) -> None:
        """Store rows of a spectrum, whose derivatives up to that order the next pass can take."""

    def take_derivatives(self, lo: int, orders: Orders, out: Sequence[np.ndarray]) -> None:
        """Write planes of each derivative of the spectrum that the last pass put into `out`."""


class MemoryPasses:
    """Passes in memory. Each is one call, on the rank's whole slab."""

    def __init__(self, fft: SlabFFT) -> None:
        self.fft = fft
        self.comm = fft.comm
        self.side = fft.side

    def another(self) -> "MemoryPasses":
        return MemoryPasses(self.fft)

    def over_planes(self, work: Work) -> None:
        work(*self.fft.rows)

    over_rows = over_planes

    def put_planes(self, lo: int, real: np.ndarray) -> None:
        self._modes = self.fft.forward(real)

    def take_modes(self, lo: int, hi: int) -> np.ndarray:
        return self._modes

    def put_modes(self, lo: int, modes: np.ndarray, highest_order: int) -> None:
        self._modes = modes

    def take_derivatives(self, lo: int, orders: Orders, out: Sequence[np.ndarray]) -> None:
        for along_x, outputs in self._by_order_in_x(orders, out):
            self.fft.synthesise(self._modes, along_x, outputs)

    def derivatives_adjoint(self, orders: Orders, grad_out: Sequence[np.ndarray]) -> np.ndarray:
        """Return the derivative by the modes, as `SlabFFT.synthesis_adjoint` defines it."""
        grad_modes = np.zeros(self.fft.spectrum_shape, np.complex64)
        for along_x, grad_outputs in self._by_order_in_x(orders, grad_out):
            self.fft.synthesis_adjoint(grad_modes, along_x, grad_outputs)
        return grad_modes

    def _by_order_in_x(
        self, orders: Orders, fields: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray | None, list[Output]]]:
        """Group derivatives by their order along x, since each group shares one transpose."""
        factors = derivative_factors(self.side)
        depth = self.side // 2 + 1
        for along_x in sorted({order[0] for order in orders}):
            outputs = [
                (np.outer(factors[y], factors[z][:depth]) if y or z else None, field)
                for (x, y, z), field in zip(orders, fields, strict=True)
                if x == along_x
            ]
            yield factors[along_x] if along_x else None, outputs


class DiskPasses:
    """Passes over `batch` planes or rows at a time, with the field on disk as [x, ky, kz].

    Nothing here depends on the number of ranks, so neither does the result.
    """

    def __init__(self, ledger: Ledger, side: int, batch: int, name: str = "pass") -> None:
        self.ledger = ledger
        self.comm = ledger.comm
        self.side = side
        self.batch = batch
        self._name = name
        self._others = list[DiskPasses]()
        self._depth = side // 2 + 1
        self._factors = [factor.astype(np.complex64) for factor in derivative_factors(side)]

    def another(self) -> "DiskPasses":
        name = f"{self._name}_{len(self._others)}"
        self._others.append(DiskPasses(self.ledger, self.side, self.batch, name))
        return self._others[-1]

    def _pass(self, work: Work, name: str, channels: int, brick: tuple[int, int]) -> None:
        """Run a pass into a new file, so that a lost write cannot expose older data."""
        side = self.side
        shape = (channels, side, side, self._depth)
        self._target = self.ledger.field(f"{self._name}_{name}", shape, np.complex64, brick)
        with scipy.fft.set_workers(self.comm.threads):
            self.ledger.step(
                range(0, side, self.batch), lambda lo: work(lo, min(lo + self.batch, side))
            )
        self._source: DiskField = self._target

    def over_planes(self, work: Work) -> None:
        self._pass(work, "planes", 1, (self.batch, self.side))

    def over_rows(self, work: Work) -> None:
        self._pass(work, "rows", len(self._factors), (self.side, self.batch))

    def put_planes(self, lo: int, real: np.ndarray) -> None:
        self._target.write(0, (lo, 0), scipy.fft.rfft2(real)[None])

    def take_modes(self, lo: int, hi: int) -> np.ndarray:
        (rows,) = self._source.read(Region((0, lo, 0), (self.side, hi, self._depth)))
        return np.ascontiguousarray(scipy.fft.fft(rows.swapaxes(0, 1), axis=1, overwrite_x=True))

    def put_modes(self, lo: int, modes: np.ndarray, highest_order: int) -> None:
        for order, factor in enumerate(self._factors[: highest_order + 1]):
            rows = scipy.fft.ifft(modes * factor[:, None], axis=1, norm="forward", overwrite_x=True)
            self._target.write(order, (0, lo), rows.swapaxes(0, 1)[None])

    def take_derivatives(self, lo: int, orders: Orders, out: Sequence[np.ndarray]) -> None:
        planes = Region((lo, 0, 0), (lo + len(out[0]), self.side, self._depth))
        along_x = self._source.read(planes, slice(1 + max(order[0] for order in orders)))
        for field, (x, y, z) in zip(out, orders, strict=True):
            modes = along_x[x] * np.outer(self._factors[y], self._factors[z][: self._depth])
            field[...] = scipy.fft.irfft2(modes, field.shape[1:], norm="forward", overwrite_x=True)

    def close(self) -> None:
        """Remove the files of these passes and of those made from them. Collective."""
        self.ledger.discard(f"{self._name}_planes", f"{self._name}_rows")
        for other in self._others:
            other.close()
