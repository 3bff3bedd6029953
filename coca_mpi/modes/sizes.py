"""Sizes that both modes' memory, disk and time follow from."""

import math
from itertools import pairwise, starmap

import numpy as np

from coca_mpi.analysis.power import lowest_k
from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.friends import finder_bytes
from coca_mpi.catalogues.mean_density import abundance_times
from coca_mpi.config.schema import Config
from coca_mpi.output.lightcone import COUNT_BYTES, CROSSING_BYTES, spooled_share
from coca_mpi.parallel.regions import Region

STATE_BYTES = 24  # bytes for a particle's x and p
SORTED_BYTES = 26  # for a point in the pair sum: a sorted copy, its row, its key and its bins
NETWORK_TILE_BYTES = 240 << 20
_COUNTING = 60 << 20  # bytes of pixel numbers on their way to a shell
_RIM = 1.3  # the particles that are linked, over those of a layer
_SERIAL = 0.2  # the share of a rank's work that its threads do not divide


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


def padded_size(block: Region, width: float, side: int) -> float:
    """The points of a block whose sides grow by `width`, up to the lattice's `side`."""
    return math.prod(min(length + width, side) for length in block.shape)


def window_bytes(setup: Setup, block: Region) -> float:
    """Of one field on the mesh, wherever a block's particles have gone by today."""
    box = setup.config.box
    width = 2 * reach(setup, block.size) / box.cell
    return 4 * padded_size(block, width, box.particles) * (box.mesh / box.particles) ** 3


def network_channels(setup: Setup) -> tuple[int, int]:
    return (0, 0) if setup.model is None else (12, 3 * setup.model.basis.rank + 1)


def network_bytes(setup: Setup) -> tuple[int, int]:
    """For each particle, of the network's inputs and of its outputs."""
    inputs, outputs = network_channels(setup)
    width = 4 if setup.config.emulator.precision == "float32" else 2
    return inputs * width, outputs * width


def pair_sum_bytes(setup: Setup) -> int:
    """For each particle."""
    return (12 + 4 * setup.has_orbit_network) * bool(setup.pair_law)


def threads_of(config: Config) -> int:
    """A plan takes "auto" for one."""
    return 1 if config.parallel.threads == "auto" else config.parallel.threads


def thread_speed_up(config: Config) -> float:
    """Amdahl's law, fitted at two threads."""
    return 1 / (_SERIAL + (1 - _SERIAL) / threads_of(config))


def lpt_bytes(setup: Setup) -> int:
    """For each particle."""
    return 12 * len(setup.lpt_names)


def counted_times(setup: Setup) -> list[float]:
    """The scale factors at which the box's haloes are counted for the cone."""
    return abundance_times(setup.config, setup.cone_nodes)


def halo_memory(setup: Setup, ranks: int) -> int:
    """The bytes that a rank needs to find the box's haloes, if the run does that."""
    config = setup.config
    if not (config.haloes.find or counted_times(setup)):
        return 0
    budget = config.tiling.budget if config.tiling.budget < math.inf else None
    return finder_bytes(config.box.particles**3 // ranks, threads_of(config), budget)


def spooled_bytes(setup: Setup, tiled: bool) -> float:
    """What a light-cone keeps on disk until the run ends."""
    share = spooled_share(setup.config, tiled)
    shells = setup.shells
    if not (tiled and shells and setup.cone and share < 1):
        return CROSSING_BYTES * share * setup.cone_particles
    # A pixel of a shell is in the counts of about two tiles or times.
    counted = min(setup.cone_particles, 2 * shells.number * shells.pixels * setup.cone.sky_share)
    return CROSSING_BYTES * share * setup.cone_particles + COUNT_BYTES * counted


def cone_memory(setup: Setup, ranks: int) -> float:
    """For each rank: the shells that are being crossed, and the layer that is being linked."""
    cone = setup.cone
    shells = setup.shells
    layers = list(pairwise(setup.cone_nodes))
    if cone is None:
        return 0.0
    maps = linking = 0.0
    if shells:
        most = max(len(shells.between(cone.radius(b), cone.radius(a))) for a, b in layers)
        maps = _COUNTING + 4 * (most + 1) * shells.pixels / ranks
    if setup.config.lightcone.haloes:
        count = _RIM * max(starmap(cone.volume_between, layers)) / setup.config.box.cell**3 / ranks
        linking = CROSSING_BYTES * count + finder_bytes(int(count), threads_of(setup.config))
    return maps + linking
