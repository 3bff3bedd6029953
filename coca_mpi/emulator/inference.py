"""Runs a network over a rank's block, tile by tile, and stitches the result."""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count, fold_tile, unfold_tile, write_feature
from coca_mpi.emulator.int16.vnet import integer_vnet
from coca_mpi.emulator.network import Network
from coca_mpi.emulator.one_pass import OnePassVNet
from coca_mpi.emulator.staging import AUTO_BUFFER_BYTES, TILES_IN_FLIGHT, buffer_bytes
from coca_mpi.emulator.tiles import NetworkTiles
from coca_mpi.errors import RunError
from coca_mpi.kernels.threads import in_parts
from coca_mpi.parallel.exchange import exchange
from coca_mpi.parallel.regions import Region
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)
_CPU_TILE_BYTES = 200 << 20  # larger tiles recompute less padding, but fall out of the cache
_INTEGER_TILE_BYTES = 450 << 20  # the fixed-point network works row by row, so it minds less
# The CPU allocator, cuDNN and cuBLAS raise a plain RuntimeError. cuDNN passes over each algorithm
# whose workspace does not fit, and then says only that it found none.
_SIGNS_OF_NO_MEMORY = (
    "out of memory", "can't allocate memory", "bad_alloc", "ALLOC_FAILED", "ALLOCATION_FAILED",
    "unable to find an engine", "Unable to find a valid cuDNN algorithm",
)  # fmt: skip


def _as_numpy(tensor: torch.Tensor) -> np.ndarray:
    return (tensor.view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _is_out_of_memory(error: BaseException) -> bool:
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)


