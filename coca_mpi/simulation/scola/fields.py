"""The global initial fields and the frame, made on disk in passes that fit a memory budget.

A 3-D transform is two passes: over planes of constant x, and over rows of constant ky. Between
them the data wait on disk, indexed [x, ky, kz]. The mathematics is that of `initial.lpt`.
"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from coca_mpi.emulator.features import channel_count
from coca_mpi.initial.linear_field import convert_modes, drawn_modes, given_field
from coca_mpi.initial.lpt import GRADIENT, TIDAL, derivative_factors, second_order_source
from coca_mpi.io.archives import Archive, save_archive
from coca_mpi.io.disk_field import DiskField
from coca_mpi.io.removal import remove
from coca_mpi.mesh.greens import InverseLaplacian
from coca_mpi.output.folder import FIELDS_MANIFEST
from coca_mpi.parallel.regions import Region
from coca_mpi.simulation.job import Job

log = logging.getLogger(__name__)
PASS_BYTES = 120  # for each lattice point in memory during a pass


class PreparedFields:
    """Prepared fields: Ψ1 and Ψ2, the linear potential, and the network's output if any."""

    def __init__(self, job: Job, folder: Path) -> None:
        card = Archive("sCOLA fields", folder / FIELDS_MANIFEST).card
        job.setup.check_same(card, f"the fields in {folder}")
        suffix = ".npy" if card["format_version"] == 1 else ".field"
        self.psi = DiskField(folder / f"psi{suffix}")
        self.potential = DiskField(folder / f"potential{suffix}")
        self.network = DiskField(folder / f"network{suffix}") if job.setup.model else None


