"""Refusals and warnings for galaxies, surveys and lensing."""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.galaxies import mean_occupation, shift_for
from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.survey import box_repeats, survey_footprint
from coca_mpi.errors import InputError
from coca_mpi.output.haloes import catalogue_header

_EDGES = np.geomspace(1e8, 1e16, 161)  # M☉/h
_MISSING = 0.05  # of the galaxies, that may be in haloes too light for the run
_MOST_PER_PARTICLE = 0.5
_MOST_REPEATS = 10.0  # of the box in a survey, or along a lensing map's side, without a warning
_REPEAT_POINTS = 1 << 15  # enough to count repeats to 1%


class Census(NamedTuple):
    """By a fit to the abundance of haloes, at one output: its galaxies, the share that it lacks,
    and the mass in M☉/h that it would have to resolve."""

    galaxies: float
    missing: float
    needed: float


def _lightest(setup: Setup) -> float:
    mass = catalogue_header(setup.config, setup.background, 1.0).particle_mass
    return (mass or 0.0) * setup.config.haloes.min_particles


def census(setup: Setup) -> list[Census]:
    """Of each output that has galaxies. A cone's is that of its middle."""
    config = setup.config
    cone = setup.cone
    found = []
    outputs = [(a, config.box.size**3) for a in setup.snapshot_times if config.haloes.find]
    if cone and config.lightcone.haloes:
        outputs.append(((cone.a_far + cone.a_near) / 2, cone.volume))
    if not (config.galaxies and outputs):
        return []
    masses = np.sqrt(_EDGES[:-1] * _EDGES[1:])
    times = np.reshape([a for a, _ in outputs], (-1, 1, 1))
    abundances = fitted_abundance(setup.spectrum, setup.background, times, _EDGES)
    for (_, volume), haloes in zip(outputs, abundances * np.diff(np.log(_EDGES)), strict=True):
        shift = shift_for(config.galaxies, masses, haloes)
        below = np.append(
            0, np.cumsum(mean_occupation(config.galaxies, masses, shift).sum(0) * haloes)
        )
        lacking = np.interp(_lightest(setup), _EDGES, below)
        total = below[-1] + 1e-300
        needed = np.interp(_MISSING * total, below, _EDGES)
        found.append(Census(volume * (total - lacking), lacking / total, needed))
        if (total - lacking) * config.box.cell**3 > _MOST_PER_PARTICLE:
            raise InputError(
                f"[galaxies] would give about {total - lacking:.2g} galaxies in 1 (Mpc/h)^3, "
                "past the limit of one for two particles. Its masses are log10 of Msun/h"
            )
    return found


def _repeat_warnings(setup: Setup) -> list[str]:
    """Warns where a survey or a lensing map holds many copies of the box."""
    config = setup.config
    cone = setup.cone
    warnings = []
    if cone is None:
        return []
    if config.survey and config.galaxies:
        footprint = survey_footprint(config, cone)
        repeats = box_repeats(cone, footprint, setup.sky.n_of_z, _REPEAT_POINTS)
        if repeats > _MOST_REPEATS:
            warnings.append(
                f"the box repeats about {repeats:.0f} times in the survey, so the survey's errors "
                "are not those of its volume. Raise box.size"
            )
    if setup.lenses:
        farthest = max(lens.source.redshifts @ lens.source.shares for lens in setup.lenses)
        # Matter half-way to a source lenses it most.
        distance = min(cone.radius(1 / (1 + farthest)) / 2, cone.radius(cone.a_far))
        across = math.sqrt(4 * math.pi * cone.sky_share) * distance / cone.size
        if across > _MOST_REPEATS:
            warnings.append(
                f"the box repeats about {across:.0f} times across the lensing map, where it spans "
                f"{math.degrees(cone.size / distance):.2g} degrees. Larger angles lack power, and "
                "the map's errors are not those of its area. Raise box.size"
            )
    return warnings


def check_observables(setup: Setup) -> list[str]:
    """Refuse what cannot be served, and return warnings."""
    config = setup.config
    warnings = [text for lens in setup.lenses for text in lens.warnings()]
    worst = max(census(setup), key=lambda each: each.missing, default=None)
    if worst and worst.missing > _MISSING:
        cell = config.box.cell * (worst.needed / _lightest(setup)) ** (1 / 3)
        digit = 10.0 ** (math.floor(math.log10(cell)) - 1)
        warnings.append(
            f"about {worst.missing:.0%} of the model's galaxies are in haloes under the run's "
            f"lightest, of {_lightest(setup):.2g} Msun/h. Cells (box.size / box.particles) of "
            f"{cell // digit * digit:.2g} Mpc/h would resolve them"
        )
    table = setup.sky.n_of_z
    cone = config.lightcone
    if table and not cone.z_min <= table.span[0] <= table.span[1] <= (cone.z_max or 0):
        warnings.append(
            f"survey.n_of_z is from z = {table.span[0]:g} to {table.span[1]:g}, and the run has no "
            f"galaxies outside its cone, from {cone.z_min:g} to {cone.z_max:g}: widen that"
        )
    if setup.cone and cone.shuffle and any(cone.observer):
        warnings.append(
            "with lightcone.shuffle, the observer's place in the box is random: "
            "lightcone.observer only shifts the cone's coordinates"
        )
    return warnings + _repeat_warnings(setup)
