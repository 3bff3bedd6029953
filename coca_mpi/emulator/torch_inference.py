"""Runs a network's tiles in torch, on a CPU or a GPU."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.features import channel_count, fold_tile, unfold_tile
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.network import Network
from coca_mpi.emulator.tiles import AUTO_BUFFER_BYTES, TILES_IN_FLIGHT, NetworkTiles, buffer_bytes
from coca_mpi.parallel.regions import Region

# The CPU allocator, cuDNN and cuBLAS raise a plain RuntimeError. cuDNN passes over each algorithm
# whose workspace does not fit, and then says only that it found none.
_SIGNS_OF_NO_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "bad_alloc",
    "ALLOC_FAILED",
    "ALLOCATION_FAILED",
    "unable to find an engine",
    "Unable to find a valid cuDNN algorithm",
)


def _as_numpy(tensor: torch.Tensor) -> np.ndarray:
    return (tensor.view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _backend_settings() -> list[tuple[object, str, object]]:
    """List torch's settings for a prediction, each as its owner, its name and its value.

    TensorFloat-32 is off, since it would make results depend on the tiling at the 0.1% level.
    A precision that is unset reads as its parent's. Parents come first, so that only those that
    the caller did set are changed and put back. `cudnn.flags` will not do: it reads `allow_tf32`,
    which raises once any `fp32_precision` has been set.
    """
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    owners = backends, cudnn, cudnn.conv, backends.cuda.matmul, mkldnn.conv, mkldnn.matmul
    precisions = [(owner, "fp32_precision", "ieee") for owner in owners]
    return [*precisions, (cudnn, "enabled", True), (cudnn, "benchmark", False)]


@contextmanager
def inference(device: Device, threads: int) -> Iterator[None]:
    """Apply torch's global settings for one prediction, and restore the caller's afterwards."""
    with device.as_current(), ExitStack() as undo:
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        for owner, name, value in _backend_settings():
            before = getattr(owner, name)
            if before != value:
                undo.callback(setattr, owner, name, before)
                setattr(owner, name, value)
        with torch.inference_mode(), torch.autocast(device.kind, enabled=False):
            yield


@cache
def streams_of(gpu: torch.device) -> tuple[torch.cuda.Stream, ...]:
    """Return a stream for each tile in flight, kept for the life of the process.

    Torch reuses freed memory only within a stream, so new streams for each run would fill the GPU.
    """
    return tuple(torch.cuda.Stream(gpu) for _ in range(TILES_IN_FLIGHT))


class TileRecord(NamedTuple):
    """What the backward pass through a tile needs from the forward pass."""

    tiling: NetworkTiles
    tile: Region
    shape: tuple[int, ...]  # of its padded input, in voxels
    masks: list[torch.Tensor]


class TorchPredictor(Predictor):
    """Runs tiles in torch. On a GPU, each tile in flight has a stream and a pinned buffer."""

    network: Network

    def __init__(self, network: Network, device: Device, tile: int | str, threads: int = 1) -> None:
        super().__init__(network, device, tile, threads)
        self._streams = streams_of(device.torch_device) if device.is_gpu else ()
        self._buffers: dict[int, torch.Tensor] = {}  # by the stream's index
        self._turn = 0
        self.records: list[TileRecord] | None = None  # kept on a CPU, once this is a list
        self._channels = max(channel_count(network.inputs), network.outputs)

    @property
    def in_flight(self) -> int:
        return max(1, len(self._streams))

    def _largest_tile(self) -> int:
        if not self.device.is_gpu:
            return super()._largest_tile()
        width = np.dtype(self.storage).itemsize
        each = self.in_flight * self.network.values_per_particle * width
        return min(self._budget // each, AUTO_BUFFER_BYTES // (self._channels * width))

    def predict(self, inputs: np.ndarray, tiling: NetworkTiles) -> np.ndarray:
        with inference(self.device, self.threads):
            return super().predict(inputs, tiling)

    def _is_out_of_memory(self, error: Exception) -> bool:
        known = isinstance(error, MemoryError | torch.OutOfMemoryError)
        return known or any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)

    def _smaller(self, tiling: NetworkTiles, cause: str) -> NetworkTiles:
        if self.device.is_gpu:
            torch.cuda.synchronize(self.device.torch_device)
            torch.cuda.empty_cache()
        return super()._smaller(tiling, cause)

    def _buffer(self, turn: int, tiling: NetworkTiles) -> torch.Tensor:
        """Return a stream's flat pinned buffer, which is reused.

        Torch never frees pinned memory, so a new buffer for each tile would pile up.
        """
        dtype = self.device.dtype
        size = buffer_bytes(tiling.largest_input, self._channels, dtype.itemsize) // dtype.itemsize
        if turn not in self._buffers or len(self._buffers[turn]) < size:
            pinned = self.device.is_gpu
            self._buffers[turn] = torch.empty(size, dtype=dtype, device="cpu", pin_memory=pinned)
        return self._buffers[turn]

    def _launch(
        self, inputs: np.ndarray, tiling: NetworkTiles, tile: Region, fields: np.ndarray
    ) -> Callable[[], None]:
        fold = self.network.fold
        device = self.device
        source, shape, target = self._tile_position(tiling, tile)
        plane_step = np.array([fold, 0, 0])

        def read(lo: int, hi: int, buffer: torch.Tensor | None = None) -> torch.Tensor:
            size = (len(inputs) * fold**3, hi - lo, *shape[1:])
            if buffer is None:
                planes = torch.empty(size, dtype=device.dtype, device="cpu")
            else:
                planes = buffer[: math.prod(size)].view(size)
            fold_tile(inputs, source + lo * plane_step, fold, _as_numpy(planes))
            return planes

        def write(lo: int, planes: torch.Tensor) -> None:
            unfold_tile(_as_numpy(planes.contiguous()), target + lo * plane_step, fold, fields)

        def on_cpu() -> None:
            if self.records is None:
                self.network.stream(read, write, shape, tiling.wraps)
            else:
                record = TileRecord(tiling, tile, shape, [])
                self.network.stream(read, write, shape, tiling.wraps, record.masks)
                self.records.append(record)

        if not self._streams:
            return on_cpu
        self._turn = (self._turn + 1) % len(self._streams)
        stream = self._streams[self._turn]
        buffer = self._buffer(self._turn, tiling)
        with torch.cuda.stream(stream):
            planes = read(0, shape[0], buffer).to(device.torch_device, non_blocking=True)
            output = self.network(planes, tiling.wraps).contiguous()
            # A stream works in order, so the inputs have left the buffer by then.
            result = buffer[: output.numel()].view(output.shape).copy_(output, non_blocking=True)

        def finish() -> None:
            stream.synchronize()
            write(0, result)

        return finish
