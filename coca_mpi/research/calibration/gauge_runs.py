"""The validation runs that the error gauge learns from: usual ones, and deliberately bad ones."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.config.schema import Config, with_method
from coca_mpi.emulator.model import Model, Setting
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import VALIDATION_SEEDS, Recipe
from coca_mpi.research.training.samples import highest_peak
from coca_mpi.research.training.universes import Universes
from coca_mpi.research.validation.panel import map_over_ranks
from coca_mpi.research.validation.trials import Trial, Universe, converged
from coca_mpi.simulation.resolve import resolve

log = logging.getLogger(__name__)

TIMES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # at which validation runs have a reference
_FIRST_SEED = VALIDATION_SEEDS + 10**6
_CANDIDATES = 8  # seeds, of which every other universe takes the one with the highest peak
_SIDES = (0.5, 0.75, 0.75, 1.0, 1.0)  # as shares of calibration.particles
_ODD_RUNS = 3  # for each universe
_UNIVERSES_PER_LOG = 100


class Observations(NamedTuple):
    """The gauge's training data. Each array has a row for each run.

    `readings` are the gauge's inputs. `errors` is (runs, 2), with the fields of `Errors`, and
    `bias` is the largest error in P(k) with its sign. `universe` numbers the run's seed, which is
    `fair` if it was not picked for its peak.
    """

    readings: np.ndarray
    errors: np.ndarray
    bias: np.ndarray
    universe: np.ndarray
    fair: np.ndarray


def _draw_config(universes: Universes, number: int, fair: bool, rng: np.random.Generator) -> Config:
    """Draw a universe. Large errors come from rare clusters, so one that is not `fair` has one."""
    recipe = universes.recipe
    first = _FIRST_SEED + _CANDIDATES * number
    box = universes.box(first)
    side = max(8, 4 * round(rng.choice(_SIDES) * recipe.calibration.particles / 4))
    sigma_8 = box.spectrum.sigma_8 * box.amplitude
    config = recipe.at(side, Setting(box.config.box.cell, box.background.omega_m, sigma_8), first)
    seeded = [config.changed("initial", seed=first + n) for n in range(_CANDIDATES)]
    return seeded[0] if fair else max(seeded, key=highest_peak)


def _usual_runs(
    universe: Universe, recipe: Recipe, model: Model, rng: np.random.Generator
) -> Iterator[Trial]:
    """Run each schedule that the model was trained for or recommends, and one that ends early."""
    spread = set(recipe.training.forces)
    for case in model.cases:
        spread |= {case.forces, case.cautious_forces}
    spread.discard(0)
    if not model.orbits:
        spread.discard(model.steps)
    coca = partial(with_method, universe.config, "coca", model.steps)
    configs = [coca(forces) for forces in sorted(spread)]
    configs += [coca(forces, "last") for forces in sorted(set(recipe.training.last))]
    for config in configs:
        yield universe.run(config, model=model)
    if configs:
        config = configs[rng.permutation(len(configs))[0]]
        yield universe.run(config, [rng.choice(TIMES[:-1])], model)


def _odd_runs(universe: Universe, model: Model, rng: np.random.Generator) -> Iterator[Trial]:
    """Run random schedules, some of them with a damaged frame."""
    steps = model.steps
    coca = partial(with_method, universe.config, "coca")
    frame = universe.frame(resolve(coca(steps), model))
    network = as_float32(frame.network)
    for _ in range(_ODD_RUNS):
        forces = int(np.clip(np.exp(rng.uniform(0, np.log(steps))), 1, steps))
        kind = rng.random()
        times = [rng.choice(TIMES) if rng.random() < 0.3 else 1.0]
        if kind < 0.4:
            yield universe.run(coca(steps, forces), times, model)
        elif kind < 0.5:
            yield universe.run(coca(steps, forces, "last"), model=model)
        elif kind < 0.65:
            other_steps = int(rng.integers(3, 2 * steps))
            yield universe.run(coca(other_steps), times, model)
        else:
            # The frame is too weak, too strong, or meant for another part of the box.
            faults = -network, network, np.roll(network, network.shape[1] // 3, axis=1)
            damage = np.float32(np.exp(rng.uniform(np.log(0.05), np.log(3))))
            damaged = frame._replace(network=network + damage * faults[rng.integers(3)])
            yield universe.run(coca(steps, forces), times, model, damaged)


def _rows(universes: Universes, model: Model, number: int) -> list[tuple[object, ...]]:
    """Run one universe on this rank, and return its rows of `Observations`."""
    recipe = universes.recipe
    rng = np.random.default_rng([number, 3])
    fair = number % 2 == 0
    config = _draw_config(universes, number, fair, rng)
    reference_of = partial(converged, steps=recipe.calibration.reference_steps)
    universe = Universe(Communicator(), config, TIMES, reference_of)
    rows: list[tuple[object, ...]] = []
    for trial in (*_usual_runs(universe, recipe, model, rng), *_odd_runs(universe, model, rng)):
        if trial.indicators is not None:
            (spectra,) = trial.spectra()
            bias = max(spectra.ratio - 1, key=abs)
            rows.append((trial.indicators, Errors.of([spectra]), bias, number, fair))
    return rows


def observe(comm: Communicator, recipe: Recipe, model: Model) -> Observations:
    """Run the gauge's universes. The result is the same on any number of ranks. Collective."""
    run_universe = partial(_rows, Universes(recipe), model)
    count = recipe.calibration.gauge_universes
    rows = []
    for first in range(0, count, _UNIVERSES_PER_LOG):
        numbers = range(first, min(first + _UNIVERSES_PER_LOG, count))
        for universe_rows in map_over_ranks(comm, run_universe, numbers):
            rows += universe_rows
        if comm.is_root:
            log.info("error gauge: %d of %d universes", numbers.stop, count)
    columns = zip(*rows, strict=True)
    return Observations(*(np.array(column) for column in columns))
