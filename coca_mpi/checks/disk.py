"""The disk that a run needs, and whether it has that."""

import shutil
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.mass_function import fitted_abundance
from coca_mpi.catalogues.survey import GALAXY, RANDOM
from coca_mpi.checks.observables import census
from coca_mpi.checks.remedies import for_disk, remedies
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import in_words
from coca_mpi.output.folder import work_folder
from coca_mpi.output.lensing import LENSING_FILE_BYTES
from coca_mpi.output.lightcone import CROSSING_BYTES
from coca_mpi.output.shells import SHELL_BYTES
from coca_mpi.output.snapshots import power_mesh

STORED = 32  # bytes for a particle in a snapshot
_HALO = 180
_GALAXY = 53  # in a catalogue
_CORE = 48
_SPHERE = 16
_ON_THE_SKY = 32
_MEMBERS = 850  # more for each, if it has them
_HEADER = 12_000  # of an HDF5 file or a FITS table, with the config
_FITS = 10_000  # bytes for a map's header and padding
_TABLE = 3000
_TABLE_ROW = 70  # of a text table; the run's report is about as large as a short one
_PICTURE = 600_000  # from 128 particles a side; fewer give a smoother one, which packs better


def halo_count(setup: Setup) -> float:
    """In all outputs, by the fit to N-body runs. Mesh forces alone make about a third as many."""
    config, box, least = setup.config, setup.config.box, setup.config.haloes.min_particles
    outputs = [(a, box.size**3) for a in config.output_times if config.haloes.find]
    if (cone := setup.cone) and config.lightcone.haloes:
        outputs += [(a, cone.volume_between(a, b)) for a, b in pairwise(setup.cone_nodes)]
    if not outputs or least > box.particles**3:
        return 0.0
    mass = 1e10 * CRITICAL_DENSITY * setup.background.omega_cb * box.cell**3
    edges = mass * np.geomspace(least - 0.5, min(1000 * least, box.particles**3), 8)
    times, volumes = np.transpose(outputs)
    abundance = fitted_abundance(setup.spectrum, setup.background, times[:, None, None], edges)
    by_chance = 1 + 3 / least  # the fit knows nothing of loose groups of a few particles
    return by_chance * float(volumes @ abundance @ np.diff(np.log(edges)))


def _catalogue_sizes(setup: Setup) -> dict[str, float]:
    """A survey is counted as if it took every galaxy of the cone."""
    config, options, on_cone = setup.config, setup.config.haloes, setup.config.lightcone.haloes
    files = len(config.output.redshifts) * options.find + bool(setup.cone and on_cone)
    halo = _HALO + _SPHERE * len(options.overdensities) + _MEMBERS * options.members
    halo += _CORE * bool(halo > _HALO or on_cone) + _ON_THE_SKY * on_cone
    counts = [each.galaxies for each in census(setup)]
    surveyed = GALAXY.itemsize + RANDOM.itemsize * (config.survey.randoms or 0)
    return {
        "haloes": halo * halo_count(setup) + files * _HEADER,
        "galaxies": (_GALAXY + (_ON_THE_SKY + 12) * on_cone) * sum(counts) + len(counts) * _HEADER,
        "survey": surveyed * counts[-1] + 2 * _HEADER if config.survey else 0,
    }


def file_sizes(setup: Setup) -> dict[str, float]:
    """By kind, for all output times together. Kinds that the run does not write are left out."""
    config, output, side = setup.config, setup.config.output, setup.config.box.particles
    times = len(output.redshifts)
    haloes = config.haloes.find
    pixels = setup.shells.pixels if setup.shells else 0
    sources = len(setup.sky.sources)
    headers = _HEADER * (1 if output.files == "auto" else output.files)
    spectra = 1 + output.redshift_space + haloes * (1 + bool(config.galaxies))
    tables = spectra * (_TABLE + _TABLE_ROW * power_mesh(config) / 2) + haloes * _TABLE
    pictures = (2 * times + sources + bool(config.survey)) * output.pictures + bool(pixels)

    def particles(size: float) -> float:
        return size and size + headers

    sizes = {
        "snapshots": times * particles(STORED * side**3 * output.particles),
        "subsamples": times * particles(STORED * side**3 * (output.subsample or 0)),
        "grids": times * (4 * output.density_grid**3 + _HEADER) if output.density_grid else 0,
        **_catalogue_sizes(setup),
        "light-cone": particles(CROSSING_BYTES * config.lightcone.share * setup.cone_particles),
        "lensing": sources
        * (LENSING_FILE_BYTES * pixels + 2 * _FITS + _TABLE_ROW * (pixels / 3) ** 0.5),
        "shells": config.lightcone.shells * (SHELL_BYTES * pixels + _FITS) if pixels else 0,
        "pictures": pictures * _PICTURE * min(1, side / 128) ** 0.4,
        "tables": times * tables + _TABLE,
    }
    return {kind: size for kind, size in sizes.items() if size}


class Disk(NamedTuple):
    """Bytes of the results, and of what is removed when the run ends."""

    results: float
    working: float


def disk_space(setup: Setup, requeued: bool = False) -> Disk:
    """A job that is `requeued` may stop at any number of checkpoints."""
    working = mode_of(setup.config).working_bytes(setup, requeued)
    return Disk(sum(file_sizes(setup).values()), working)


class _Shortage(NamedTuple):
    key: str  # that names a folder on the disk
    path: Path
    needed: float
    free: float


def _full_disk(config: Config, disk: Disk) -> _Shortage | None:
    output = "output.directory", Path(config.output.directory).absolute()
    scratch = config.tiling.used_scratch
    working = ("tiling.scratch", work_folder(config)) if scratch else output
    disks: dict[int, _Shortage] = {}
    for (key, path), size in zip((output, working), disk, strict=True):
        existing = next(folder for folder in (path, *path.parents) if folder.exists())
        device = existing.stat().st_dev
        if other := disks.get(device):
            key = " and ".join(dict.fromkeys([other.key, key]))
            size = size + other.needed
        disks[device] = _Shortage(key, existing, size, shutil.disk_usage(existing).free)
    return next((each for each in disks.values() if each.needed > each.free), None)


def check_disk(
    setup: Setup, added: float | None = None, at_once: int = 1, requeued: bool = False
) -> None:
    """`added` is the bytes by which the results will grow, if that is not one new run's.

    So many runs are under way `at_once`, and `requeued` is as in `disk_space`.
    """
    planned = disk_space(setup).results
    added = planned if added is None else added

    def shortage(run: Setup) -> _Shortage | None:
        results, working = disk_space(run, requeued)
        growth = added + max(1, added / planned) * (results - planned)
        return _full_disk(run.config, Disk(growth, at_once * working))

    if full := shortage(setup):
        options = remedies(setup, for_disk(setup.config), lambda run: not shortage(run))
        options.append(f"{full.key} on a larger disk")
        raise InputError(
            f"this run needs about {in_words(full.needed)} of disk under {full.path}, and "
            f"{in_words(full.free)} is free. It would fit with {', or '.join(options)}"
        )
