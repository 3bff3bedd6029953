"""Refusals and warnings for galaxies, surveys and lensing."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.occupation import Tracer, tracers_of
from coca_mpi.catalogues.survey import REPEAT_POINTS, box_repeats, survey_footprint
from coca_mpi.checks.physics import rounded_down
from coca_mpi.config.tracers import section_of
from coca_mpi.errors import InputError
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.haloes import catalogue_header

_EDGES = np.geomspace(1e8, 1e16, 161)  # of bins of halo mass, in M☉/h
_MASSES = np.sqrt(_EDGES[:-1] * _EDGES[1:])
_MOST_CROWDED = 0.01  # of a tracer's centrals, that other tracers may take without a warning
_MOST_MISSING = 0.05  # of the galaxies, that may be in haloes too light for the run
_MOST_PER_PARTICLE = 0.5  # galaxies
_MOST_REPEATS = 10.0  # of the box in a survey, or along a lensing map's side, without a warning
_FEW_POINTS = 1 << 15  # enough to count repeats to 1%


class GalaxyCensus(NamedTuple):
    """A tracer's expected galaxies at one output, by a fit to the abundance of haloes."""

    tracer: Tracer
    on_cone: bool
    galaxies: float
    missing: float  # the share of the model's galaxies whose haloes are too light for the run
    needed_mass: float  # M☉/h; a run that resolves such haloes lacks only `_MOST_MISSING`
    crowded: float  # the share of its centrals for which the other tracers leave no halo


def _lightest_halo(setup: Setup) -> float:
    """Return the mass of the lightest halo that the run keeps, in M☉/h."""
    mass = catalogue_header(setup.config, setup.background, 1.0).particle_mass
    return (mass or 0.0) * setup.config.haloes.min_particles


def _census(
    setup: Setup, tracer: Tracer, haloes: np.ndarray, volume: float, on_cone: bool
) -> GalaxyCensus:
    """Count a tracer in a `volume` in (Mpc/h)³, whose `haloes` in each bin are in (h/Mpc)³."""
    occupation = tracer.occupation(_MASSES)
    below_edge = np.append(0, np.cumsum(occupation.sum(0) * haloes))
    total = below_edge[-1] + 1e-300
    lightest = _lightest_halo(setup)
    unresolved = np.interp(lightest, _EDGES, below_edge)
    resolved = total - unresolved
    if resolved * setup.config.box.cell**3 > _MOST_PER_PARTICLE:
        raise InputError(
            f"[{section_of(tracer.name)}] would give about {resolved:.2g} galaxies in 1 (Mpc/h)^3, "
            "past the limit of one for two particles. Its masses are log10 of Msun/h"
        )
    needed_mass = np.interp(_MOST_MISSING * total, below_edge, _EDGES)
    found = np.where(lightest < _MASSES, haloes, 0)
    centrals = tracer.occupation_alone(_MASSES)[0]
    crowded = (centrals - occupation[0]) @ found / (centrals @ found + 1e-300)
    missing = unresolved / total
    return GalaxyCensus(tracer, on_cone, volume * resolved, missing, needed_mass, crowded)


def _density(haloes: np.ndarray, tracer: Tracer) -> float:
    return tracer.occupation(_MASSES).sum(0) @ haloes


def galaxy_censuses(setup: Setup) -> list[GalaxyCensus]:
    """Return a census of each tracer at each output, and refuse a model that has too many galaxies.

    The cone's are taken at the middle of its range of scale factors.
    """
    config = setup.config
    cone = setup.cone
    outputs = [(a, config.box.size**3, False) for a in setup.snapshot_times if config.haloes.find]
    if cone and config.lightcone.haloes:
        outputs.append(((cone.a_far + cone.a_near) / 2, cone.volume, True))
    if not (config.all_tracers and outputs):
        return []
    times = np.array([a for a, _, _ in outputs])
    abundances = fitted_abundance(setup.spectrum, setup.background, times[:, None, None], _EDGES)
    densities = abundances * np.diff(np.log(_EDGES))
    censuses = []
    for (_, volume, on_cone), haloes in zip(outputs, densities, strict=True):
        for tracer in tracers_of(config, partial(_density, haloes)).values():
            censuses.append(_census(setup, tracer, haloes, volume, on_cone))
    return censuses


def _tracer_warnings(setup: Setup, censuses: list[GalaxyCensus]) -> list[str]:
    """Warn if one tracer's haloes are too light for the run, or are taken by other tracers."""
    warnings = []
    worst = max(censuses, key=lambda census: census.missing)
    if worst.missing > _MOST_MISSING:
        lightest = _lightest_halo(setup)
        cell = setup.config.box.cell * (worst.needed_mass / lightest) ** (1 / 3)
        warnings.append(
            f"about {worst.missing:.0%} of the model's {worst.tracer.label} are in haloes under "
            f"the run's lightest, of {lightest:.2g} Msun/h. Cells (box.size / box.particles) of "
            f"{rounded_down(cell, 2)} Mpc/h would resolve them"
        )
    worst = max(censuses, key=lambda census: census.crowded)
    if worst.crowded > _MOST_CROWDED:
        others = " and ".join(other.name for other in worst.tracer.before)
        warnings.append(
            f"{worst.tracer.name} loses about {worst.crowded:.0%} of its model's centrals to "
            f"{others}, in haloes where their chances add up to more than 1. A lower completeness "
            "for each would leave room"
        )
    return warnings


def _n_of_z_tables(setup: Setup) -> dict[str, RedshiftTable | None]:
    """Return each n(z) that a tracer takes, by its key."""
    config = setup.config
    return {config.n_of_z_key(name): setup.sky.n_of_z_of(name) for name in config.all_tracers}


def _n_of_z_warnings(setup: Setup) -> list[str]:
    """Warn of each n(z) that reaches outside the cone."""
    cone = setup.config.lightcone
    tables = _n_of_z_tables(setup)
    return [
        f"{key} is from z = {table.span[0]:g} to {table.span[1]:g}, and the run has no "
        f"galaxies outside its cone, from {cone.z_min:g} to {cone.z_max:g}: widen that"
        for key, table in tables.items()
        if table and not cone.z_min <= table.span[0] <= table.span[1] <= (cone.z_max or 0)
    ]


def most_box_repeats(setup: Setup, count: int = REPEAT_POINTS) -> float:
    """Return the largest `box_repeats` among the tracers' surveys, from `count` random points."""
    assert setup.cone is not None
    footprint = survey_footprint(setup.config, setup.cone)
    tables = _n_of_z_tables(setup)
    return max(box_repeats(setup.cone, footprint, table, count) for table in tables.values())


def _repeat_warnings(setup: Setup) -> list[str]:
    """Return warnings if a survey or a lensing map holds many copies of the box."""
    config = setup.config
    cone = setup.cone
    if cone is None:
        return []
    warnings = []
    if config.survey and config.all_tracers:
        repeats = most_box_repeats(setup, _FEW_POINTS)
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
    censuses = galaxy_censuses(setup)
    for name in config.all_tracers:
        if own := [census for census in censuses if census.tracer.name == name]:
            warnings += _tracer_warnings(setup, own)
    warnings += _n_of_z_warnings(setup)
    cone = config.lightcone
    if setup.cone and setup.cone.seed is not None and any(cone.observer):
        cause = "lightcone.shuffle" if cone.shuffle else "lightcone.seed"
        warnings.append(
            f"with {cause}, the observer's place in the box is random: "
            "lightcone.observer only shifts the cone's coordinates"
        )
    return warnings + _repeat_warnings(setup)
