"""Which device a rank's network runs on, in what precision, and how much of it it may use."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import psutil
import torch

from coca_mpi.emulator.int16.layer import has_avx2
from coca_mpi.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Device:
    """`sharers` is the number of ranks that use it. With `integers`, a trained one-pass network
    runs in 16-bit fixed point, and `dtype` is for everything else."""

    torch_device: torch.device
    dtype: torch.dtype
    sharers: int = 1
    integers: bool = False

    @property
    def is_gpu(self) -> bool:
        return self.torch_device.type == "cuda"

    @property
    def precision(self) -> str:
        return "int16" if self.integers else str(self.dtype).removeprefix("torch.")

    def budget(self) -> int:
        """Bytes for this rank's tiles in flight: a fair share of what is free now."""
        if self.is_gpu:
            return int(0.8 * torch.cuda.mem_get_info(self.torch_device)[0] / self.sharers)
        return psutil.virtual_memory().available // (2 * self.sharers)

    def make_current(self) -> None:
        """Call before any work on it. Otherwise streams and pinned memory open a CUDA context on
        GPU 0, which takes memory there for every rank of the node."""
        if self.is_gpu:
            torch.cuda.set_device(self.torch_device)

    @contextmanager
    def inference(self, threads: int) -> Iterator[None]:
        """Torch's global settings for one prediction; the caller's are put back afterwards."""
        self.make_current()
        with ExitStack() as undo:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
            for owner, name, value in _backend_settings():
                if (before := getattr(owner, name)) != value:
                    undo.callback(setattr, owner, name, before)
                    setattr(owner, name, value)
            with torch.inference_mode(), torch.autocast(self.torch_device.type, enabled=False):
                yield


def _backend_settings() -> list[tuple[Any, str, Any]]:
    """TensorFloat-32 would make results depend on the tiling at the 0.1% level.

    A precision that is unset reads as its parent's. Parents come first, so that only those that
    the caller did set are changed and put back. `cudnn.flags` will not do: it reads `allow_tf32`,
    which raises once any `fp32_precision` has been set.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    owners = backends, cudnn, cudnn.conv, backends.cuda.matmul, mkldnn.conv, mkldnn.matmul
    precisions = [(owner, "fp32_precision", "ieee") for owner in owners]
    return [*precisions, (cudnn, "enabled", True), (cudnn, "benchmark", False)]


def _cpu_has_bfloat16() -> bool:
    """In hardware. Emulated, it is slower than float32."""
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(getattr(torch.cpu, check, lambda: False)() for check in checks)


def _has_kernels(gpu: torch.device) -> bool:
    """Machine code (sm_80) runs on later GPUs of its major version, and PTX (compute_80) on all
    later ones. The suffix "a" ties either to one version, and "f" to one major version."""
    builds = re.findall(r"(sm|compute)_(\d+)(\d)([af]?)", " ".join(torch.cuda.get_arch_list()))
    capability = torch.cuda.get_device_capability(gpu)
    for kind, major, minor, suffix in builds:
        built = int(major), int(minor)
        if suffix == "a":
            runs = capability == built
        elif kind == "sm" or suffix == "f":
            runs = capability >= built and capability[0] == built[0]
        else:
            runs = capability >= built
        if runs:
            return True
    return not builds  # ROCm names its targets otherwise


def _visible_gpus() -> list[torch.device]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [torch.device("cuda", index) for index in range(count)]


def _without_kernels(gpu: torch.device) -> str:
    major, minor = torch.cuda.get_device_capability(gpu)
    return (
        f"this build of torch has no kernels for GPU {gpu.index}, of compute capability "
        f"{major}.{minor} (it has {', '.join(torch.cuda.get_arch_list())})"
    )


def choose_device(device: str, precision: str, local_rank: int, local_ranks: int) -> Device:
    """Ranks on a node take in turn the GPUs that torch can run on; with none, they use the CPU."""
    cpu_only = device == "cpu" or (device == "auto" and precision == "int16")
    visible = [] if cpu_only else _visible_gpus()
    gpus = [gpu for gpu in visible if _has_kernels(gpu)]
    unusable = [_without_kernels(gpu) for gpu in visible if gpu not in gpus]
    if device == "cuda" and not gpus:
        cause = unusable[0] if unusable else "torch sees no GPU on this node"
        raise InputError(
            f'emulator.device is "cuda", but {cause}: use "auto" or "cpu", '
            "or install a CUDA build of torch that suits the GPU"
        )
    if unusable and local_rank == 0:
        log.warning("%s: the network runs on %s", unusable[0], "the others" if gpus else "the CPU")
    if gpus:
        turn = local_rank % len(gpus)
        place, sharers = gpus[turn], len(range(turn, local_ranks, len(gpus)))
        native = torch.cuda.get_device_capability(place)[0] >= 8
    else:
        place, sharers, native = torch.device("cpu"), local_ranks, _cpu_has_bfloat16()
    narrow = precision == "bfloat16" or (precision == "auto" and native)
    possible = not gpus and has_avx2()
    if precision == "int16" and not possible:
        raise InputError('emulator.precision = "int16" runs only on a CPU with AVX2: use "auto"')
    integers = possible and not narrow and precision != "float32"
    return Device(place, torch.bfloat16 if narrow else torch.float32, sharers, integers)
