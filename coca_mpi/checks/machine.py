"""The memory that this process may take."""

import math
import resource
import sys
from pathlib import Path
from typing import NamedTuple

import psutil

from coca_mpi.errors import InputError
from coca_mpi.modes.sizes import in_words
from coca_mpi.parallel.communicator import Communicator

# What a run has still to map until a module is loaded: bytes of address space, and of data.
# Matplotlib comes last, so its entry includes the compiler, healpy and the threads' stacks.
_STILL_TO_MAP = {"matplotlib": (256 << 20, 128 << 20), "torch": (480 << 20, 128 << 20)}


def node_memory() -> int:
    """The bytes that this job may use on this node: a batch system's limit, or else all."""
    limits = [psutil.virtual_memory().total]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller in ("", "memory"):
            root = Path("/sys/fs/cgroup", controller)
            file = "memory.limit_in_bytes" if controller else "memory.max"
            for level in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                if (root / level / file).exists() and (
                    text := (root / level / file).read_text().strip()
                ).isdigit():
                    limits.append(int(text))
    return min(limits)


class Room(NamedTuple):
    """The bytes of arrays that a process may still make, and the limit that says so."""

    size: float = math.inf
    limit: str = ""


UNLIMITED = Room()


def process_room(with_torch: bool = False) -> Room:
    """Under `ulimit -v` and `-d`, beside the libraries that are mapped or will be."""
    used = psutil.Process().memory_info()
    rooms = [UNLIMITED]
    modules = {"matplotlib", *["torch"] * with_torch} - sys.modules.keys()
    kinds = (
        ("-v", resource.RLIMIT_AS, used.vms),
        ("-d", resource.RLIMIT_DATA, getattr(used, "data", 0)),
    )
    for column, (flag, kind, mapped) in enumerate(kinds):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = limit - mapped - sum(_STILL_TO_MAP[name][column] for name in modules)
            rooms.append(Room(max(0, left), f"`ulimit {flag}` of {in_words(limit)}"))
    return min(rooms)


def free_memory(sharers: int = 1) -> int:
    """The bytes that this process could still take, if so many on its node take as much."""
    on_node = min(
        psutil.virtual_memory().available, node_memory() - psutil.Process().memory_info().rss
    )
    return int(min(on_node / sharers, process_room().size))


def require_memory(comm: Communicator, bytes_per_rank: float, what: str, advice: str) -> None:
    """Refuse `what` unless each rank can take so many bytes more than it has. Collective."""
    room = process_room()
    free = free_memory(comm.place_on_node()[1])
    with comm.sharing_errors():
        if bytes_per_rank > free:
            there_is = (
                f"the {room.limit} leaves {in_words(free)}: raise that limit, or"
                if room.size <= free
                else f"{in_words(free)} is free:"
            )
            raise InputError(
                f"{what} needs about {in_words(bytes_per_rank)} of memory on each rank, "
                f"and {there_is} {advice}"
            )
