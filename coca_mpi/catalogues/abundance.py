"""The whole box's halo abundance at a few times across a light-cone.

A survey's mean density follows from it. A mean that is fitted to the survey's own patch would
take out part of the patch's sample variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from coca_mpi.catalogues.columns import Columns
from coca_mpi.catalogues.galaxies import BIN_MASSES, mean_occupation, shift_reaching
from coca_mpi.config.schema import Config, GalaxyOptions
from coca_mpi.dynamics.lightcone import Cone

_SPACING = 0.1  # in ln a, between two measurements
_MOST_TIMES = 6
_SLICES = 200  # in distance, for a mean over the cone


def abundance_times(config: Config, nodes: Sequence[float]) -> list[float]:
    """The scale factors at which a run counts the box's haloes: a few of the cone's `nodes`."""
    if not (nodes and config.counts_box_haloes):
        return []
    logs = np.log(nodes)
    count = min(math.ceil((logs[-1] - logs[0]) / _SPACING) + 1, _MOST_TIMES)
    targets = np.linspace(logs[0], logs[-1], count)
    return sorted({nodes[np.abs(logs - target).argmin()] for target in targets})


@dataclass(frozen=True)
class BoxAbundance:
    """The number of haloes in a box of `volume` (Mpc/h)³, by time and by mass."""

    volume: float
    scale_factors: np.ndarray  # (times,), rising
    masses: np.ndarray  # (bins,), the centres of narrow bins in M☉/h
    counts: dict[str, np.ndarray]  # (times, bins), for "fof" and for each spherical mass

    @classmethod
    def of(cls, volume: float, scale_factors: Sequence[float], counts: Columns) -> Self:
        """Takes `counts` in all the bins of `BIN_MASSES`, and leaves out the empty ones."""
        used = np.any([each.any(axis=0) for each in counts.values()], axis=0)
        kept = {name: each[:, used] for name, each in counts.items()}
        return cls(volume, np.array(scale_factors), BIN_MASSES[used], kept)

    @classmethod
    def from_arrays(cls, volume: float, arrays: Columns) -> Self:
        """Reverses `arrays`."""
        counts = {
            name.removeprefix("counts_"): values
            for name, values in arrays.items()
            if name.startswith("counts_")
        }
        return cls(volume, arrays["scale_factors"], arrays["masses"], counts)

    def arrays(self) -> Columns:
        """The arrays that a halo catalogue stores, by name."""
        counts = {f"counts_{name}": values for name, values in self.counts.items()}
        return {"scale_factors": self.scale_factors, "masses": self.masses, **counts}

    def galaxy_density(self, options: GalaxyOptions, shift: float, z: np.ndarray) -> np.ndarray:
        """The mean density in (h/Mpc)³ at redshifts `z`, with masses raised by `shift` dex."""
        occupation = mean_occupation(options, self.masses, shift).sum(axis=0)
        in_box = (self.counts[options.mass] @ occupation)[::-1]
        measured = 1 / self.scale_factors[::-1] - 1
        # The logarithm is smooth in redshift, and the added 1 allows for a box with no galaxies.
        curve = PchipInterpolator(measured, np.log1p(in_box))
        return np.expm1(curve(np.clip(z, measured[0], measured[-1]))).clip(0) / self.volume

    def shift_on(self, cone: Cone, options: GalaxyOptions) -> float:
        """The shift in dex at which the cone is expected to have galaxies.number_density."""
        edges = np.linspace(cone.radius(cone.a_near), cone.radius(cone.a_far), _SLICES + 1)
        z = 1 / cone.background.seen_at((edges[:-1] + edges[1:]) / 2) - 1
        volumes = np.diff(edges**3)

        def density(shift: float) -> float:
            return float(np.average(self.galaxy_density(options, shift, z), weights=volumes))

        return shift_reaching(options, density)
