"""Estimates the disk space that a run needs, and refuses a run that would not fit."""

import shutil
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.survey import GALAXY, RANDOM
from coca_mpi.checks.observables import galaxy_censuses
from coca_mpi.checks.remedies import changes_to_save_disk, remedies
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import format_bytes
from coca_mpi.output.folder import work_folder
from coca_mpi.output.lensing import LENSING_FILE_BYTES
from coca_mpi.output.lightcone import CROSSING_BYTES
from coca_mpi.output.shells import SHELL_BYTES
from coca_mpi.output.snapshots import power_mesh

# Sizes in bytes.
_PARTICLE = 32  # in a snapshot
_HALO = 188
_CORE = 48  # more for each halo, if cores are found
_SPHERE = 24  # more for each halo and overdensity
_MEMBERS = 850  # more for each halo, if its particles are listed
_ON_THE_SKY = 32  # more for each halo on a light-cone
_BOX_GALAXY = 53
_CONE_GALAXY = 105
_HEADER = 12_000  # of an HDF5 file or a FITS table, with the config
_MAP_HEADER = 10_000  # with the padding of FITS
_TABLE = 3000  # a short text table, or the run's report
_TABLE_ROW = 70
_PICTURE = 600_000  # from 128 particles a side; fewer give a smoother one, which packs better


def _halo_count(setup: Setup) -> float:
    """Estimate the number of haloes in all outputs together, by the fit to N-body runs.

    Mesh forces alone make about a third as many.
    """
    config = setup.config
    box = config.box
    least = config.haloes.min_particles
    outputs = [(a, box.size**3) for a in config.output_times if config.haloes.find]
    if setup.cone and config.lightcone.haloes:
        outputs += [(a, setup.cone.volume_between(a, b)) for a, b in pairwise(setup.cone_nodes)]
    if not outputs or least > box.particles**3:
        return 0.0
    particle_mass = 1e10 * CRITICAL_DENSITY * setup.background.omega_cb * box.cell**3
    edges = particle_mass * np.geomspace(least - 0.5, min(1000 * least, box.particles**3), 8)
    times, volumes = np.transpose(outputs)
    abundance = fitted_abundance(setup.spectrum, setup.background, times[:, None, None], edges)
    by_chance = 1 + 3 / least  # the fit knows nothing of loose groups of a few particles
    return by_chance * float(volumes @ abundance @ np.diff(np.log(edges)))


def _catalogue_sizes(setup: Setup) -> dict[str, float]:
    """Estimate the bytes of haloes, of galaxies, and of a survey that takes the whole cone."""
    config = setup.config
    options = config.haloes
    halo_files = len(config.output.redshifts) if options.find else 0
    halo_bytes = _HALO + _SPHERE * len(options.overdensities)
    galaxy_bytes = _BOX_GALAXY
    if options.members:
        halo_bytes += _MEMBERS
    if options.members or options.overdensities or config.lightcone.haloes:
        halo_bytes += _CORE
    if setup.cone and config.lightcone.haloes:
        halo_files += 1
        halo_bytes += _ON_THE_SKY
        galaxy_bytes = _CONE_GALAXY
    censuses = galaxy_censuses(setup)
    galaxies = [census.galaxies for census in censuses]
    surveyed = [census.galaxies for census in censuses if census.on_cone and config.survey]
    surveyed_bytes = GALAXY.itemsize + RANDOM.itemsize * (config.survey.randoms or 0)
    return {
        "haloes": halo_bytes * _halo_count(setup) + halo_files * _HEADER,
        "galaxies": galaxy_bytes * sum(galaxies) + len(galaxies) * _HEADER,
        "survey": surveyed_bytes * sum(surveyed) + 2 * len(surveyed) * _HEADER,
    }


def _table_bytes(config: Config) -> float:
    """Estimate the bytes of one output time's spectra and mass function."""
    spectrum = _TABLE + _TABLE_ROW * power_mesh(config) / 2
    size = 2 * spectrum if config.output.redshift_space else spectrum
    if config.haloes.find:
        size += spectrum + _TABLE
        size += spectrum * len(config.all_tracers)
    return size


