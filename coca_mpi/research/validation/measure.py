"""What is measured on one test seed, with mesh forces or with pair forces."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.power import Spectra
from coca_mpi.config.schema import Config
from coca_mpi.research.validation.haloes import Clustering, clustering, halo_counts, least_or_more
from coca_mpi.research.validation.trials import Trial
from coca_mpi.simulation.report import gauge_estimate

_LENSING_K = 3.0  # h/Mpc


class Case(NamedTuple):
    """A universe, and the runs that are judged in it at its redshifts, by label."""

    name: str
    config: Config
    runs: dict[str, Config]
    seeds: int
    shared: bool = False  # whether all ranks run each seed together
    detailed: bool = False  # with pair forces, adds haloes' clustering; else the paper's figures
    rarity: int = 1  # it takes one test seed in this many: those with the highest peaks
    skipped: int = 0  # test seeds before its first


@dataclass
class Outcome:
    """One run at one time. Each pair is the run's, then the reference's."""

    redshift: float
    solves: int
    density: Spectra
    gauge: dict[str, Any] | None = None
    counts: tuple[np.ndarray, ...] = ()  # haloes in each of the `LENGTHS` bins
    dispersions: tuple[np.ndarray, ...] = ()  # in km/s, summed over those haloes
    poles: tuple[np.ndarray, ...] = ()  # see `TrialFields`
    beyond: Spectra | None = None  # the density's, as far as lensing needs it
    clustering: tuple[Clustering, ...] = ()
    velocity: Spectra | None = None
    bispectra: list[np.ndarray] | None = None  # ratios of Q: squeezed, then opening


@dataclass
class Seed:
    """`runs` are by label and time, `curves` are functions of time, and `pictures` are slices."""

    runs: dict[str, list[Outcome]] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)


def outcomes(trial: Trial, haloes: bool, clustered: bool = False) -> list[Outcome]:
    """At each time. The gauge reads the whole run, so only the last has one. Collective."""
    found = []
    box = trial.setup.config.box
    for pair in zip(trial.fields, trial.references, strict=True):
        beyond = pair[0].against(pair[1], k_max=min(_LENSING_K, np.pi / box.cell))
        outcome = Outcome(
            1 / pair[0].a - 1, trial.solves, beyond.up_to(pair[0].k_max), beyond=beyond
        )
        found.append(outcome)
        if not haloes:
            continue
        comm = pair[0].comm
        catalogues = [each.haloes for each in pair]
        outcome.counts = tuple(halo_counts(comm, each.lengths) for each in catalogues)
        outcome.dispersions = tuple(
            halo_counts(comm, each.lengths, each.dispersions) for each in catalogues
        )
        if clustered and (number := least_or_more(outcome.counts[-1])):
            outcome.clustering = tuple(clustering(each, number) for each in pair)
    found[-1].gauge = gauge_estimate(trial.setup, trial.indicators)
    return found


def survey_outcomes(trial: Trial, haloes: bool, clustered: bool = False) -> list[Outcome]:
    """The same, with the multipoles in redshift space. Collective."""
    found = outcomes(trial, haloes, clustered)
    for outcome, *pair in zip(found, trial.fields, trial.references, strict=True):
        outcome.poles = tuple(each.poles for each in pair)
    return found
