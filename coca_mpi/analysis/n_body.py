"""How a run is compared with full N-body from the same initial field."""

from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import REFINEMENT, Errors, highest_n_body_k
from coca_mpi.analysis.power import Spectra, spectra
from coca_mpi.mesh.fft import SlabFFT

LEAST_LENGTH = 50  # particles; counts of smaller haloes depend on the reference's own settings


class Agreement(NamedTuple):
    """Spectra in the judged shells, and the counts of haloes of `LEAST_LENGTH` or more."""

    spectra: Spectra
    haloes: int
    reference_haloes: int

    @property
    def errors(self) -> Errors:
        return Errors.of([self.spectra])

    @property
    def halo_ratio(self) -> float:
        return self.haloes / self.reference_haloes if self.reference_haloes else np.nan


def agreement(
    fft: SlabFFT, size: float, modes: np.ndarray, reference_modes: np.ndarray,
    lengths: np.ndarray, reference_lengths: np.ndarray,
) -> Agreement:  # fmt: skip
    """From this rank's share of both densities' modes on the finer grid, and of both catalogues'
    lengths, in a box of `size` Mpc/h. Collective."""
    both = spectra(fft, size, modes, reference_modes).up_to(
        highest_n_body_k(size * REFINEMENT / fft.side)
    )
    ours, theirs = fft.team.sum([np.sum(n >= LEAST_LENGTH) for n in (lengths, reference_lengths)])
    return Agreement(both, int(ours), int(theirs))
