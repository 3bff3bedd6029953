"""Refusals and warnings for galaxies, surveys and lensing."""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.galaxies import mean_occupation, shift_for
from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.survey import box_repeats, survey_footprint
from coca_mpi.checks.physics import rounded_down
from coca_mpi.errors import InputError
from coca_mpi.output.haloes import catalogue_header

_EDGES = np.geomspace(1e8, 1e16, 161)  # of bins of halo mass, in M☉/h
_MOST_MISSING = 0.05  # of the galaxies, that may be in haloes too light for the run
_MOST_PER_PARTICLE = 0.5  # galaxies
_MOST_REPEATS = 10.0  # of the box in a survey, or along a lensing map's side, without a warning
_REPEAT_POINTS = 1 << 15  # enough to count repeats to 1%


class GalaxyCensus(NamedTuple):
    """The galaxies that are expected at one output, by a fit to the abundance of haloes."""

    galaxies: float
    missing: float  # the share of the model's galaxies whose haloes are too light for the run
    needed_mass: float  # M☉/h; a run that resolves such haloes lacks only `_MOST_MISSING`


def _lightest_halo(setup: Setup) -> float:
    """Return the mass of the lightest halo that the run keeps, in M☉/h."""
    mass = catalogue_header(setup.config, setup.background, 1.0).particle_mass
    return (mass or 0.0) * setup.config.haloes.min_particles


def galaxy_censuses(setup: Setup) -> list[GalaxyCensus]:
    """Return a census of each output that has galaxies, and refuse a model that has too many.

    The cone's census comes last, and is taken at the middle of its range of scale factors.
    """
    config = setup.config
    cone = setup.cone
    outputs = [(a, config.box.size**3) for a in setup.snapshot_times if config.haloes.find]
    if cone and config.lightcone.haloes:
        outputs.append(((cone.a_far + cone.a_near) / 2, cone.volume))
    if not (config.galaxies and outputs):
        return []
    times, volumes = np.transpose(outputs)
    masses = np.sqrt(_EDGES[:-1] * _EDGES[1:])
    abundances = fitted_abundance(setup.spectrum, setup.background, times[:, None, None], _EDGES)
    censuses = []
    # Haloes and galaxies are counted in a volume of 1 (Mpc/h)³.
    for volume, haloes in zip(volumes, abundances * np.diff(np.log(_EDGES)), strict=True):
        shift = shift_for(config.galaxies, masses, haloes)
        galaxies = mean_occupation(config.galaxies, masses, shift).sum(0) * haloes
        below_edge = np.append(0, np.cumsum(galaxies))
        total = below_edge[-1] + 1e-300
        unresolved = np.interp(_lightest_halo(setup), _EDGES, below_edge)
        resolved = total - unresolved
        if resolved * config.box.cell**3 > _MOST_PER_PARTICLE:
            raise InputError(
                f"[galaxies] would give about {resolved:.2g} galaxies in 1 (Mpc/h)^3, "
                "past the limit of one for two particles. Its masses are log10 of Msun/h"
            )
        needed_mass = np.interp(_MOST_MISSING * total, below_edge, _EDGES)
        censuses.append(GalaxyCensus(volume * resolved, unresolved / total, needed_mass))
    return censuses


def _repeat_warnings(setup: Setup) -> list[str]:
    """Return warnings if a survey or a lensing map holds many copies of the box."""
    config = setup.config
    cone = setup.cone
    if cone is None:
        return []
    warnings = []
    if config.survey and config.galaxies:
        footprint = survey_footprint(config, cone)
        repeats = box_repeats(cone, footprint, setup.sky.n_of_z, _REPEAT_POINTS)
        if repeats > _MOST_REPEATS:
            warnings.append(
                f"the box repeats about {repeats:.0f} times in the survey, so the survey's errors "
                "are not those of its volume. Raise box.size"
            )
    if setup.lenses:
        farthest = max(lens.source.mean_redshift for lens in setup.lenses)
        # Matter half-way to a source lenses it most.
        distance = min(cone.radius(1 / (1 + farthest)) / 2, cone.far)
        across = math.sqrt(4 * math.pi * cone.sky_share) * distance / cone.size
        if across > _MOST_REPEATS:
            warnings.append(
                f"the box repeats about {across:.0f} times across the lensing map, where it spans "
                f"{math.degrees(cone.size / distance):.2g} degrees. Larger angles lack power, and "
                "the map's errors are not those of its area. Raise box.size"
            )
    return warnings


def check_observables(setup: Setup) -> list[str]:
    """Refuse galaxies, a survey or lensing maps that cannot be made, and return warnings."""
    config = setup.config
    warnings = [text for lens in setup.lenses for text in lens.warnings()]
    worst = max(galaxy_censuses(setup), key=lambda census: census.missing, default=None)
    if worst and worst.missing > _MOST_MISSING:
        lightest = _lightest_halo(setup)
        cell = config.box.cell * (worst.needed_mass / lightest) ** (1 / 3)
        warnings.append(
            f"about {worst.missing:.0%} of the model's galaxies are in haloes under the run's "
            f"lightest, of {lightest:.2g} Msun/h. Cells (box.size / box.particles) of "
            f"{rounded_down(cell, 2)} Mpc/h would resolve them"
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
