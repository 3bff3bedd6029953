"""What is compared of a run's haloes and N-body's."""

from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.power import spectra
from coca_mpi.analysis.redshift_space import halo_modes, multipoles, shift_per_velocity
from coca_mpi.catalogues.haloes import longest
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.trials import TrialFields

LEAST_LENGTH = 50  # particles; counts of smaller haloes depend on the reference's own settings
LENGTHS = (20, 30, LEAST_LENGTH, 100, 300, 1000)  # where the mass function's bins start
K_EDGES = (0.0, 0.1, 0.2, 0.3, 0.4)  # h/Mpc; narrower bins of haloes' spectra are mostly noise


class Clustering(NamedTuple):
    """Of the longest haloes. The bias is in the first of the `K_EDGES` bins; the multipoles,
    in (Mpc/h)³ without shot noise, are in each."""

    bias: float
    monopole: np.ndarray
    quadrupole: np.ndarray


def least_or_more(counts: np.ndarray) -> int:
    return int(counts[LENGTHS.index(LEAST_LENGTH) :].sum())


def _binned(k: np.ndarray, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
    totals, weights = (np.histogram(k, K_EDGES, weights=w)[0] for w in (values * modes, modes))
    return totals / np.maximum(weights, 1)


def clustering(fields: TrialFields, number: int) -> Clustering:
    """Of the `number` longest. Collective."""
    size = fields.box.size
    fft = fields.fft
    haloes = longest(fields.comm, fields.haloes, number)
    both = spectra(fft, size, halo_modes(fft, size, haloes, interlace=False), fields.delta)
    both = both.up_to(K_EDGES[1])
    cross = both.cross @ both.modes
    matter = both.second @ both.modes
    shift = shift_per_velocity(fields.background, fields.a)
    poles = multipoles(fft, size, halo_modes(fft, size, haloes, shift, interlace=False))
    powers = poles.monopole - size**3 / number, poles.quadrupole
    return Clustering(cross / matter, *(_binned(poles.k, power, poles.modes) for power in powers))


def halo_counts(
    comm: Communicator, lengths: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """In each of the `LENGTHS` bins. Collective."""
    return comm.sum(np.histogram(lengths, [*LENGTHS, np.inf], weights=weights)[0])
