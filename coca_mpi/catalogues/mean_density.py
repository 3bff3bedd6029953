"""The mean density of a cone's galaxies, as a function of redshift.

It follows from the whole box's halo abundance at a few times across the cone. Where that is not
known, it is fitted to the cone's own galaxies, which takes out part of their sample variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from scipy.special import xlogy

from coca_mpi.catalogues.columns import Columns
from coca_mpi.catalogues.occupation import BIN_MASSES, Tracer, TracerDensity
from coca_mpi.config.schema import Config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.archives import under_prefix
from coca_mpi.parallel.communicator import Communicator

_SPACING = 0.1  # in ln a, between two measurements
_MOST_TIMES = 6
_SLICES = 200  # in distance, for a mean over the cone
_BINS = 32  # in distance, for the fit
_DEPTH_PER_DEGREE = 500.0  # Mpc/h
_HIGHEST_DEGREE = 4
_SIGNIFICANT = 9.0  # the fall in χ² that earns a further term

MeanDensity = Callable[[np.ndarray], np.ndarray]  # (h/Mpc)³, from cosmological redshifts


def abundance_times(config: Config, nodes: Sequence[float]) -> list[float]:
    """Return the few of the cone's `nodes` at which a run counts the box's haloes."""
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
        """Take `counts` in all the bins of `BIN_MASSES`, and leave out the empty bins."""
        used = np.any([each.any(axis=0) for each in counts.values()], axis=0)
        kept = {name: each[:, used] for name, each in counts.items()}
        return cls(volume, np.array(scale_factors), BIN_MASSES[used], kept)

    @classmethod
    def from_arrays(cls, volume: float, arrays: Columns) -> Self:
        """Rebuild the abundance from what `arrays` returned."""
        counts = under_prefix("counts_", arrays)
        return cls(volume, arrays["scale_factors"], arrays["masses"], counts)

    def arrays(self) -> Columns:
        """Return the arrays that a halo catalogue stores, by name."""
        counts = {f"counts_{name}": values for name, values in self.counts.items()}
        return {"scale_factors": self.scale_factors, "masses": self.masses, **counts}

    def galaxy_density(self, tracer: Tracer, z: np.ndarray) -> np.ndarray:
        """Return a tracer's mean density in (h/Mpc)³ at redshifts `z`."""
        occupation = tracer.occupation(self.masses).sum(axis=0)
        # The sum rounds by the order in memory, which a stored copy would otherwise change.
        in_box = (np.asfortranarray(self.counts[tracer.options.mass]) @ occupation)[::-1]
        measured = 1 / self.scale_factors[::-1] - 1
        # The logarithm is smooth in redshift, and the added 1 allows for a box with no galaxies.
        curve = PchipInterpolator(measured, np.log1p(in_box))
        return np.expm1(curve(np.clip(z, measured[0], measured[-1]))).clip(0) / self.volume

    def density_on(self, cone: Cone) -> TracerDensity:
        """Return the density that a tracer is expected to have, as a mean over the cone."""
        edges = np.linspace(cone.near, cone.far, _SLICES + 1)
        z = cone.redshift_at((edges[:-1] + edges[1:]) / 2)
        volumes = np.diff(edges**3)
        return lambda tracer: float(np.average(self.galaxy_density(tracer, z), weights=volumes))


def _regression(
    x: np.ndarray, counts: np.ndarray, volumes: np.ndarray, degree: int
) -> tuple[np.ndarray, float]:
    """Fit ln n to Poisson `counts` by a Legendre series in `x`; return its terms and deviance."""
    design = legendre.legvander(x, degree)
    total = counts.sum()

    def expected(terms: np.ndarray) -> np.ndarray:
        return volumes * np.exp(np.minimum(design @ terms, 10))

    def loss(terms: np.ndarray) -> tuple[float, np.ndarray]:
        means = expected(terms)
        return (means.sum() - counts @ design @ terms) / total, (means - counts) @ design / total

    start = np.append(np.log(total / volumes.sum()), np.zeros(degree))
    terms = minimize(loss, start, jac=True, method="BFGS", tol=1e-9).x
    means = np.maximum(expected(terms), 1e-300)
    return terms, 2 * float(np.sum(xlogy(counts, counts / means) - counts + means))


def fitted_density(
    comm: Communicator, cone: Cone, positions: np.ndarray, sky_share: float
) -> MeanDensity:
    """Fit the density in (h/Mpc)³ as a function of redshift to all ranks' points. Collective.

    Their `positions`, (n, 3) in Mpc/h, fill the cone's depth in this share of the sky.
    The logarithm is a polynomial in redshift, with only the terms that stand out from the scatter
    between bins. Clustering along the line of sight is thus not taken for the mean.
    """
    edges = np.linspace(cone.near, cone.far, _BINS + 1)
    counts = comm.sum(np.histogram(np.linalg.norm(positions - cone.observer, axis=1), edges)[0])
    if not counts.any():
        return np.zeros_like
    volumes = 4 * np.pi / 3 * sky_share * np.diff(edges**3)
    ends = [1 / cone.a_near - 1, 1 / cone.a_far - 1]
    middles = cone.redshift_at((edges[:-1] + edges[1:]) / 2)
    x = np.interp(middles, ends, [-1, 1])
    highest = min(1 + int((cone.far - cone.near) / _DEPTH_PER_DEGREE), _HIGHEST_DEGREE)
    fits = [_regression(x, counts, volumes, degree) for degree in range(highest + 1)]
    overdispersion = max(1.0, fits[-1][1] / (_BINS - highest - 1))
    scores = [deviance / overdispersion + _SIGNIFICANT * len(terms) for terms, deviance in fits]
    terms, _ = fits[np.argmin(scores)]

    def density(z: np.ndarray) -> np.ndarray:
        x = np.interp(z, ends, [-1, 1])
        return np.exp(np.minimum(legendre.legval(x, terms), 10))

    return density
