"""Finds how much memory this process may take."""

import math
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from coca_mpi.errors import InputError
from coca_mpi.modes.sizes import format_bytes
from coca_mpi.parallel.communicator import Communicator

# The bytes that a run has still to map until a module is loaded, by the flag of `ulimit`: -v is
# address space, and -d is data. Matplotlib is loaded last, so its entry includes the compiler,
# healpy and the threads' stacks.
_STILL_TO_MAP = {
    "matplotlib": {"-v": 256 << 20, "-d": 128 << 20},
    "torch": {"-v": 480 << 20, "-d": 128 << 20},
}


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's control groups and their parents."""
    groups = Path("/proc/self/cgroup")
    if not groups.exists():
        return
    for line in groups.read_text().splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in ("", "memory"):
            continue
        group = Path(name.lstrip("/"))
        file_name = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (group, *group.parents):
            file = Path("/sys/fs/cgroup", controller, level, file_name)
            text = file.read_text().strip() if file.exists() else ""
            if text.isdigit():
                yield int(text)


def node_memory() -> int:
    """Return the bytes that this job may use on this node: a batch system's limit, or else all."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


class Ulimit(NamedTuple):
    """The bytes of arrays that a `ulimit` leaves to a process, and that limit in words."""

    bytes_left: float = math.inf
    name: str = ""


UNLIMITED = Ulimit()


def tightest_ulimit(with_torch: bool = False) -> Ulimit:
    """Return what `ulimit -v` and `-d` leave beside the libraries that are mapped or will be."""
    used = psutil.Process().memory_info()
    needed = {"matplotlib", "torch"} if with_torch else {"matplotlib"}
    unloaded = needed - sys.modules.keys()
    ulimits = [UNLIMITED]
    for flag, kind, mapped in (
        ("-v", resource.RLIMIT_AS, used.vms),
        ("-d", resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left = limit - mapped - sum(_STILL_TO_MAP[name][flag] for name in unloaded)
            ulimits.append(Ulimit(max(0, left), f"`ulimit {flag}` of {format_bytes(limit)}"))
    return min(ulimits)


def free_memory(sharers: int = 1) -> int:
    """Return the bytes that this process could still take, if `sharers` on its node all do."""
    resident = psutil.Process().memory_info().rss
    on_node = min(psutil.virtual_memory().available, node_memory() - resident)
    return int(min(on_node / sharers, tightest_ulimit().bytes_left))


def free_share(comm: Communicator) -> int:
    """Return the bytes that this rank could still take, if all on its node do. Not collective."""
    _, per_node = comm.local_rank()
    return free_memory(per_node)


def require_memory(comm: Communicator, bytes_per_rank: float, what: str, advice: str) -> None:
    """Refuse `what` unless each rank can take so many bytes more than it has. Collective."""
    ulimit = tightest_ulimit()
    free = free_share(comm)
    with comm.sharing_errors():
        if bytes_per_rank > free:
            shortage = f"{format_bytes(free)} is free:"
            if ulimit.bytes_left <= free:
                shortage = f"the {ulimit.name} leaves {format_bytes(free)}: raise that limit, or"
            raise InputError(
                f"{what} needs about {format_bytes(bytes_per_rank)} of memory on each rank, "
                f"and {shortage} {advice}"
            )
