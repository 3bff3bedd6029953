"""The memory and disk that a run needs, and whether this machine has them."""

import math
import resource
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from coca_mpi.analysis.friends import COPY_BYTES, finder_bytes
from coca_mpi.analysis.power import lowest_k
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.neutrinos import SHAPES
from coca_mpi.emulator.staging import AUTO_BUFFER_BYTES, TILES_IN_FLIGHT, buffer_bytes
from coca_mpi.errors import InputError
from coca_mpi.output.folder import work_folder
from coca_mpi.output.lightcone import LEADERS_MAP_BYTES, SHELL_BYTES, map_pixels
from coca_mpi.output.snapshots import POWER_BYTES, power_mesh
from coca_mpi.parallel.regions import blocks
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.file_sizes import CROSSING, cone_particles, file_sizes
from coca_mpi.simulation.pair_work import visitors
from coca_mpi.simulation.remedies import for_disk, for_memory, remedies
from coca_mpi.simulation.scola.fields import PASS_BYTES
from coca_mpi.simulation.scola.layout import ScolaTiles
from coca_mpi.simulation.setup import Setup

_INTERPRETER, _TORCH = 260 << 20, 560 << 20  # bytes; torch's includes one tile of the network
# What a run has still to map until a module is loaded: bytes of address space, and of data.
# Matplotlib comes last, so its entry includes the compiler, healpy and the threads' stacks.
_STILL_TO_MAP = {"matplotlib": (256 << 20, 128 << 20), "torch": (480 << 20, 128 << 20)}
_TORCH_CODE = 180 << 20  # the part of _TORCH that is no tile
_STATE = 24  # bytes for a particle's x and p, and as many for its Ψ1 and Ψ2
_VISITOR = 30  # bytes for a position in the pair sum: itself, a sorted copy, its row and its bins
_TILE_CARD = 3000  # bytes in a tile's file besides its particles
MOST_CHECKPOINTS = 3  # two are kept while the next is written
MOST_RANKS = 1 << 16  # that are advised
_TILE_MARGIN = 2 * (24 + 4)  # particles: the widest padding of a shipped network, and its stride