def file_sizes(setup: Setup) -> dict[str, float]:
    """Estimate the bytes of each kind of file that the run writes, for all times together."""
    config = setup.config
    output = config.output
    side = config.box.particles
    times = len(output.redshifts)
    pixels = setup.shells.pixels if setup.shells else 0
    sources = len(setup.sky.sources)
    headers = _HEADER * (1 if output.files == "auto" else output.files)
    snapshot = _PARTICLE * side**3
    crossings = CROSSING_BYTES * config.lightcone.share * setup.cone_particles
    lensing = LENSING_FILE_BYTES * pixels + 2 * _MAP_HEADER + _TABLE_ROW * (pixels / 3) ** 0.5
    # Three float64 for each pair of sources and each ℓ.
    cross_spectra = _HEADER + 24 * sources**2 * (pixels / 3) ** 0.5 if sources > 1 else 0
    pictures = 1 if pixels else 0
    if output.pictures:
        pictures += 2 * times + sources + (len(config.all_tracers) if config.survey else 0)
    sizes = {
        "snapshots": times * (snapshot + headers) if output.particles else 0,
        "subsamples": times * (snapshot * output.subsample + headers) if output.subsample else 0,
        "grids": times * (4 * output.density_grid**3 + _HEADER) if output.density_grid else 0,
        **_catalogue_sizes(setup),
        "light-cone": crossings + headers if crossings else 0,
        "lensing": sources * lensing + cross_spectra,
        "shells": config.lightcone.shells * (SHELL_BYTES * pixels + _MAP_HEADER) if pixels else 0,
        "pictures": pictures * _PICTURE * min(1, side / 128) ** 0.4,
        "tables": times * _table_bytes(config) + _TABLE,
    }
    return {kind: size for kind, size in sizes.items() if size}


class Disk(NamedTuple):
    """The bytes of a run's results, and of the working files that are removed when it ends."""

    results: float
    working: float


def disk_space(setup: Setup, requeued: bool = False) -> Disk:
    """Estimate a run's disk space. A `requeued` job may stop at any number of checkpoints."""
    working = mode_of(setup.config).working_bytes(setup, requeued)
    return Disk(sum(file_sizes(setup).values()), working)


class _Demand(NamedTuple):
    """The bytes that a run needs on the disk of an existing `folder`, which config `keys` name."""

    keys: str
    folder: Path
    needed: float

    @property
    def free(self) -> int:
        return shutil.disk_usage(self.folder).free


def _nearest_existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if folder.exists())


def _demands(config: Config, disk: Disk) -> list[_Demand]:
    """Return what the run needs of each disk that it writes to."""
    output = _nearest_existing(Path(config.output.directory).absolute())
    if not config.tiling.used_scratch:
        return [_Demand("output.directory", output, sum(disk))]
    scratch = _nearest_existing(work_folder(config))
    if scratch.stat().st_dev == output.stat().st_dev:
        return [_Demand("output.directory and tiling.scratch", scratch, sum(disk))]
    return [
        _Demand("output.directory", output, disk.results),
        _Demand("tiling.scratch", scratch, disk.working),
    ]


def check_disk(
    setup: Setup, added: float | None = None, at_once: int = 1, requeued: bool = False
) -> None:
    """Refuse a run that would fill a disk, and say what would fit.

    `added` is the bytes by which the results will grow, if that is not one new run's. `at_once`
    is the number of runs that are under way together, and `requeued` is as in `disk_space`.
    """
    planned = disk_space(setup).results
    added = planned if added is None else added

    def unmet_demand(run: Setup) -> _Demand | None:
        results, working = disk_space(run, requeued)
        growth = added + max(1, added / planned) * (results - planned)
        demands = _demands(run.config, Disk(growth, at_once * working))
        return next((demand for demand in demands if demand.needed > demand.free), None)

    if demand := unmet_demand(setup):
        advice = remedies(
            setup, changes_to_save_disk(setup.config), lambda run: not unmet_demand(run)
        )
        advice.append(f"{demand.keys} on a larger disk")
        raise InputError(
            f"this run needs about {format_bytes(demand.needed)} of disk under {demand.folder}, "
            f"and {format_bytes(demand.free)} is free. It would fit with {', or '.join(advice)}"
        )
