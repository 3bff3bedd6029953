"""How much work pair forces will be, from linear theory. `bench` checks it against real runs.

The constants are fitted to 20-step runs of 32³ to 96³ particles, with cells of 0.25 to 4 Mpc/h.
"""

import math

import numpy as np
from scipy.special import spherical_jn

from coca_mpi.analysis.power import lowest_k
from coca_mpi.assembly.setup import Setup
from coca_mpi.parallel.regions import blocks

_SKIN = 0.75  # lattice cells beyond the cutoff, from which candidates come too
_CLUSTERING = 3.0  # the mean correlation within the cutoff, over the linear σ³ there
_CROWDING = 3.5  # see `lent_points`


def _sigma(setup: Setup, volume: float) -> float:
    """The rms linear contrast today in spheres of so many cells, from the waves in the box."""
    box = setup.config.box
    radius = box.cell * (3 * volume / (4 * np.pi)) ** (1 / 3)
    k = np.geomspace(lowest_k(box.size), 30 / radius, 400)
    smoothed = setup.spectrum(k) * (3 * spherical_jn(1, k * radius) / radius) ** 2
    return math.sqrt(abs(np.trapezoid(smoothed, k)) / (2 * np.pi**2))


def _sphere(setup: Setup, skin: float = 0) -> float:
    assert setup.pair_law is not None
    return 4 * np.pi / 3 * (setup.pair_law.cutoff + skin) ** 3


def mean_pairs_tried(setup: Setup) -> float:
    """For each particle, in the mean over the run's solves."""
    times = [stage.force_time for stage in setup.stages[1 : setup.force_solves + 1]]
    if not times:
        return 0.0
    sigma = setup.background.growth(np.array(times)) * _sigma(setup, _sphere(setup))
    clustered = np.minimum(_CLUSTERING * _sphere(setup) * sigma**3, setup.config.box.particles**3)
    return _sphere(setup, _SKIN) + float(np.mean(clustered))


def lent_points(setup: Setup, ranks: int) -> float:
    """Those that the rank with the largest haloes sends to helpers in a solve: its surplus, and
    the planes around that for each of about two helpers."""
    clustered = 1 - _sphere(setup, _SKIN) / max(mean_pairs_tried(setup), _sphere(setup, _SKIN))
    sigma = _sigma(setup, setup.config.box.particles**3 / ranks)
    imbalance = min(ranks, 1 + _CROWDING * math.log(ranks) * sigma * clustered)
    block = blocks(setup.config.box.particles, ranks)[0].grown(margin(setup))
    planes = 3 * margin(setup) / block.shape[0] * min(ranks - 1, 2)
    return block.size * min(1, 1 - 1 / imbalance + planes)


def margin(setup: Setup) -> int:
    """The lattice planes around a rank's block of space whose particles it gets copies of."""
    assert setup.pair_law is not None
    return math.ceil(setup.pair_law.cutoff)


def visitors(setup: Setup, ranks: int) -> float:
    """The copies of particles on the rank whose block of space is densest today."""
    block = blocks(setup.config.box.particles, ranks)[0].grown(margin(setup))
    excess = math.sqrt(2 * math.log(ranks)) * _sigma(setup, block.size)
    return block.size * min(ranks, math.exp(excess))
