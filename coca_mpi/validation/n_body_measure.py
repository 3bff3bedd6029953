"""What is measured of runs against our converged P³M, on one test seed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import FourierFields
from coca_mpi.analysis.friends import find_haloes
from coca_mpi.analysis.haloes import Haloes
from coca_mpi.analysis.n_body import LEAST_LENGTH
from coca_mpi.analysis.power import Spectra, spectra
from coca_mpi.analysis.redshift_space import halo_modes, multipoles, shift_per_velocity
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.output.results import batches
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.linear_theory import background_of
from coca_mpi.simulation.report import gauge_estimate
from coca_mpi.simulation.universe import Universe

LENGTHS = (20, 30, LEAST_LENGTH, 100, 300, 1000)  # where the mass function's bins start
K_EDGES = (0.0, 0.1, 0.2, 0.3, 0.4)  # h/Mpc; narrower bins of haloes' spectra are mostly noise


class Clustering(NamedTuple):
    """Of the longest haloes. The bias is in the first of the `K_EDGES` bins; the multipoles,
    in (Mpc/h)³ without shot noise, are in each."""

    bias: float
    monopole: np.ndarray
    quadrupole: np.ndarray


class Outcome(NamedTuple):
    """One run at one time. Each pair is the run's, then the reference's."""

    spectra: Spectra
    counts: tuple[np.ndarray, np.ndarray]  # haloes in each of the `LENGTHS` bins
    clustering: tuple[Clustering, Clustering] | None
    gauge: dict[str, Any] | None


def _haloes(fields: FourierFields) -> Haloes:
    box = fields.box
    particles = batches(fields.particles, box, fields.a)
    return find_haloes(fields.team, particles, box.size, box.particles**3, 1.0)


def _counts(team: Team, haloes: Haloes) -> np.ndarray:
    return np.asarray(team.sum(np.histogram(haloes.lengths, [*LENGTHS, np.inf])[0]))


def least_or_more(counts: np.ndarray) -> int:
    return int(counts[LENGTHS.index(LEAST_LENGTH) :].sum())


def _binned(k: np.ndarray, values: np.ndarray, modes: np.ndarray) -> np.ndarray:
    totals, weights = (np.histogram(k, K_EDGES, weights=w)[0] for w in (values * modes, modes))
    return totals / np.maximum(weights, 1)


def _clustering(
    fields: FourierFields, haloes: Haloes, number: int, background: Background
) -> Clustering:
    """Catalogues run through the ranks from the longest halo, so the first `number` are kept."""
    team, size, fft = fields.team, fields.box.size, fields.fft
    kept = max(number - sum(team.allgather(len(haloes))[: team.rank]), 0)
    haloes = replace(haloes, **{name: values[:kept] for name, values in vars(haloes).items()})
    both = spectra(fft, size, halo_modes(fft, size, haloes, interlace=False), fields.delta)
    both = both.up_to(K_EDGES[1])
    cross, matter = both.cross @ both.modes, both.second @ both.modes
    shift = shift_per_velocity(background, fields.a)
    poles = multipoles(fft, size, halo_modes(fft, size, haloes, shift, interlace=False))
    powers = poles.monopole - size**3 / number, poles.quadrupole
    return Clustering(cross / matter, *(_binned(poles.k, power, poles.modes) for power in powers))


class Trials:
    """One universe and its reference at some `times`. Every method is collective."""

    def __init__(
        self, team: Team, config: Config, times: Sequence[float], clustering: bool = False
    ) -> None:
        self._universe, self._background = Universe(team, config), background_of(config)
        self._times, self._clustered = times, clustering
        self._references = self._universe.reference(times)
        self._truths = [self._describe(fields) for fields in self._references]

    def _describe(
        self, fields: FourierFields, number: int | None = None
    ) -> tuple[np.ndarray, Clustering | None]:
        haloes = _haloes(fields)
        counts = _counts(fields.team, haloes)
        number = least_or_more(counts) if number is None else number
        if not (self._clustered and number):
            return counts, None
        return counts, _clustering(fields, haloes, number, self._background)

    def run(self, config: Config) -> list[Outcome]:
        """At each time. The gauge reads the whole run, so only the last has its estimate."""
        seed = self._universe.config.initial.seed
        evolved = self._universe.evolve(config.changed("initial", seed=seed), self._times)
        outcomes = []
        for reference, (true_counts, truth) in zip(self._references, self._truths, strict=True):
            fields = evolved.fields.pop(0)
            counts, ours = self._describe(fields, least_or_more(true_counts))
            gauge = None if evolved.fields else gauge_estimate(evolved.setup, evolved.indicators)
            clustering = (ours, truth) if ours and truth else None
            outcomes.append(
                Outcome(fields.against(reference), (counts, true_counts), clustering, gauge)
            )
        return outcomes


def measure(
    team: Team, config: Config, runs: Mapping[str, Config], clustering: bool
) -> dict[str, list[Outcome]]:
    """At each of the config's redshifts."""
    trials = Trials(team, config, config.output_times, clustering)
    return {label: trials.run(run) for label, run in runs.items()}
