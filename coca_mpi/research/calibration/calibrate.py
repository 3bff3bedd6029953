"""Corrects a model's tunings, finds how many forces each setting needs, then fits the gauge."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import POWER_TOLERANCE, Errors
from coca_mpi.analysis.power import Spectra
from coca_mpi.dynamics.schedule import Tuning
from coca_mpi.emulator.model import CORRECTIONS, CalibratedCase, Model, Setting
from coca_mpi.initial.linear_theory import spectrum_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.calibration.gauge_fit import fit_gauge
from coca_mpi.research.calibration.gauge_runs import TIMES, observe
from coca_mpi.research.calibration.measured_errors import measure_errors
from coca_mpi.research.training.recipe import VALIDATION_SEEDS, Recipe
from coca_mpi.research.validation.trials import Universe

log = logging.getLogger(__name__)

_MARGIN = 0.9  # of the tolerances, which the mean over a few seeds must keep within
_MOST_SEEDS = 0.9  # a share, since the worst seed only gets worse as seeds are added
_CANDIDATES = (4, 5, 6, 8)  # numbers of forces that may be recommended
_PROBE = 0.03
_OWN_SHARE = 3  # the recipe's own set-up gets this many times the seeds of the others


def _settings(recipe: Recipe, model: Model) -> list[Setting]:
    """The recipe's own set-up first, then the edges of the trained ranges."""
    cell = recipe.box.cell
    omega_m = recipe.cosmology.omega_m
    sigma_8 = spectrum_of(recipe).sigma_8
    cells = [*model.domain.cell, *(float(np.sqrt(cell * edge)) for edge in model.domain.cell)]
    settings = [(cell, omega_m, sigma_8), *((value, omega_m, sigma_8) for value in cells)]
    settings += [(cell, value, sigma_8) for value in model.domain.omega_m]
    settings.append((cell, omega_m, model.domain.sigma_8[1]))
    rounded = [Setting(round(a, 4), round(b, 4), round(c, 4)) for a, b, c in settings]
    return list(dict.fromkeys(rounded))


class _Bench:
    """Universes for every setting, dealt among the ranks."""

    def __init__(self, comm: Communicator, recipe: Recipe, settings: list[Setting]) -> None:
        self.comm = comm
        self.settings = settings
        options = recipe.calibration
        side = recipe.calibration.particles
        indices = [0] * (_OWN_SHARE - 1) + list(range(len(self.settings)))
        self.universes = []
        for number, index in list(enumerate(indices * options.seeds))[comm.rank :: comm.size]:
            config = recipe.at(side, settings[index], VALIDATION_SEEDS + 1000 + number)
            self.universes.append(
                (index, Universe(Communicator(), config, TIMES, options.reference_steps))
            )

    def spectra(
        self, index: int, model: Model, forces: int, field: str = "delta", **options: Any
    ) -> list[list[Spectra]]:
        """For one setting: at each time, one for each seed. Collective."""
        own = (universe for i, universe in self.universes if i == index)
        mine = [universe.coca(model, forces, **options).spectra(field) for universe in own]
        seeds = [seed for share in self.comm.allgather(mine) for seed in share]
        return [list(at_time) for at_time in zip(*seeds, strict=True)]


def _misfit(seeds: list[Spectra], decorrelation_weight: float = 1.0) -> np.ndarray:
    """The mean bias in power and the mean decorrelation, at each k."""
    ratio, r_squared = np.mean([(seed.ratio, seed.r_squared) for seed in seeds], axis=0)
    return np.concatenate([ratio - 1, decorrelation_weight * (1 - r_squared)])