class _Passes:
    def __init__(self, job: Job, folder: Path) -> None:
        self.job, self.folder, self.config = job, folder, job.setup.config
        side = self.side = self.config.box.particles
        self._budget = self.config.tiling.memory_gb * 2**30
        # Nothing here depends on the rank count, so neither does the result.
        self._batch = int(np.clip(self._budget // (PASS_BYTES * side**2), 1, max(1, side // 8)))
        self._factors = [factor.astype(np.complex64) for factor in derivative_factors(side)]
        planes, rows, depth = (self._batch, side), (side, self._batch), side // 2 + 1
        self._planes = self._create("planes", 1, planes, np.complex64, depth)
        self._rows = self._create("rows", 3, rows, np.complex64, depth)
        self._psi = self._create("psi", 6, planes)
        self._potential = self._create("potential", 1, planes)
        if (predictor := job.predictor) is not None:
            channels = channel_count(predictor.network.inputs)
            self._inputs = self._create("inputs", channels, planes, predictor.storage)

    def _create(
        self, name: str, channels: int, brick: tuple[int, int], dtype: Any = np.float32,
        depth: int = 0,
    ) -> DiskField:  # fmt: skip
        path = self.folder / f"{name}.field"
        shape = (channels, self.side, self.side, depth or self.side)
        self.job.team.on_leader(lambda: DiskField.create(path, shape, dtype, brick))
        return DiskField(path)

    def _emptied(self, field: DiskField) -> DiskField:
        """So that a write that is lost cannot leave an earlier pass's values, which would pass."""
        self.job.team.on_leader(lambda: remove(field.path))
        return self._create(
            field.path.stem, field.shape[0], field.brick, field.dtype, field.shape[3]
        )

    def _each(self, work: Callable[[int, int], None]) -> None:
        team = self.job.team
        with team.together(), scipy.fft.set_workers(team.threads):
            for lo in range(0, self.side, self._batch)[team.rank :: team.size]:
                work(lo, min(lo + self._batch, self.side))

    def _store_planes(self, lo: int, real: np.ndarray) -> None:
        self._planes.write(0, (lo, 0), scipy.fft.rfft2(real)[None])

    def _load_rows(self, lo: int, hi: int) -> np.ndarray:
        (rows,) = self._planes.read(Region((0, lo, 0), (self.side, hi, self.side // 2 + 1)))
        return np.ascontiguousarray(scipy.fft.fft(rows.swapaxes(0, 1), axis=1, overwrite_x=True))

    def _store_rows(self, lo: int, potential: np.ndarray, orders: int) -> None:
        for order, factor in enumerate(self._factors[:orders]):
            rows = scipy.fft.ifft(
                potential * factor[:, None], axis=1, norm="forward", overwrite_x=True
            )
            self._rows.write(order, (0, lo), rows.swapaxes(0, 1)[None])

    def _derivatives(self, lo: int, hi: int, orders: tuple[tuple[int, ...], ...]) -> np.ndarray:
        depth = self.side // 2 + 1
        used = slice(1 + max(order[0] for order in orders))
        half = self._rows.read(Region((lo, 0, 0), (hi, self.side, depth)), used)
        out = np.empty((len(orders), hi - lo, self.side, self.side), np.float32)
        for field, (x, y, z) in zip(out, orders, strict=True):
            modes = half[x] * np.outer(self._factors[y], self._factors[z][:depth])
            field[...] = scipy.fft.irfft2(modes, field.shape[1:], norm="forward", overwrite_x=True)
        return out

    def _store_inputs(self, lo: int, channels: range, psi: np.ndarray, tidal: np.ndarray) -> None:
        if (predictor := self.job.predictor) is not None:
            out = np.empty((1, *psi.shape[1:]), predictor.storage)
            for channel in channels:
                if channel < self._inputs.shape[0]:
                    predictor.features(channel, psi, tidal, out)
                    self._inputs.write(channel, (lo, 0), out)

    def _first_order_rows(self, lo: int, hi: int) -> None:
        spectrum = self.job.setup.spectrum
        if given_field(self.config):
            modes = self._load_rows(lo, hi)
            convert_modes(self.config, spectrum, modes, lo)
        else:
            modes = drawn_modes(self.config, spectrum, (lo, hi), self.job.team.threads)
        InverseLaplacian(self.side, 1.0)(modes, lo)
        self._store_rows(lo, modes, 3)

    def _first_order_planes(self, lo: int, hi: int) -> None:
        fields = self._derivatives(lo, hi, (*GRADIENT, (0, 0, 0), *TIDAL))
        self._psi.write(0, (lo, 0), fields[:3])
        self._potential.write(0, (lo, 0), fields[3:4])
        self._store_inputs(lo, range(9), fields[:6], fields[4:])  # those that need no Ψ2
        source = fields[3]
        second_order_source(fields[4:].reshape(6, -1), source.reshape(-1), 0, source.size)
        self._store_planes(lo, source)

    def _second_order_rows(self, lo: int, hi: int) -> None:
        modes = self._load_rows(lo, hi)
        InverseLaplacian(self.side, 1 / self.side**3)(modes, lo)
        self._store_rows(lo, modes, 2)

    def _second_order_planes(self, lo: int, hi: int) -> None:
        psi = np.empty((6, hi - lo, self.side, self.side), np.float32)
        psi[3:] = self._derivatives(lo, hi, GRADIENT)
        self._psi.write(3, (lo, 0), psi[3:])
        self._store_inputs(lo, range(9, 12), psi, psi)

    def lpt(self) -> None:
        if (field := given_field(self.config)) is not None:
            self._each(lambda lo, hi: self._store_planes(lo, field.read(lo, hi)))
        self._each(self._first_order_rows)
        self._planes = self._emptied(self._planes)
        self._each(self._first_order_planes)
        self._rows = self._emptied(self._rows)
        self._each(self._second_order_rows)
        self._each(self._second_order_planes)
        self.job.team.on_leader(lambda: [remove(half.path) for half in (self._planes, self._rows)])
        self._sync(self._psi, self._potential)

    def frame(self) -> None:
        """Once for each particle, in columns along z, however much the tiles' buffers overlap."""
        team, predictor, side = self.job.team, self.job.predictor, self.side
        assert predictor is not None
        network = predictor.network
        each = (self._inputs.shape[0] + network.outputs) * self._inputs.dtype.itemsize
        width = int(np.sqrt(self._budget / 2 / (each * side))) - 2 * network.padding
        width = int(np.clip(width, 16, max(16, side // 2))) // network.stride * network.stride
        frame = self._create("network", network.outputs, (width, width), predictor.storage)
        corners = [(x, y) for x in range(0, side, width) for y in range(0, side, width)]
        with team.together():
            for x, y in corners[team.rank :: team.size]:
                column = Region((x, y, 0), (min(x + width, side), min(y + width, side), side))
                tiling = predictor.tiling(column, side)
                frame.write(0, (x, y), predictor.predict(self._inputs.read(tiling.held), tiling))
        team.on_leader(lambda: remove(self._inputs.path))
        self._sync(frame)

    def _sync(self, *fields: DiskField) -> None:
        with self.job.team.together():
            for field in fields:
                field.sync()


def prepare_fields(job: Job, folder: Path) -> None:
    """Unless that has been done. The manifest comes last, and marks them whole. Collective."""
    if job.team.on_leader((folder / FIELDS_MANIFEST).exists):
        return
    job.clock.switch("initial")
    passes = _Passes(job, folder)
    passes.lpt()
    if job.predictor is not None:
        job.clock.switch("network")
        passes.frame()
    job.team.on_leader(
        lambda: save_archive("sCOLA fields", folder / FIELDS_MANIFEST, job.setup.record, {})
    )
    if job.team.leads:
        log.info("prepared the global fields in %s", folder)
