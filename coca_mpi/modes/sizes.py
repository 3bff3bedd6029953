"""Sizes that both modes' memory, disk and time follow from."""

import math

import numpy as np

from coca_mpi.analysis.friends import finder_bytes
from coca_mpi.analysis.power import lowest_k
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config

STATE_BYTES = 24  # bytes for a particle's x and p
SORTED_BYTES = 26  # for a point in the pair sum: a sorted copy, its row, its key and its bins
NETWORK_TILE_BYTES = 240 << 20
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


def network_channels(setup: Setup) -> tuple[int, int]:
    return (0, 0) if setup.model is None else (12, 3 * setup.model.basis.rank + 1)


def network_bytes(setup: Setup) -> tuple[int, int]:
    """For each particle, of the network's inputs and of its outputs."""
    inputs, outputs = network_channels(setup)
    width = 4 if setup.config.emulator.precision == "float32" else 2
    return inputs * width, outputs * width


def pair_sum_bytes(setup: Setup) -> int:
    """For each particle."""
    return (12 + 4 * setup.crowding) * bool(setup.pair_law)


def threads_of(config: Config) -> int:
    """A plan takes "auto" for one."""
    return 1 if config.parallel.threads == "auto" else config.parallel.threads


def thread_speed_up(config: Config) -> float:
    """Amdahl's law, fitted at two threads."""
    return 1 / (_SERIAL + (1 - _SERIAL) / threads_of(config))


def lpt_bytes(setup: Setup) -> int:
    """For each particle."""
    return 12 * len(setup.lpt_names)


def halo_memory(config: Config, ranks: int) -> int:
    budget = config.tiling.budget if config.tiling.budget < math.inf else None
    count = config.box.particles**3 // ranks
    return config.haloes.find * finder_bytes(count, threads_of(config), budget)
