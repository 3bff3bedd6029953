"""Estimates the work of pair forces from linear theory. `bench` checks it against real runs.

The constants are fitted to 20-step runs of 32³ and 64³ particles, with cells of 0.25 to 4 Mpc/h.
"""

import math

import numpy as np
from scipy.special import spherical_jn

from coca_mpi.analysis.power import lowest_k
from coca_mpi.assembly.setup import Setup
from coca_mpi.modes.sizes import growth_at_solves, largest_block

_SKIN = 1.57  # lattice cells beyond the cutoff, from which candidates come too
_CLUSTERING = 2.7  # the mean correlation within the cutoff, over the linear σ³ there
_IMBALANCE = 3.5  # the busiest rank's excess of clustered pairs, over ln(ranks) σ of its block


def _sigma(setup: Setup, volume: float) -> float:
    """Return today's rms linear contrast in spheres of `volume` cells, from the box's modes."""
    box = setup.config.box
    radius = box.cell * (3 * volume / (4 * np.pi)) ** (1 / 3)
    k = np.geomspace(lowest_k(box.size), 30 / radius, 400)
    smoothed = setup.spectrum(k) * (3 * spherical_jn(1, k * radius) / radius) ** 2
    return math.sqrt(abs(np.trapezoid(smoothed, k)) / (2 * np.pi**2))


def _cutoff_volume(setup: Setup, skin: float = 0) -> float:
    """Return the lattice cells in a sphere that reaches `skin` cells beyond the force's cutoff."""
    assert setup.pair_law is not None
    return 4 * np.pi / 3 * (setup.pair_law.cutoff + skin) ** 3


def ghost_width(setup: Setup) -> int:
    """Return the depth of the layer of ghosts around a rank's block of space, in lattice cells."""
    assert setup.pair_law is not None
    return math.ceil(setup.pair_law.cutoff)


def mean_pairs_tried(setup: Setup) -> float:
    """Estimate the candidate pairs of one particle, averaged over the run's solves."""
    if not setup.force_solves:
        return 0.0
    volume = _cutoff_volume(setup)
    sigma = growth_at_solves(setup) * _sigma(setup, volume)
    clustered = np.minimum(_CLUSTERING * volume * sigma**3, setup.config.box.particles**3)
    return _cutoff_volume(setup, _SKIN) + float(np.mean(clustered))


def lent_points(setup: Setup, ranks: int) -> float:
    """Estimate the points that the busiest rank sends to others in a solve, to balance the load.

    They are its surplus, and the planes around that for each borrower. A small surplus needs one
    borrower, and a large one about two.
    """
    uniform_pairs = _cutoff_volume(setup, _SKIN)
    clustered_share = 1 - uniform_pairs / max(mean_pairs_tried(setup), uniform_pairs)
    sigma = _sigma(setup, setup.config.box.particles**3 / ranks)
    imbalance = min(ranks, 1 + _IMBALANCE * math.log(ranks) * sigma * clustered_share)
    width = ghost_width(setup)
    block = largest_block(setup.config, ranks).grown(width)
    borrowers = min(ranks - 1, imbalance, 2)
    border_share = 3 * width / block.shape[0] * borrowers
    return block.size * min(1, 1 - 1 / imbalance + border_share)


def most_points(setup: Setup, ranks: int) -> float:
    """Estimate the particles, ghosts included, in the block of space that is densest today."""
    block = largest_block(setup.config, ranks).grown(ghost_width(setup))
    excess = math.sqrt(2 * math.log(ranks)) * _sigma(setup, block.size)
    return block.size * min(ranks, math.exp(excess))
