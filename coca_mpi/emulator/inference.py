"""Runs a network over a rank's block, tile by tile, and stitches the result."""

import logging
from collections import deque
from collections.abc import Callable

import numpy as np

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count, write_feature
from coca_mpi.emulator.geometry import Geometry
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.errors import RunError
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import exchange, gathered
from coca_mpi.parallel.regions import Layout, Region

log = logging.getLogger(__name__)
_TILE_BYTES = 200 << 20  # larger tiles recompute less padding, but set the peak of memory


class Predictor:
    """A network on one rank's device. `tile` is "auto" or particles per side.

    Each kind of arithmetic has a subclass, which implements `_launch`.
    """

    def __init__(
        self, network: Geometry, device: Device, tile: int | str, threads: int = 1
    ) -> None:
        self.network = network
        self.device = device
        self.tile = tile
        self.threads = threads
        self.storage = np.float32 if device.precision == "float32" else np.uint16
        self._budget = device.budget()

    @property
    def in_flight(self) -> int:
        """How many tiles are worked on at once."""
        return 1

    def _largest_tile(self) -> int:
        """Return the most particles that a padded tile may have.

        Unless memory is short, that is enough for a tile not to be mostly padding.
        """
        each = max(1, self.network.streamed_values_per_particle) * np.dtype(self.storage).itemsize
        best = max(_TILE_BYTES // each, (6 * self.network.padding) ** 3)
        return min(self._budget // each, best)

    def tiling(self, block: Region, side: int) -> NetworkTiles:
        """Cut a block of a lattice of `side`³ into tiles that suit the device."""
        whole = NetworkTiles.whole(block, side, self.network.stride, self.network.padding)
        if isinstance(self.tile, int):
            return whole.cubes(self.tile)
        return whole.fitted(self._largest_tile())

    def features(self, channel: int, psi: np.ndarray, tidal: np.ndarray, out: np.ndarray) -> None:
        """Write one input channel into the contiguous `out`, from (6, *out.shape) fields."""
        psi = psi[:6].reshape(6, -1)
        tidal = tidal.reshape(6, -1)
        flat = out.reshape(-1)

        def part(a: int, b: int) -> None:
            write_feature(self.network.inputs, channel, psi[:, a:b], tidal[:, a:b], flat[a:b])

        in_parts(self.threads, flat.size, part)

    def gather_inputs(
        self,
        comm: Communicator,
        side: int,
        slabs: Layout,
        psi: np.ndarray,
        tidal: np.ndarray,
        tiling: NetworkTiles,
    ) -> np.ndarray:
        """Return the inputs on `tiling.held`, from `psi` and `tidal` on slabs. Collective."""
        slab = slabs[comm.rank]
        held = tiling.held
        wanted = gathered(comm, held)
        inputs = np.empty((channel_count(self.network.inputs), *held.shape), self.storage)
        nested = slab.size > 0 and held.overlap(slab) == slab and held.shape[1:] == slab.shape[1:]
        spare = None if nested else np.empty(slab.shape, self.storage)
        for channel, target in enumerate(inputs):
            source = target[slab.within(held)] if spare is None else spare
            self.features(channel, psi, tidal, source)
            exchange(comm, side, slabs, source, wanted, target, nested=nested)
        return inputs

    def predict(self, inputs: np.ndarray, tiling: NetworkTiles) -> np.ndarray:
        """Return the frame's fields, (outputs, *block). Out of memory, it tries smaller tiles."""
        fields = np.empty((self.network.outputs, *tiling.block.shape), self.storage)
        waiting = deque(tiling.tiles())
        while True:
            try:
                self._run_tiles(waiting, inputs, tiling, fields)
                return fields
            except (RuntimeError, MemoryError) as error:
                if not self._is_out_of_memory(error):
                    raise
                cause = str(error).partition("\n")[0] or type(error).__name__
            tiling = self._smaller(tiling, cause)
            waiting = deque(part for tile in waiting for part in tiling.tiles(tile))

    def _is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def _smaller(self, tiling: NetworkTiles, cause: str) -> NetworkTiles:
        smaller = tiling.halved()
        if smaller is None:
            raise RunError(f"{self.device.name} cannot run even the smallest tile: {cause}")
        log.warning("out of memory on %s: trying tiles of %s", self.device.name, smaller.shape)
        return smaller

    def _run_tiles(
        self, waiting: deque[Region], inputs: np.ndarray, tiling: NetworkTiles, fields: np.ndarray
    ) -> None:
        """Run the tiles in order. Each leaves `waiting` only once its result is stored."""
        launched: deque[Callable[[], None]] = deque()
        while waiting:
            while len(launched) < min(len(waiting), self.in_flight):
                launched.append(self._launch(inputs, tiling, waiting[len(launched)], fields))
            finish = launched.popleft()
            finish()
            waiting.popleft()

    def _tile_position(
        self, tiling: NetworkTiles, tile: Region
    ) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
        """Return a tile's padded corner in the inputs, its voxels, and its corner in the block."""
        padded = tiling.padded(tile)
        shape = tuple(length // self.network.fold for length in padded.shape)
        return np.subtract(padded.lo, tiling.held.lo), shape, np.subtract(tile.lo, tiling.block.lo)

    def _launch(
        self, inputs: np.ndarray, tiling: NetworkTiles, tile: Region, fields: np.ndarray
    ) -> Callable[[], None]:
        """Start on a tile, and return the function that finishes it."""
        raise NotImplementedError
