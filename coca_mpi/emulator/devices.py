"""Which device a rank's network runs on, in what precision, and how much of it it may use.

Torch takes seconds to load, so it is imported only by what needs it.
"""

from __future__ import annotations

import logging
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
from numba.core import codegen

from coca_mpi.emulator.int16.layer import has_avx2
from coca_mpi.errors import InputError

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)
_DRIVERS = ("/dev/nvidiactl", "/dev/nvmap", "/dev/kfd", "/dev/dxg")  # NVIDIA, Jetson, AMD, WSL


@dataclass(frozen=True)
class Device:
    """The CPU, or the GPU of index `gpu`, which `sharers` ranks use.

    In the precision "int16", a trained one-pass network runs in fixed point, and everything else
    in float32.
    """

    precision: str
    gpu: int | None = None
    sharers: int = 1

    @property
    def is_gpu(self) -> bool:
        return self.gpu is not None

    @property
    def kind(self) -> str:
        return "cuda" if self.is_gpu else "cpu"

    @property
    def name(self) -> str:
        return f"cuda:{self.gpu}" if self.is_gpu else "cpu"

    @property
    def torch_device(self) -> torch.device:
        import torch

        return torch.device(self.name)

    @property
    def dtype(self) -> torch.dtype:
        import torch

        return torch.bfloat16 if self.precision == "bfloat16" else torch.float32

    def budget(self) -> int:
        """Return the bytes for this rank's tiles in flight: a fair share of what is free now.

        The driver counts torch's cache as used, but torch reuses it, or releases it when it must.
        """
        if not self.is_gpu:
            return psutil.virtual_memory().available // (2 * self.sharers)
        import torch

        gpu = self.torch_device
        free, _ = torch.cuda.mem_get_info(gpu)
        cached = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
        return int(0.8 * (free / self.sharers + cached))

    def as_current(self) -> AbstractContextManager[object]:
        """Return a context in which this is torch's current GPU. Enter it before any work.

        Otherwise streams and pinned memory open a CUDA context on GPU 0, which takes memory there
        for every rank of the node.

        The caller's GPU is put back afterwards. Unlike `set_device`, this opens no context there.
        """
        if not self.is_gpu:
            return nullcontext()
        import torch

        return torch.cuda.device(self.torch_device)

    def make_current(self) -> None:
        """Make this torch's current GPU for good, in a command that owns its process."""
        if self.is_gpu:
            import torch

            torch.cuda.set_device(self.torch_device)


def _cpu_has_bfloat16() -> bool:
    """Return whether the CPU has bfloat16 in hardware. Emulated, it is slower than float32."""
    return bool({"+avx512bf16", "+amx-tile"} & set(codegen.get_host_cpu_features().split(",")))


def _gpus(asked_for: bool) -> tuple[list[tuple[int, int]], list[str]]:
    """Return the compute capability of each GPU that torch sees, and what torch was built for."""
    if not (asked_for or "torch" in sys.modules or any(Path(name).exists() for name in _DRIVERS)):
        return [], []
    import torch

    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    gpus = [torch.device("cuda", index) for index in range(count)]
    return list(map(torch.cuda.get_device_capability, gpus)), torch.cuda.get_arch_list()


def _has_kernels(capability: tuple[int, int], targets: list[str]) -> bool:
    """Return whether a torch that was built for `targets` runs on a GPU of this capability.

    Machine code (sm_80) runs on later GPUs of its major version, and PTX (compute_80) on all
    later ones. The suffix "a" ties either to one version, and "f" to one major version.
    """
    builds = re.findall(r"(sm|compute)_(\d+)(\d)([af]?)", " ".join(targets))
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


def choose_device(device: str, precision: str, local_rank: int, local_ranks: int) -> Device:
    """Choose a rank's device. A node's ranks take its usable GPUs in turn, or else the CPU."""
    cpu_only = device == "cpu" or (device == "auto" and precision == "int16")
    visible, targets = ([], []) if cpu_only else _gpus(asked_for=device == "cuda")
    gpus = [index for index, capability in enumerate(visible) if _has_kernels(capability, targets)]
    unusable = [
        f"this build of torch has no kernels for GPU {index}, of compute capability "
        f"{major}.{minor} (it has {', '.join(targets)})"
        for index, (major, minor) in enumerate(visible)
        if index not in gpus
    ]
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
        gpu = gpus[turn]
        sharers = len(range(turn, local_ranks, len(gpus)))
        has_bfloat16 = visible[gpu][0] >= 8
    else:
        gpu = None
        sharers = local_ranks
        has_bfloat16 = _cpu_has_bfloat16()
    has_int16 = not gpus and has_avx2()
    if precision == "int16" and not has_int16:
        raise InputError('emulator.precision = "int16" runs only on a CPU with AVX2: use "auto"')
    if precision == "auto" and has_bfloat16:
        precision = "bfloat16"
    elif precision == "auto":
        precision = "int16" if has_int16 else "float32"
    return Device(precision, gpu, sharers)
