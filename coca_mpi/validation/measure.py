"""What is measured on one test seed, with mesh forces or with pair forces."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.power import Spectra
from coca_mpi.config.schema import Config
from coca_mpi.simulation.report import gauge_estimate
from coca_mpi.validation.haloes import Clustering, clustering, halo_counts, least_or_more
from coca_mpi.validation.trials import Trial


class Case(NamedTuple):
    """A universe, and the runs that are judged in it at its redshifts, by label."""

    name: str
    config: Config
    runs: dict[str, Config]
    seeds: int
    shared: bool = False  # whether all ranks run each seed together
    detailed: bool = False  # with pair forces, adds haloes' clustering; else the paper's figures
    rarity: int = 1  # it takes one test seed in this many: those with the highest peaks


@dataclass
class Outcome:
    """One run at one time. Each pair is the run's, then the reference's."""

    solves: int
    density: Spectra
    gauge: dict[str, Any] | None = None
    counts: tuple[np.ndarray, ...] = ()  # haloes in each of the `LENGTHS` bins
    clustering: tuple[Clustering, ...] = ()
    velocity: Spectra | None = None
    bispectra: list[np.ndarray] | None = None  # ratios of Q: squeezed, then opening


@dataclass
class Seed:
    """`runs` are by label and time, `curves` are functions of time, and `pictures` are slices."""

    runs: dict[str, list[Outcome]] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)


def outcomes(trial: Trial, n_body: bool, clustered: bool = False) -> list[Outcome]:
    """At each time. The gauge reads the whole run, so only the last has one. Collective."""
    found = [Outcome(trial.solves, spectra) for spectra in trial.spectra()]
    found[-1].gauge = gauge_estimate(trial.setup, trial.indicators)
    for outcome, *pair in zip(found, trial.fields, trial.references, strict=True) if n_body else ():
        outcome.counts = tuple(halo_counts(each.team, each.haloes.lengths) for each in pair)
        if clustered and (number := least_or_more(outcome.counts[-1])):
            outcome.clustering = tuple(
                clustering(each, number, trial.setup.background) for each in pair
            )
    return found
