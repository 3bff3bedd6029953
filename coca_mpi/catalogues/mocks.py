"""Fills haloes with galaxies, and selects a survey from a cone's galaxies, as a config asks.

These functions neither write nor log. A run and the command `galaxies` both call them.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from coca_mpi.catalogues.galaxies import Galaxies, measured_shift, populate
from coca_mpi.catalogues.haloes import Haloes, first_row
from coca_mpi.catalogues.mean_density import BoxAbundance, MeanDensity, fitted_density
from coca_mpi.catalogues.survey import Selection, survey_footprint
from coca_mpi.config.schema import Config, GalaxyOptions
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.gadget import wrapped
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.parallel.communicator import Communicator


class Mock(NamedTuple):
    """This rank's galaxies, and the dex by which the model's masses were raised for them."""

    galaxies: Galaxies
    shift: float


def _seed(config: Config) -> int:
    return config.initial.seed if config.galaxies.seed is None else config.galaxies.seed


def model_as_run(config: Config, shift: float) -> GalaxyOptions:
    """Return the model with its three masses raised by `shift` dex, and the seed that it took."""
    options = config.galaxies
    return replace(
        options,
        log_m_min=options.log_m_min + shift,
        log_m0=options.log_m0 + shift,
        log_m1=options.log_m1 + shift,
        seed=_seed(config),
    )


def populate_box(
    comm: Communicator, config: Config, background: Background, haloes: Haloes, a: float
) -> Mock:
    """Fill this rank's haloes of a periodic box at the scale factor `a`. Collective."""
    size = config.box.size
    shift = measured_shift(comm, haloes, config.galaxies, size**3)
    galaxies = populate(haloes, a, background, config.galaxies, _seed(config), size, shift)
    positions = wrapped(galaxies.positions, size)
    return Mock(replace(galaxies, positions=positions, halo_rows=None, keys=None), shift)


def populate_cone(
    comm: Communicator, config: Config, cone: Cone, haloes: Haloes, abundance: BoxAbundance | None
) -> Mock:
    """Fill this rank's haloes of a cone, each at its own time. Collective.

    galaxies.number_density is met in the mean by the box's `abundance`, or else in the cone itself.
    """
    options = config.galaxies
    if abundance:
        shift = abundance.shift_on(cone, options)
    else:
        shift = measured_shift(comm, haloes, options, cone.volume)
    assert haloes.z_cosmo is not None
    a = 1 / (1 + haloes.z_cosmo)
    start = first_row(comm, haloes)
    galaxies = populate(haloes, a, cone.background, options, _seed(config), cone.size, shift, start)
    return Mock(galaxies.on_the_sky(cone.background, cone.observer), shift)


def select_survey(
    config: Config,
    cone: Cone,
    mock: Mock,
    n_of_z: RedshiftTable | None,
    abundance: BoxAbundance | None,
) -> Selection:
    """Return the survey's selection from a mock that holds all of a cone's galaxies.

    Their mean density follows from the box's `abundance`, or else is fitted to them.
    """
    mean_density: MeanDensity
    if abundance:
        mean_density = partial(abundance.galaxy_density, config.galaxies, mock.shift)
    else:
        mean_density = fitted_density(cone, mock.galaxies.positions)
    footprint = survey_footprint(config, cone)
    return Selection(cone, footprint, n_of_z, mock.galaxies, _seed(config), mean_density)
