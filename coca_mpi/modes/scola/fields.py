"""sCOLA's first step: make the global fields on disk, within a memory budget."""

import logging
from itertools import product
from pathlib import Path

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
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
_NARROWEST_COLUMN = 16  # lattice points


def wall_orders(config: Config) -> int:
    """Return the order in perturbation theory of the potential on the tiles' walls."""
    return 2 if config.tiling.boundary == "second-order" else 1


class PreparedFields:
    """The global fields on disk, from which each tile reads its part.

    `psi` and `network` are the arrays of a `FrameFields`. `potential` has a channel for each of
    the `wall_orders`, and then one for each filtered field.
    """

    def __init__(self, record: RunRecord, folder: Path) -> None:
        card = Archive("sCOLA fields", folder / FIELDS_MANIFEST).card
        record.check_same(card, f"the fields in {folder}")
        suffix = ".npy" if card["format_version"] == 1 else ".field"
        self.psi = DiskField(folder / f"psi{suffix}")
        self.potential = DiskField(folder / f"potential{suffix}")
        has_network = record.config.time.method == "coca"
        self.network = DiskField(folder / f"network{suffix}") if has_network else None


class _OnDisk:
    """An `LptStore` on disk, which adds the walls' potentials and the network's inputs."""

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
        # The rows of `psi` for the other order serve as a buffer, here and in `second_order`.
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
    """Run the network on columns along z that fit `budget` bytes, and store its fields. Collective.

    So it runs once for each particle, however much the tiles' buffers overlap.
    """
    network = predictor.network
    channels, side, _, _ = inputs.shape
    point_bytes = (channels + network.outputs) * inputs.dtype.itemsize
    width = int(np.sqrt(budget / 2 / (point_bytes * side))) - 2 * network.padding
    width = max(_NARROWEST_COLUMN, min(width, side // 2))
    width -= width % network.stride
    shape = (network.outputs, side, side, side)
    frame = ledger.field("network", shape, predictor.storage, (width, width))

    def predict(corner: tuple[int, ...]) -> None:
        x, y = corner
        column = Region((x, y, 0), (min(x + width, side), min(y + width, side), side))
        tiling = predictor.tiling(column, side)
        frame.write(0, (x, y), predictor.predict(inputs.read(tiling.held), tiling))

    ledger.step(list(product(range(0, side, width), repeat=2)), predict)


def _with_default_keys(layout: JsonDict) -> JsonDict:
    """Add to a ledger's layout the config keys that an earlier release did not have."""
    return layout | {"run": RunRecord(Config(), {}).essence | layout["run"]}


def prepare_fields(job: Job, folder: Path) -> None:
    """Make the global fields in `folder`, or resume making them. Collective.

    The manifest is written last, and marks them as complete.
    """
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
    planes = int(np.clip(budget // (PASS_BYTES * side**2), 1, max(1, side // 8)))
    precision = predictor.device.precision if predictor else None
    layout = {"run": setup.record.essence, "budget": budget, "precision": precision}
    deadline = Deadline(config, job.clock, job.signals)
    ledger = Ledger(comm, folder, layout, deadline.reason, _with_default_keys)
    passes = DiskPasses(ledger, side, planes)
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
