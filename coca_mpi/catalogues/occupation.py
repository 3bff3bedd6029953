"""The mean numbers of galaxies in a halo, and the shift of masses that gives a number density.

"zheng07" is the model of Zheng et al. (2007, ApJ 667, 760). "hmq" is the high-mass-quenched model
as AbacusHOD has it for emission-line galaxies (Yuan et al. 2022, MNRAS 510, 3301).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import Config
from coca_mpi.config.tracers import GalaxyOptions, section_of
from coca_mpi.initial.noise import stream_keys
from coca_mpi.parallel.communicator import Communicator

_LARGEST_SHIFT = 6.0  # dex
_SHIFT_STEP = 0.1  # dex, in the search for the peak of "hmq"
_LOG_EDGES = np.linspace(6, 17, 5501)  # bins of log10 M; their counts do not depend on the ranks
BIN_MASSES = 10 ** ((_LOG_EDGES[:-1] + _LOG_EDGES[1:]) / 2)  # M☉/h


def mean_occupation(options: GalaxyOptions, masses: np.ndarray, shift: float = 0.0) -> np.ndarray:
    """Return the mean numbers of centrals and of satellites, (2, n), for `masses` in M☉/h.

    The model's masses are raised by `shift` dex. A halo of no mass has no galaxies.
    """
    assert options.completeness is not None
    scaled = np.maximum(masses, 1) * 10.0**-shift
    x = (np.log10(scaled) - options.log_m_min) / options.sigma_log_m
    if options.model == "hmq":
        assert options.p_max and options.q and options.sigma_log_m
        assert options.satellite_amplitude is not None
        height = (options.p_max - 1 / options.q) / (np.sqrt(np.pi) * options.sigma_log_m)
        centrals = options.completeness * height * np.exp(-(x**2)) * (1 + erf(options.gamma * x))
        amplitudes = np.full(len(masses), options.completeness * options.satellite_amplitude)
    else:
        centrals = options.completeness * (1 + erf(x)) / 2
        amplitudes = centrals
    means = np.zeros((2, len(masses)))
    means[0] = np.where(masses > 0, np.minimum(centrals, 1), 0)
    rows = np.flatnonzero((scaled > 10**options.log_m0) & (masses > 0))
    above = (scaled[rows] - 10**options.log_m0) / 10**options.log_m1
    means[1, rows] = amplitudes[rows] * above**options.alpha
    return means


@dataclass(frozen=True)
class Tracer:
    """A sample of galaxies, whose model's masses are raised by `shift` dex.

    The tracers `before` it take their centrals first. The name is empty for [galaxies].
    """

    name: str
    options: GalaxyOptions
    seed: int
    shift: float = 0.0
    before: tuple["Tracer", ...] = ()
    reached: float = 1.0  # the share of its number_density that any shift can give

    @cached_property
    def stream(self) -> int:
        """The key of all its random numbers, which follows from its seed and its name."""
        return int(stream_keys(self.seed, *self.name.lower().encode())[0])

    @property
    def label(self) -> str:
        """What messages call its galaxies."""
        return f"{self.name} galaxies".strip()

    @property
    def warnings(self) -> list[str]:
        """A warning if no shift reaches its number_density."""
        if self.reached == 1:
            return []
        key = f"{section_of(self.name)}.number_density"
        return [f"these haloes can give only {self.reached:.0%} of {key}, with this model"]

    @property
    def stored_keys(self) -> dict[str, float | str]:
        """Its keys that have a value, with the masses as they were shifted and the seed it took.

        The path n_of_z is left to the config that is stored beside them.
        """
        options = self.options
        as_run = replace(
            options,
            log_m_min=options.log_m_min + self.shift,
            log_m0=options.log_m0 + self.shift,
            log_m1=options.log_m1 + self.shift,
            seed=self.seed,
            n_of_z=None,
        )
        return {name: value for name, value in vars(as_run).items() if value is not None}

    def occupation_alone(self, masses: np.ndarray) -> np.ndarray:
        """Return its model's `mean_occupation`, as if there were no other tracers."""
        return mean_occupation(self.options, masses, self.shift)

    def occupation(self, masses: np.ndarray) -> np.ndarray:
        """Return its `mean_occupation`, with no more centrals than the tracers before it leave.

        For this limit alone, `masses` also stand for those of the others' definitions.
        """
        means = self.occupation_alone(masses)
        taken = sum(other.occupation_alone(masses)[0] for other in self.before)
        means[0] = np.minimum(means[0], np.maximum(1 - taken, 0))
        return means


TracerDensity = Callable[[Tracer], float]  # the expected density of its galaxies, in (h/Mpc)³


def binned_masses(comm: Communicator, haloes: Haloes, definition: str) -> np.ndarray:
    """Count all ranks' haloes in each bin of `BIN_MASSES`. Collective."""
    return comm.sum(np.histogram(haloes.masses_by(definition), 10**_LOG_EDGES)[0])


def density_in(comm: Communicator, haloes: Haloes, volume: float) -> TracerDensity:
    """Return the density that a tracer has in all ranks' haloes, in a `volume` in (Mpc/h)³.

    The function that is returned is collective.
    """

    @cache
    def halo_densities(definition: str) -> np.ndarray:
        return binned_masses(comm, haloes, definition) / volume

    return lambda tracer: tracer.occupation(BIN_MASSES).sum(0) @ halo_densities(tracer.options.mass)


def _lowest_shift(tracer: Tracer, excess: Callable[[float], float]) -> float:
    """Return a shift in dex that gives enough galaxies, or else the one that gives the most.

    The centrals of "hmq" become rarer again once their peak is below the lightest halo, so the
    search comes from above, and stops at the first such shift.
    """
    if tracer.options.model != "hmq":
        return -_LARGEST_SHIFT
    excesses = {}
    for shift in np.arange(_LARGEST_SHIFT, -_LARGEST_SHIFT, -_SHIFT_STEP).tolist():
        excesses[shift] = excess(shift)
        if excesses[shift] >= 0:
            break
    return max(excesses, key=lambda shift: excesses[shift])


def _shifted(tracer: Tracer, density: TracerDensity) -> Tracer:
    """Return the tracer with the shift at which it comes nearest to its number_density.

    There is no shift if that key is not set, or if there are no haloes.
    """
    wanted = tracer.options.number_density
    if wanted is None:
        return tracer

    def excess(shift: float) -> float:
        return density(replace(tracer, shift=shift)) - wanted

    lowest = _lowest_shift(tracer, excess)
    most = density(replace(tracer, shift=lowest))
    if most == 0:
        return tracer
    if most < wanted:
        return replace(tracer, shift=lowest, reached=most / wanted)
    return replace(tracer, shift=brentq(excess, lowest, 2 * _LARGEST_SHIFT))


def _precedence(tracers: dict[str, GalaxyOptions]) -> Iterable[str]:
    """Return the names by falling threshold, and then by rising density, whatever their order."""

    def place(name: str) -> tuple[float, float, str]:
        return -tracers[name].log_m_min, tracers[name].number_density or np.inf, name.lower()

    return sorted(tracers, key=place)


def tracers_of(config: Config, density: TracerDensity) -> dict[str, Tracer]:
    """Return the config's tracers by name, each with the shift that gives its number_density."""
    tracers: dict[str, Tracer] = {}
    for name in _precedence(config.all_tracers):
        options = config.all_tracers[name]
        seed = config.initial.seed if options.seed is None else options.seed
        tracer = Tracer(name, options, seed, before=tuple(tracers.values()))
        tracers[name] = _shifted(tracer, density)
    return tracers