class Predictor:
    """A network on one rank's device. `tile` is "auto" or particles per side."""

    def __init__(self, network: Network, device: Device, tile: int | str, threads: int = 1) -> None:
        self._integers = None
        if device.integers and isinstance(network, OnePassVNet):
            self._integers = integer_vnet(network)
        else:
            device = replace(device, integers=False)
        self.network, self.device, self.tile, self.threads = network, device, tile, threads
        self.storage = np.float32 if device.precision == "float32" else np.uint16
        streams = TILES_IN_FLIGHT * device.is_gpu
        self._streams = [torch.cuda.Stream(device.torch_device) for _ in range(streams)]
        self._buffers: dict[int, torch.Tensor] = {}  # by the stream's place in that list
        self._turn = 0
        self._channels = max(channel_count(network.inputs), network.outputs)
        self._budget = device.budget()

    def tiling(self, block: Region, side: int) -> NetworkTiles:
        whole = NetworkTiles.whole(block, side, self.network.stride, self.network.padding)
        if isinstance(self.tile, int):
            return whole.cubes(self.tile)
        in_flight = len(self._streams) * self.network.values_per_particle
        values = max(1, in_flight or self.network.streamed_values_per_particle)
        width = np.dtype(self.storage).itemsize
        each = values * width
        particles = self._budget // each
        if self.device.is_gpu:
            particles = min(particles, AUTO_BUFFER_BYTES // (self._channels * width))
        else:
            # Never so small, by choice, that a tile is mostly padding.
            best = _INTEGER_TILE_BYTES if self.device.integers else _CPU_TILE_BYTES
            particles = min(particles, max(best // each, (6 * whole.padding) ** 3))
        return whole.fitted(particles)

    def features(self, channel: int, psi: np.ndarray, tidal: np.ndarray, out: np.ndarray) -> None:
        """One input channel into the contiguous `out`, from (6, *out.shape) fields."""
        psi, tidal, flat = psi.reshape(6, -1), tidal.reshape(6, -1), out.reshape(-1)

        def part(a: int, b: int) -> None:
            write_feature(self.network.inputs, channel, psi[:, a:b], tidal[:, a:b], flat[a:b])

        in_parts(self.threads, flat.size, part)

    def gather_inputs(
        self, team: Team, side: int, slabs: Sequence[Region], psi: np.ndarray, tidal: np.ndarray,
        tiling: NetworkTiles,
    ) -> np.ndarray:  # fmt: skip
        """The inputs on `tiling.held`, from Ψ1, Ψ2 and the tidal field on slabs. Collective."""
        slab, held = slabs[team.rank], tiling.held
        wanted = team.allgather(held)
        inputs = np.empty((channel_count(self.network.inputs), *held.shape), self.storage)
        nested = slab.size > 0 and held.overlap(slab) == slab and held.shape[1:] == slab.shape[1:]
        spare = None if nested else np.empty(slab.shape, self.storage)
        for channel, target in enumerate(inputs):
            source = target[slab.within(held)] if spare is None else spare
            self.features(channel, psi, tidal, source)
            exchange(team, side, slabs, source, wanted, target, nested=nested)
        return inputs

    def predict(self, inputs: np.ndarray, tiling: NetworkTiles) -> np.ndarray:
        """The frame's fields, (outputs, *block). Out of memory, it halves the tiles and goes on."""
        fields = np.empty((self.network.outputs, *tiling.block.shape), self.storage)
        waiting = deque(tiling.tiles())
        with self.device.inference(self.threads):
            while waiting:
                try:
                    self._work_through(waiting, inputs, tiling, fields)
                except (RuntimeError, MemoryError) as error:
                    if not _is_out_of_memory(error):
                        raise
                    cause = str(error).partition("\n")[0] or type(error).__name__
                else:
                    break
                tiling = self._smaller(tiling, cause)
                waiting = deque(part for tile in waiting for part in tiling.tiles(tile))
        return fields

    def _smaller(self, tiling: NetworkTiles, cause: str) -> NetworkTiles:
        smaller = tiling.halved()
        if smaller is None:
            raise RunError(f"{self.device.torch_device} cannot run even the smallest tile: {cause}")
        if self.device.is_gpu:
            torch.cuda.synchronize(self.device.torch_device)
            torch.cuda.empty_cache()
        log.warning(
            "out of memory on %s: trying tiles of %s", self.device.torch_device, smaller.shape
        )
        return smaller

    def _work_through(
        self, waiting: deque[Region], inputs: np.ndarray, tiling: NetworkTiles, fields: np.ndarray
    ) -> None:
        """A tile leaves `waiting` only once its result is stored."""
        flying: deque[Callable[[], None]] = deque()
        while waiting:
            while len(flying) < min(len(waiting), max(1, len(self._streams))):
                flying.append(self._launch(inputs, tiling, waiting[len(flying)], fields))
            flying.popleft()()
            waiting.popleft()

    def _buffer(self, turn: int, tiling: NetworkTiles) -> torch.Tensor:
        """A stream's flat pinned buffer. Torch never gives pinned memory back, so buffers made
        to measure for each tile would pile up."""
        dtype = self.device.dtype
        size = buffer_bytes(tiling.largest_input, self._channels, dtype.itemsize) // dtype.itemsize
        if turn not in self._buffers or len(self._buffers[turn]) < size:
            pinned = self.device.is_gpu
            self._buffers[turn] = torch.empty(size, dtype=dtype, device="cpu", pin_memory=pinned)
        return self._buffers[turn]

    def _launch(
        self, inputs: np.ndarray, tiling: NetworkTiles, tile: Region, fields: np.ndarray
    ) -> Callable[[], None]:
        """Start on a tile, and return the function that finishes it."""
        fold, padded, device = self.network.fold, tiling.padded(tile), self.device
        shape, down = tuple(length // fold for length in padded.shape), np.array([fold, 0, 0])
        source, target = (
            np.subtract(padded.lo, tiling.held.lo),
            np.subtract(tile.lo, tiling.block.lo),
        )
        if integers := self._integers:
            arguments = inputs, source.tolist(), shape, tiling.wraps, fields, target.tolist()
            return lambda: integers.run(*arguments, self.threads)

        def read(lo: int, hi: int, buffer: torch.Tensor | None = None) -> torch.Tensor:
            size = (len(inputs) * fold**3, hi - lo, *shape[1:])
            if buffer is None:
                planes = torch.empty(size, dtype=device.dtype, device="cpu")
            else:
                planes = buffer[: math.prod(size)].view(size)
            fold_tile(inputs, source + lo * down, fold, _as_numpy(planes))
            return planes

        def write(lo: int, planes: torch.Tensor) -> None:
            unfold_tile(_as_numpy(planes.contiguous()), target + lo * down, fold, fields)

        if not self._streams:
            return lambda: self.network.stream(read, write, shape, tiling.wraps)
        self._turn = (self._turn + 1) % len(self._streams)
        stream, buffer = self._streams[self._turn], self._buffer(self._turn, tiling)
        with torch.cuda.stream(stream):
            planes = read(0, shape[0], buffer).to(device.torch_device, non_blocking=True)
            output = self.network(planes, tiling.wraps).contiguous()
            # A stream works in order, so the inputs have left the buffer by then.
            result = buffer[: output.numel()].view(output.shape).copy_(output, non_blocking=True)

        def finish() -> None:
            stream.synchronize()
            write(0, result)

        return finish