def in_words(size: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if size < 999.5 * 2**20 or unit == "TB":
            break
        size /= 1024
    return f"{size / 2**20:.3g} {unit}"


def rms_displacement(setup: Setup) -> float:
    """Today, in Mpc/h along one axis."""
    box = setup.config.box
    k = np.geomspace(lowest_k(box.size), np.pi / box.cell, 200)
    return math.sqrt(np.trapezoid(setup.spectrum(k), k) / (6 * np.pi**2))


def reach(setup: Setup, points: int) -> float:
    """About the largest displacement today, in Mpc/h along one axis, among so many points."""
    independent = max(points * setup.config.box.cell**3 / 1000, 3)
    return rms_displacement(setup) * math.sqrt(2 * math.log(independent))


def lpt_vectors(setup: Setup) -> int:
    """How many vectors each particle has: Ψ1, Ψ2 and those for neutrinos."""
    return 2 + SHAPES * bool(setup.spectrum.neutrinos)


def _network_channels(setup: Setup) -> tuple[int, int]:
    return (0, 0) if setup.model is None else (12, 3 * setup.model.basis.rank + 1)


def network_bytes(setup: Setup) -> tuple[int, int]:
    """For each particle, of the network's inputs and of its outputs."""
    inputs, outputs = _network_channels(setup)
    width = 4 if setup.config.emulator.precision == "float32" else 2
    return inputs * width, outputs * width


def on_gpus(setup: Setup) -> Setup:
    """The same run, once it is known that its network will be on GPUs."""
    return replace(setup, config=setup.config.changed("emulator", device="cuda"))


def pinned_memory(setup: Setup, ranks: int) -> int:
    """The most bytes that a rank pins for its GPU, and then holds until it exits."""
    options, side = setup.config.emulator, setup.config.box.particles
    if setup.model is None or options.device != "cuda":
        return 0
    longest = side if options.tile == "auto" else options.tile
    shape = (side,) * 3 if setup.config.tiling.mode == "scola" else blocks(side, ranks)[0].shape
    particles = math.prod(min(length, longest) + _TILE_MARGIN for length in shape)
    width = 2 if options.precision == "bfloat16" else 4  # "auto" is float32 on older GPUs
    size = buffer_bytes(particles, max(_network_channels(setup)), width)
    return TILES_IN_FLIGHT * (min(size, AUTO_BUFFER_BYTES) if options.tile == "auto" else size)


def _halo_memory(config: Config, ranks: int) -> int:
    threads = 1 if config.parallel.threads == "auto" else config.parallel.threads
    budget = config.tiling.memory_gb * 2**30 if config.tiling.mode == "scola" else None
    return config.haloes.find * finder_bytes(config.box.particles**3 // ranks, threads, budget)


def _visitor_bytes(setup: Setup) -> int:
    """With crowding, five sums no longer fit in the place of a position."""
    return _VISITOR + 20 * setup.crowding


def _global_memory(setup: Setup, ranks: int, kept: int) -> float:
    config, box = setup.config, setup.config.box
    block = blocks(box.particles, ranks)[0]
    inputs, outputs = network_bytes(setup)
    pad = 2 * reach(setup, block.size) / box.cell

    def padded(width: float) -> float:
        return math.prod(min(length + width, box.particles) for length in block.shape)

    def slab(side: int) -> int:
        return -(-side // ranks) * side**2

    window = 4 * padded(pad) * (box.mesh / box.particles) ** 3
    transposed = 4 * (2 - 1 / ranks)
    own_slab = 4 * (block.shape[1:] != (box.particles,) * 2)
    mesh = window + (transposed + own_slab) * slab(box.mesh)
    if config.gravity.kernel == "spectral":
        mesh += 3 * window + 4 * slab(box.mesh)
    if setup.pair_law:
        # The Green's function has a float for a quarter of the nodes; each particle has a row.
        # The pair sums take the place of the FFT's buffers.
        pairs = 4 * block.size + _visitor_bytes(setup) * visitors(setup, ranks)
        mesh += slab(box.mesh) + max(0, pairs - transposed * slab(box.mesh))
    lattice = slab(box.particles)
    initial = 2 * _STATE * lattice + max(
        (8 + transposed) * lattice, inputs * padded(24), own_slab * 6 * block.size
    )
    # The state, 2LPT, what has been kept, and the copies that outputs on the way need.
    copies = 2 + kept + 2 * bool(setup.cone)
    for_neutrinos = _STATE // 2 * (lpt_vectors(setup) - 2)
    stepping = (copies * _STATE + for_neutrinos + outputs) * block.size + mesh
    initial += (2 * for_neutrinos + outputs * bool(for_neutrinos)) * lattice
    writing = max(
        POWER_BYTES * slab(power_mesh(config)), 12 * slab(config.output.density_grid or 0)
    )
    writing = max(writing, _halo_memory(config, ranks))
    if len(config.output_times) > 1:
        return max(initial, stepping + _STATE * block.size + writing)
    return max(initial, stepping, _STATE * block.size + writing * bool(config.output_times))


def _scola_memory(setup: Setup, ranks: int, kept: int) -> float:
    config, box, layout = setup.config, setup.config.box, ScolaTiles(setup.config)
    each = 3 * _STATE + network_bytes(setup)[1] + 8 + 28 * (box.mesh / box.particles) ** 3
    if setup.pair_law:
        each += _visitor_bytes(setup) + 4 * (box.mesh / box.particles) ** 3
    tile = each * layout.box(0).size + _STATE * layout.tile(0).size * (2 + len(config.output_times))
    plane = PASS_BYTES * box.particles**2
    passes = max(plane, min(config.tiling.memory_gb * 2**30, plane * box.particles / 8))
    meshes = max(POWER_BYTES * power_mesh(config) ** 3, 12 * (config.output.density_grid or 0) ** 3)
    meshes = max(meshes, ranks * _halo_memory(config, ranks))
    return max(tile, passes, (meshes + kept * _STATE * box.particles**3) / ranks)


def memory_per_rank(setup: Setup, ranks: int, keep: bool = False) -> float:
    """Peak bytes. With `keep`, the particles of every snapshot stay in memory."""
    kept = max(1, len(setup.config.output_times)) * keep
    if setup.config.tiling.mode == "scola":
        arrays = _scola_memory(setup, ranks, kept)
    else:
        arrays = _global_memory(setup, ranks, max(0, kept - 1))
    cone = 2 * CROSSING * cone_particles(setup) / ranks * keep
    libraries = _INTERPRETER + _TORCH * (setup.model is not None)
    maps = (SHELL_BYTES + LEADERS_MAP_BYTES) * map_pixels(setup.config, setup.cone)
    return libraries + arrays + cone + maps + pinned_memory(setup, ranks)


def memory_per_node(setup: Setup, ranks: int, per_node: int, keep: bool = False) -> float:
    """Peak bytes on the leader's node, where only that one rank writes maps."""
    spared = (per_node - 1) * LEADERS_MAP_BYTES * map_pixels(setup.config, setup.cone)
    return per_node * memory_per_rank(setup, ranks, keep) - spared


class Disk(NamedTuple):
    """Bytes of the results, and of what is removed when the run ends."""

    results: float
    working: float


def checkpoint_bytes(setup: Setup) -> float:
    """Of one. sCOLA needs none, and they are written only before a force."""
    if setup.config.tiling.mode == "scola" or not setup.force_solves:
        return 0.0
    each = _STATE * (1 + lpt_vectors(setup) / 2 + bool(setup.cone)) + network_bytes(setup)[1]
    return each * setup.config.box.particles**3


def checkpoints_written(setup: Setup) -> int:
    """By checkpoint.every, and by one stop at checkpoint.wall_time."""
    options = setup.config.checkpoint
    if not (options.every or options.wall_time):
        return 0
    steps = int(np.searchsorted(setup.step_times[1:], setup.end + 1e-12))
    regular = steps // options.every if options.every else 0
    return min(regular + bool(options.wall_time), setup.force_solves)


def _scola_files(setup: Setup) -> float:
    """The most bytes at once: the fields, with either what makes them or the tiles."""
    config, (inputs, outputs) = setup.config, network_bytes(setup)
    count = config.box.particles**3
    tiles = CROSSING * cone_particles(setup) + _TILE_CARD * ScolaTiles(config).count
    tiles += (_STATE * len(setup.snapshot_times) + COPY_BYTES * config.haloes.find) * count
    kept = _STATE + 4 + 4 * (config.tiling.boundary == "second-order") + outputs
    passes = 16 * (1 + bool(config.initial.f_nl))
    return kept * count + max((passes + inputs) * count, tiles)


def disk_space(setup: Setup, requeued: bool = False) -> Disk:
    """A job that is `requeued` may stop at any number of checkpoints."""
    results = sum(file_sizes(setup).values())
    if setup.config.tiling.mode == "scola":
        return Disk(results, _scola_files(setup))
    kept = min(MOST_CHECKPOINTS, setup.force_solves if requeued else checkpoints_written(setup))
    checkpoints = kept and kept * checkpoint_bytes(setup)
    return Disk(results, checkpoints + CROSSING * cone_particles(setup))


def node_memory() -> int:
    """The bytes that this job may use on this node: a batch system's limit, or else all."""
    limits = [psutil.virtual_memory().total]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller in ("", "memory"):
            root, file = (
                Path("/sys/fs/cgroup", controller),
                "memory.limit_in_bytes" if controller else "memory.max",
            )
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


_UNLIMITED = Room()


def process_room(with_torch: bool = False) -> Room:
    """Under `ulimit -v` and `-d`, beside the libraries that are mapped or will be."""
    used, rooms = psutil.Process().memory_info(), [_UNLIMITED]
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


def room_for(setup: Setup) -> Room:
    return process_room(setup.model is not None and setup.config.emulator.precision != "int16")


def free_memory(sharers: int = 1) -> int:
    """The bytes that this process could still take, if so many on its node take as much."""
    on_node = min(
        psutil.virtual_memory().available, node_memory() - psutil.Process().memory_info().rss
    )
    return int(min(on_node / sharers, process_room().size))


def require_memory(team: Team, bytes_per_rank: float, what: str, advice: str) -> None:
    """Refuse `what` unless each rank can take so many bytes more than it has. Collective."""
    room, free = process_room(), free_memory(team.place_on_node()[1])
    with team.together():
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


def _arrays_per_rank(setup: Setup, ranks: int, keep: bool) -> float:
    libraries = _INTERPRETER + _TORCH_CODE * (setup.model is not None)
    return memory_per_rank(setup, ranks, keep) - libraries


def fits_in_memory(
    setup: Setup, ranks: int, per_node: int, available: float, keep: bool = False,
    room: Room = _UNLIMITED,
) -> bool:  # fmt: skip
    """On nodes of `available` bytes."""
    on_node = memory_per_node(setup, ranks, per_node, keep)
    return on_node <= available and _arrays_per_rank(setup, ranks, keep) <= room.size


def _other_layouts(ranks: int, per_node: int, fits: Callable[[int, int], bool]) -> list[str]:
    """The first that fits on the same nodes, and the first on more. `fits` takes both counts."""
    nodes = -(-ranks // per_node)
    counts = [per_node >> n for n in range(1, per_node.bit_length())]
    counts += [per_node << n for n in (1, 2, 3)]  # each has its own `ulimit`
    # A suite's groups may share a node, which then has more ranks than a run.
    same = [(ranks if per_node > ranks else nodes * each, each) for each in counts]
    fewer = [each for each in counts if each < per_node]
    more = [
        (ranks << n, each)
        for each in (per_node, *fewer)
        for n in range((MOST_RANKS // ranks).bit_length())
        if -(-(ranks << n) // each) > nodes
    ]
    found = (next((pair for pair in layouts if fits(*pair)), None) for layouts in (same, more))
    return [
        f"{count} ranks to a run and {each} to a node "
        + (f"({-(-count // each)} such nodes)" if count > each else "(one node)")
        for count, each in filter(None, found)
    ]


def memory_refusal(
    setup: Setup, ranks: int, per_node: int, available: float, keep: bool = False,
    room: Room = _UNLIMITED,
) -> str | None:  # fmt: skip
    """Why the run cannot fit on nodes of `available` bytes, and what would; None if it can."""

    def fits(run: Setup, count: int = ranks, each: int = per_node) -> bool:
        return fits_in_memory(run, count, each, available, keep, room)

    if fits(setup):
        return None
    options = _other_layouts(ranks, per_node, partial(fits, setup))
    options += remedies(setup, for_memory(setup.config, min(available / per_node, room.size)), fits)
    if (needed := memory_per_node(setup, ranks, per_node, keep)) > available:
        shortage = (
            f"{in_words(needed)} of memory on a node with {per_node} of its {ranks} ranks, "
            f"and there is {in_words(available)}"
        )
    else:
        options.append("a higher limit")
        shortage = (
            f"{in_words(_arrays_per_rank(setup, ranks, keep))} of memory on each rank, "
            f"and the {room.limit} leaves {in_words(room.size)}"
        )
    advice = ", or ".join(options) or "more memory"
    return f"this run needs about {shortage}. It would fit with {advice}"


def check_memory(team: Team, setup: Setup, keep: bool, ranks: int | None = None) -> None:
    """For a run on the team, or on so many `ranks`. Collective."""
    ranks, per_node = ranks or team.size, team.place_on_node()[1]
    # The interpreters' share is mostly libraries that ranks map in common.
    allowance = (
        node_memory() + (per_node - 1) * (_INTERPRETER + _TORCH * (setup.model is not None)) // 2
    )
    room = room_for(setup)
    with team.together():
        if not fits_in_memory(setup, ranks, per_node, allowance, keep, room):
            raise InputError(memory_refusal(setup, ranks, per_node, node_memory(), keep, room))


class _Shortage(NamedTuple):
    key: str  # that names a folder on the disk
    path: Path
    needed: float
    free: float


def _full_disk(config: Config, disk: Disk) -> _Shortage | None:
    output = "output.directory", Path(config.output.directory).absolute()
    scratch = config.tiling.mode == "scola" and config.tiling.scratch
    working = ("tiling.scratch", work_folder(config)) if scratch else output
    disks: dict[int, _Shortage] = {}
    for (key, path), size in zip((output, working), disk, strict=True):
        existing = next(folder for folder in (path, *path.parents) if folder.exists())
        device = existing.stat().st_dev
        if other := disks.get(device):
            key, size = " and ".join(dict.fromkeys([other.key, key])), size + other.needed
        disks[device] = _Shortage(key, existing, size, shutil.disk_usage(existing).free)
    return next((each for each in disks.values() if each.needed > each.free), None)


def check_disk(
    setup: Setup, added: float | None = None, at_once: int = 1, requeued: bool = False
) -> None:
    """`added` is the bytes by which the results will grow, if that is not one new run's.

    So many runs are under way `at_once`, and `requeued` is as in `disk_space`.
    """
    planned = disk_space(setup).results
    added = planned if added is None else added

    def shortage(run: Setup) -> _Shortage | None:
        results, working = disk_space(run, requeued)
        growth = added + max(1, added / planned) * (results - planned)
        return _full_disk(run.config, Disk(growth, at_once * working))

    if full := shortage(setup):
        options = remedies(setup, for_disk(setup.config), lambda run: not shortage(run))
        options.append(f"{full.key} on a larger disk")
        raise InputError(
            f"this run needs about {in_words(full.needed)} of disk under {full.path}, and "
            f"{in_words(full.free)} is free. It would fit with {', or '.join(options)}"
        )