def _step(start: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step for residuals with these slopes, (residuals, parameters).

    It is damped and bounded, since a few seeds hardly constrain some combinations.
    """
    normal = slopes.T @ slopes
    damping = (1e-2 * np.trace(normal) / len(normal) + 1e-9) * np.eye(len(normal))
    return np.clip(-np.linalg.solve(normal + damping, slopes.T @ start), -0.12, 0.12)


def _improve(residuals: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """One such step from zero, if it lowers the sum of squares."""
    start = residuals(np.zeros(count))
    slopes = np.stack([(residuals(_PROBE * unit) - start) / _PROBE for unit in np.eye(count)], 1)
    change = _step(start, slopes)
    for trial in (change, change / 3):
        if np.sum(residuals(trial) ** 2) < np.sum(start**2):
            return trial
    return np.zeros(count)


def _with_tuning(model: Model, forces: int, tuning: Tuning) -> Model:
    return replace(model, tunings={**model.tunings, forces: tuning})


def _correction(bench: _Bench, index: int, model: Model, forces: int) -> np.ndarray:
    """The weights, mostly from today's power; then each earlier output, on its own."""

    def misfits(weights: np.ndarray, interim: float, times: tuple[float, ...]) -> list[np.ndarray]:
        change = np.append(weights, np.full(CORRECTIONS - 2, interim))
        trial = _with_tuning(model, forces, model.corrected(forces, change))
        return [_misfit(seeds) for seeds in bench.spectra(index, trial, forces, times=times)]

    def both_times(weights: np.ndarray) -> np.ndarray:
        early, today = misfits(weights, 0, (0.5, 1.0))
        return np.concatenate([0.3 * early, today])

    weights = _improve(both_times, 2)
    pairs = zip(misfits(weights, 0, TIMES[:-1]), misfits(weights, _PROBE, TIMES[:-1]), strict=True)
    interim = [_step(start, ((probed - start) / _PROBE)[:, None])[0] for start, probed in pairs]
    return np.concatenate([weights, np.zeros(CORRECTIONS - 2 - len(interim)), interim])


def _with_velocities(bench: _Bench, model: Model, forces: int, change: np.ndarray) -> Model:
    """With the closing refitted to the velocity divergence in the recipe's own setting."""
    tuning = model.tunings[forces]
    own = model.corrected(forces, change)

    def residuals(closing: np.ndarray) -> np.ndarray:
        trial = _with_tuning(model, forces, replace(own, closing=own.closing + closing))
        return _misfit(bench.spectra(0, trial, forces, field="theta")[0], 0.15)

    closing = tuning.closing + _improve(residuals, len(tuning.closing))
    return _with_tuning(model, forces, replace(tuning, closing=closing))


def _with_cases(comm: Communicator, recipe: Recipe, model: Model) -> Model:
    """With corrected force weights, and recommended numbers of forces. Collective."""
    bench = _Bench(comm, recipe, _settings(recipe, model))
    cases = []
    for index, setting in enumerate(bench.settings):
        corrections = {}
        accurate = []
        safe = []
        for forces in [n for n in _CANDIDATES if n in model.tunings] or [model.steps // 2]:
            trial = model
            if forces in model.tunings:
                change = _correction(bench, index, model, forces)
                corrections[forces] = change.tolist()
                if index == 0 and recipe.calibration.velocities:
                    model = _with_velocities(bench, model, forces, change)
                trial = _with_tuning(model, forces, model.corrected(forces, change))
            early, today = bench.spectra(index, trial, forces, times=(0.5, 1.0))
            mean = Errors.of(today)
            singles = [Errors.of([seed]).power for seed in today]
            steady = bool(np.quantile(singles, _MOST_SEEDS) <= POWER_TOLERANCE)
            if mean.excess <= _MARGIN:
                accurate.append(forces)
                safe += [forces] * (steady and Errors.of(early).excess <= _MARGIN)
            if comm.is_root:
                log.info(
                    "cell %.3g, omega_m %.3g, sigma_8 %.3g, %d forces: power %.2f%% (worst seed "
                    "%.1f%%), 1 - r^2 %.4f; at z = 1, %.2f%% and %.4f",
                    *setting,
                    forces,
                    100 * mean.power,
                    100 * max(singles),
                    mean.decorrelation,
                    100 * Errors.of(early).power,
                    Errors.of(early).decorrelation,
                )
        # Failing all else: the most that were tried if they came close, or every force.
        fallback = forces if mean.excess <= 1.5 else model.steps
        needed = min(accurate, default=fallback)
        cases.append(
            CalibratedCase(setting, needed, min(safe, default=max(needed, forces)), corrections)
        )
    return replace(model, cases=tuple(cases))


def _with_chord(comm: Communicator, recipe: Recipe, model: Model) -> Model:
    """With the power in outputs near a force levelled; see `OrbitNetwork`. Collective."""
    (case,) = model.cases
    bench = _Bench(comm, recipe, [case.setting])

    def trial(change: np.ndarray) -> Model:
        return replace(model, orbits={**model.orbits, "chord": np.array(3 * change, np.float32)})

    def residuals(change: np.ndarray) -> np.ndarray:
        runs = bench.spectra(0, trial(change), case.cautious_forces, times=TIMES[1:-1])
        return np.concatenate([_misfit(seeds, 0) for seeds in runs])

    fitted = trial(_improve(residuals, 1))
    if comm.is_root:
        log.info("outputs near a force move by %.3f of their pull", fitted.orbits["chord"][0])
    return fitted


def calibrate(comm: Communicator, recipe: Recipe, model: Model) -> Model:
    """The model with its cases, and its gauge or errors, if the recipe asks. Collective."""
    if model.smooth_tuning:  # it needs no corrections
        counts = recipe.training.forces
        own = CalibratedCase(_settings(recipe, model)[0], counts[0], max(counts), {})
        model = replace(model, cases=(own,))
    if not recipe.calibration.seeds or recipe.network.target != "momentum":
        return model
    if recipe.training.centred:
        return replace(model, errors=measure_errors(comm, recipe, model))
    model = (_with_chord if model.orbits else _with_cases)(comm, recipe, model)
    runs = observe(comm, recipe, model)
    return replace(model, gauge=comm.on_root(lambda: fit_gauge(runs)))
