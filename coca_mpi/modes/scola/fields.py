"""The global initial fields and the frame, made on disk within a memory budget."""

import logging
from pathlib import Path

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config
from coca_mpi.emulator.features import channel_count
from coca_mpi.emulator.inference import Predictor
from coca_mpi.initial.linear_theory import linear_field_of
from coca_mpi.initial.lpt import FIRST_ORDER, POTENTIAL, SECOND_ORDER, filtered_rows, solve_lpt
from coca_mpi.initial.passes import DiskPasses
from coca_mpi.io.archives import Archive, save_archive
from coca_mpi.io.disk_field import DiskField
from coca_mpi.io.ledger import Ledger
from coca_mpi.output.folder import FIELDS_MANIFEST
from coca_mpi.output.record import RunRecord
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.regions import Region

log = logging.getLogger(__name__)
PASS_BYTES = 120  # for each lattice point in memory during a pass
_FIRST_ORDER_INPUTS = 9  # the network's channels that need no Ψ2
_NARROWEST_COLUMN = 16


def wall_orders(config: Config) -> int:
    return 1 + (config.tiling.boundary == "second-order")


class PreparedFields:
    """Those of a `FrameFields`, and the potentials of Ψ1, maybe Ψ2, and each filtered field."""

    def __init__(self, record: RunRecord, folder: Path) -> None:
        card = Archive("sCOLA fields", folder / FIELDS_MANIFEST).card
        record.check_same(card, f"the fields in {folder}")
        suffix = ".npy" if card["format_version"] == 1 else ".field"
        self.psi = DiskField(folder / f"psi{suffix}")
        self.potential = DiskField(folder / f"potential{suffix}")
        has_network = record.config.time.method == "coca"
        self.network = DiskField(folder / f"network{suffix}") if has_network else None


class _OnDisk:
    """Stores 2LPT, with the potential for the tiles' walls and the network's inputs."""

    def __init__(self, passes: DiskPasses, setup: Setup, predictor: Predictor | None) -> None:
        self._orders = wall_orders(setup.config)
        self._passes = passes
        self._predictor = predictor
        side = passes.side

        def create(name: str, channels: int, dtype: type = np.float32) -> DiskField:
            shape = (channels, side, side, side)
            return passes.ledger.field(name, shape, dtype, (passes.batch, side))

        self.psi = create("psi", 3 * len(setup.lpt_names))
        self.potential = create("potential", self._orders + len(setup.filtered_fields))
        if predictor is not None:
            channels = channel_count(predictor.network.inputs)
            self.inputs = create("inputs", channels, predictor.storage)

    def psi_buffer(self, planes: int) -> np.ndarray:
        return np.empty((6, planes, self._passes.side, self._passes.side), np.float32)

    def first_order(self, lo: int, psi: np.ndarray, tidal: np.ndarray) -> None:
        self.psi.write(FIRST_ORDER.start, (lo, 0), psi[FIRST_ORDER])
        self._passes.take_derivatives(lo, [POTENTIAL], [psi[3]])
        self.potential.write(0, (lo, 0), psi[3:4])
        self._store_inputs(lo, slice(_FIRST_ORDER_INPUTS), psi, tidal)

    def second_order(self, lo: int, psi: np.ndarray) -> None:
        self.psi.write(SECOND_ORDER.start, (lo, 0), psi[SECOND_ORDER])
        if self._orders > 1:
            self._passes.take_derivatives(lo, [POTENTIAL], [psi[0]])
            self.potential.write(1, (lo, 0), psi[:1])
        self._store_inputs(lo, slice(_FIRST_ORDER_INPUTS, None), psi, psi)

    def filtered(self, lo: int, number: int, psi: np.ndarray, potential: np.ndarray) -> None:
        self.psi.write(filtered_rows(number).start, (lo, 0), psi)
        self.potential.write(self._orders + number, (lo, 0), potential[None])

    def _store_inputs(self, lo: int, channels: slice, psi: np.ndarray, tidal: np.ndarray) -> None:
        if self._predictor is not None:
            out = np.empty((1, *psi.shape[1:]), self._predictor.storage)
            for channel in range(self.inputs.shape[0])[channels]:
                self._predictor.features(channel, psi, tidal, out)
                self.inputs.write(channel, (lo, 0), out)


def _predict_frame(ledger: Ledger, predictor: Predictor, inputs: DiskField, budget: float) -> None:
    """Once for each particle, in columns along z, however much the tiles' buffers overlap."""
    network = predictor.network
    (channels, side, _, _) = inputs.shape
    each = (channels + network.outputs) * inputs.dtype.itemsize
    width = int(np.sqrt(budget / 2 / (each * side))) - 2 * network.padding
    width = max(_NARROWEST_COLUMN, min(width, side // 2)) // network.stride * network.stride
    shape = (network.outputs, side, side, side)
    frame = ledger.field("network", shape, predictor.storage, (width, width))

    def predict(corner: tuple[int, int]) -> None:
        column = Region((*corner, 0), (*(min(lo + width, side) for lo in corner), side))
        tiling = predictor.tiling(column, side)
        frame.write(0, corner, predictor.predict(inputs.read(tiling.held), tiling))

    ledger.step([(x, y) for x in range(0, side, width) for y in range(0, side, width)], predict)


def prepare_fields(job: Job, folder: Path) -> None:
    """Unless that has been done. The manifest comes last, and marks them whole. Collective."""
    comm = job.comm
    setup = job.setup
    manifest = folder / FIELDS_MANIFEST
    if comm.on_root(manifest.exists):
        return
    job.clock.switch("initial")
    config = setup.config
    predictor = job.predictor
    side = config.box.particles
    budget = config.tiling.budget
    batch = int(np.clip(budget // (PASS_BYTES * side**2), 1, max(1, side // 8)))
    precision = predictor and predictor.device.precision
    layout = {"run": setup.record.essence, "budget": budget, "precision": precision}
    reason = Deadline(config, job.clock, job.signals).reason
    usual = RunRecord(Config(), {}).essence
    ledger = Ledger(comm, folder, layout, reason, lambda old: old | {"run": usual | old["run"]})
    passes = DiskPasses(ledger, side, batch)
    store = _OnDisk(passes, setup, predictor)
    solve_lpt(passes, linear_field_of(config, setup.spectrum).modes(passes), store, setup.filters)
    passes.close()
    if predictor is not None:
        job.clock.switch("network")
        _predict_frame(ledger, predictor, store.inputs, budget)
    ledger.close()
    ledger.discard("inputs")
    ledger.sync()
    comm.on_root(lambda: save_archive("sCOLA fields", manifest, setup.record.card, {}))
    if comm.is_root:
        log.info("prepared the global fields in %s", folder)
