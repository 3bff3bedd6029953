"""The validation runs that the error gauge learns from: usual ones, and deliberately bad ones."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.config.schema import Config, with_method
from coca_mpi.emulator.model import Model, Setting
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.peaks import highest_peak
from coca_mpi.research.training.recipe import VALIDATION_SEEDS, Recipe
from coca_mpi.research.training.universes import Universes
from coca_mpi.research.validation.trials import Trial, Universe
from coca_mpi.simulation.resolve import resolve

log = logging.getLogger(__name__)

TIMES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # at which validation runs have a reference
_FIRST_SEED = VALIDATION_SEEDS + 10**6
_CANDIDATES = 8  # seeds, of which every other universe takes the one with the highest peak
_SIDES = (0.5, 0.75, 0.75, 1.0, 1.0)  # as shares of calibration.particles
_ODD_RUNS = 3  # for each universe


class Observations(NamedTuple):
    """One row for each run. `errors` is (runs, 2), as in `Errors`, and `bias` the largest error
    in P(k) with its sign. A run is `fair` if its seed was not picked for its peak."""

    readings: np.ndarray
    errors: np.ndarray
    bias: np.ndarray
    universe: np.ndarray
    fair: np.ndarray


def _universe(universes: Universes, number: int, fair: bool, rng: np.random.Generator) -> Config:
    """Large errors come from rare clusters, so a seed that need not be `fair` has a large one."""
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
    """The schedules that the model was trained for or recommends; one also to an earlier time."""
    recommended = (n for case in model.cases for n in (case.forces, case.cautious_forces))
    spread = {*recipe.training.forces, *recommended} - {0, 0 if model.orbits else model.steps}
    schedules = [(n, "spread") for n in sorted(spread)]
    schedules += [(n, "last") for n in sorted(set(recipe.training.last))]
    for forces, placement in schedules:
        yield universe.coca(model, forces, placement=placement)
    for index in rng.permutation(len(schedules))[:1]:
        forces, placement = schedules[index]
        yield universe.coca(model, forces, placement=placement, times=(rng.choice(TIMES[:-1]),))


def _odd_runs(universe: Universe, model: Model, rng: np.random.Generator) -> Iterator[Trial]:
    fields = universe.frame(resolve(with_method(universe.config, "coca", model.steps), model))
    steps = model.steps
    frame = as_float32(fields.network)
    for _ in range(_ODD_RUNS):
        forces = int(np.clip(np.exp(rng.uniform(0, np.log(steps))), 1, steps))
        kind = rng.random()
        times = (rng.choice(TIMES) if rng.random() < 0.3 else 1.0,)
        if kind < 0.4:
            yield universe.coca(model, forces, times=times)
        elif kind < 0.5:
            yield universe.coca(model, forces, placement="last")
        elif kind < 0.65:
            count = int(rng.integers(3, 2 * steps))
            yield universe.coca(model, count, steps=count, times=times)
        else:
            # Too weak, too strong, or meant for another part of the box.
            damage = np.float32(np.exp(rng.uniform(np.log(0.05), np.log(3))))
            wrong = (-frame, frame, np.roll(frame, frame.shape[1] // 3, axis=1))[rng.integers(3)]
            damaged = fields._replace(network=frame + damage * wrong)
            yield universe.coca(model, forces, frame=damaged, times=times)


def _rows(universes: Universes, model: Model, number: int) -> Iterator[tuple[object, ...]]:
    recipe = universes.recipe
    rng = np.random.default_rng([number, 3])
    fair = number % 2 == 0
    config = _universe(universes, number, fair, rng)
    universe = Universe(Communicator(), config, TIMES, recipe.calibration.reference_steps)
    for run in (*_usual_runs(universe, recipe, model, rng), *_odd_runs(universe, model, rng)):
        if run.indicators is not None:
            bias = max((spectra := run.spectra())[0].ratio - 1, key=abs)
            yield run.indicators, Errors.of(spectra), bias, number, fair


def observe(comm: Communicator, recipe: Recipe, model: Model) -> Observations:
    """The same on any number of ranks. Collective."""
    universes = Universes(recipe)
    count = recipe.calibration.gauge_universes
    rows = []
    for first in range(0, count, 100):
        numbers = range(first, min(first + 100, count))
        with comm.sharing_errors():
            mine = {n: list(_rows(universes, model, n)) for n in numbers[comm.rank :: comm.size]}
        everyone = {n: found for share in comm.allgather(mine) for n, found in share.items()}
        rows += [row for n in numbers for row in everyone[n]]
        if comm.is_root:
            log.info("error gauge: %d of %d universes", numbers.stop, count)
    return Observations(*map(np.array, zip(*rows, strict=True)))
