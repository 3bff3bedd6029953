"""More galaxies, or more lensing maps, from what a finished run has stored."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mean_density import BoxAbundance
from coca_mpi.catalogues.survey import survey_footprint
from coca_mpi.checks.machine import require_memory
from coca_mpi.checks.observables import check_observables
from coca_mpi.config.reader import Source, as_tables, layers_of, read_sections
from coca_mpi.config.schema import Config, checked, load_config
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.io.fits import read_shell
from coca_mpi.io.groups import CONE_HALOES, StoredCatalogue, catalogue_name
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.finished import FinishedRun, reading_run
from coca_mpi.output.folder import FOOTPRINT, inputs_of, owned_for
from coca_mpi.output.galaxies import GalaxyMaker
from coca_mpi.output.lensing import LENSING_BYTES, make_maps
from coca_mpi.output.record import first_difference
from coca_mpi.output.shells import read_shell_mass, shell_path
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_mask
from coca_mpi.sky.inputs import SkyInputs, read_sky_inputs

log = logging.getLogger(__name__)
# What may differ from the finished run. The last three may be "auto" in its own config file.
_FREE = (
    "galaxies",
    "survey",
    "lensing",
    "output",
    "parallel",
    "checkpoint",
    "haloes.overdensities",
    "time",
    "emulator",
    "initial.power_spectrum",
)
_SURVEY_FILES = ("footprint", "n_of_z")  # keys of [survey]


class _Filling(NamedTuple):
    """What every rank needs to fill a run's haloes again."""

    config: Config
    boxes: list[StoredCatalogue]
    cone_haloes: StoredCatalogue | None
    cone: Cone | None
    n_of_z: RedshiftTable | None
    warnings: list[str]


def _setup(run: FinishedRun, config: Config, sky: SkyInputs) -> Setup:
    """Rebuild the finished run's spectrum and cone, with no model."""
    setup = Setup(config, background_of(config), run.spectrum(config), None, (), sky=sky)
    return replace(setup, warnings=tuple(check_observables(setup)))


def _warn(comm: Communicator, warnings: Sequence[str]) -> None:
    if comm.is_root:
        for warning in warnings:
            log.warning("%s", warning)


def _galaxy_config(
    run: FinishedRun, source: Source, overrides: Sequence[str], output: Path
) -> tuple[Config, list[str]]:
    """Return the config, and the keys of [survey] whose files are the run's own.

    A file's [galaxies] or [survey] replaces the run's whole section; --set changes one key.
    """
    defaults = run.as_defaults()
    defaults["lensing"] = {}
    titles = {str(title).lower() for title in layers_of(Config, source, (), None)[-1].tables}
    for section in titles & {"galaxies", "survey"}:
        defaults[section] = {}
    files = []
    for key in _SURVEY_FILES:  # they are put back below, unless the user names others
        if defaults.get("survey", {}).pop(key, None):
            files.append(key)
    config = read_sections(Config, source, overrides, defaults)
    inherited = [key for key in files if getattr(config.survey, key) is None]
    config = config.changed("survey", **{key: run.tables["survey"][key] for key in inherited})
    if "footprint" in inherited and (run.folder / FOOTPRINT).exists():
        config = config.changed("survey", footprint=str(run.folder.absolute() / FOOTPRINT))

    redshifts = tuple(run.tables["output"]["redshifts"])
    config = config.changed("output", directory=str(output), redshifts=redshifts)
    config = config.changed("parallel", fft_engine="auto").changed("lensing", sources=())
    if not config.galaxies:
        raise InputError(
            "the run had no galaxies: give a config with [galaxies], or --set its keys"
        )
    config = checked(config)
    if change := first_difference(run.tables, as_tables(config), _FREE):
        raise InputError(f"the haloes in {run.folder} are of another run: {change}")
    return config, inherited


def _catalogue(run: FinishedRun, name: str, config: Config) -> StoredCatalogue:
    """Open one of the run's halo catalogues, which must have the mass that the galaxies use."""
    path = run.folder / name
    stored = StoredCatalogue.open(path)
    if stored is None:
        raise InputError(f"{path} is missing, or is not a catalogue of haloes")
    run.check_own(path, stored.config)
    if config.galaxies.mass != "fof" and f"m{config.galaxies.mass}" not in stored.datasets:
        spheres = [name[1:] for name in stored.datasets if name[0] == "m" and name != "masses"]
        raise InputError(
            f'galaxies.mass is "{config.galaxies.mass}", but {path} has only '
            + " and ".join(f'"{name}"' for name in ("fof", *spheres))
        )
    return stored


def _survey_inputs(run: FinishedRun, config: Config, inherited: Sequence[str]) -> SkyInputs:
    """Read the survey's files. An `inherited` n(z) is the run's own copy, if it kept one."""
    n_of_z = run.n_of_z() if "n_of_z" in inherited else None
    if n_of_z is None:
        return read_sky_inputs(config, background_of(config))
    sky = read_sky_inputs(config.changed("survey", n_of_z=None), background_of(config))
    return sky._replace(n_of_z=n_of_z)


def _changed_files(run: FinishedRun, sky: SkyInputs, inherited: Sequence[str]) -> list[str]:
    """Warn of inherited files that have changed, where the run kept no copy of them."""
    keys = [f"survey.{key}" for key in inherited]
    return [
        f"{key} does not read as it did for the run in {run.folder}, and is used as it is now"
        for key, checksum in sky.checksums
        if key in keys and checksum != run.checksums.get(key)
    ]


def _check_footprint(setup: Setup) -> None:
    """Refuse a footprint that reaches outside the run's cone."""
    if setup.cone and setup.config.survey:
        draws = np.random.default_rng(0).random((2, 1 << 18))
        directions, _ = survey_footprint(setup.config, setup.cone).drawn(*draws)
        outside = 1 - setup.cone.sees(directions).mean()
        if outside:
            raise InputError(f"{100 * outside:.3g}% of survey.footprint is outside the run's cone")


def _plan_filling(
    run: FinishedRun, source: Source, overrides: Sequence[str], output: Path
) -> _Filling:
    """Make every check that needs no claim on the output folder."""
    config, inherited = _galaxy_config(run, source, overrides, output)
    outputs = len(config.output_times) if config.haloes.find else 0
    boxes = [_catalogue(run, catalogue_name(number), config) for number in range(outputs)]
    cone_haloes = None
    if config.lightcone.haloes and config.lightcone.z_max:
        cone_haloes = _catalogue(run, CONE_HALOES, config)
    elif not boxes:
        raise InputError(f"the run in {run.folder} has no haloes")
    cover = Footprint(**cone_haloes.cover) if cone_haloes and cone_haloes.cover else None
    sky = _survey_inputs(run, config, inherited)._replace(cover=cover)
    setup = _setup(run, config, sky)
    _check_footprint(setup)
    warnings = [*setup.warnings, *_changed_files(run, sky, inherited)]
    return _Filling(config, boxes, cone_haloes, setup.cone, sky.n_of_z, warnings)


def fill_stored(
    maker: GalaxyMaker,
    boxes: Sequence[StoredCatalogue],
    cone_haloes: StoredCatalogue | None,
    cone: Cone | None,
    n_of_z: RedshiftTable | None,
) -> None:
    """Fill the stored haloes of each output, and those of the cone. Collective."""
    comm = maker.comm
    config = maker.config
    for number, stored in enumerate(boxes):
        maker.fill_box(number, config.output_times[number], Haloes(**stored.read(comm)))
    if cone and cone_haloes:
        abundance = None
        if cone_haloes.abundance:
            abundance = BoxAbundance.from_arrays(config.box.size**3, cone_haloes.abundance)
        maker.fill_cone(cone, Haloes(**cone_haloes.read(comm)), n_of_z, abundance)


def fill_again(
    comm: Communicator,
    folder: Path,
    source: Source,
    overrides: Sequence[str],
    output: Path,
    overwrite: bool,
) -> None:
    """Fill the haloes of the run in `folder` with galaxies, and write to `output`. Collective."""
    with reading_run(comm, folder) as run:
        plan = comm.on_root(lambda: _plan_filling(run, source, overrides, output))
        config = plan.config
        with owned_for(comm, "galaxies", output, inputs_of(config), overwrite):
            _warn(comm, plan.warnings)
            maker = GalaxyMaker(comm, config, background_of(config), write=True, keep=False)
            fill_stored(maker, plan.boxes, plan.cone_haloes, plan.cone, plan.n_of_z)
            _warn(comm, maker.warnings)


def _cover_of_shells(run: FinishedRun, config: Config) -> Footprint | None:
    """Return the part of the sky that the run made around its footprint, if it had one."""
    if "survey.footprint" not in run.checksums:
        return None
    if cover := read_mask(shell_path(run.folder, 0)):
        return cover
    # A shell of format version 1 has no mask.
    haloes = StoredCatalogue.open(run.folder / CONE_HALOES)
    if haloes and haloes.cover:
        run.check_own(haloes.path, haloes.config)
        return Footprint(**haloes.cover)
    footprint = run.tables["survey"]["footprint"]
    with suppress(InputError):
        sky = read_sky_inputs(config.changed("survey", footprint=footprint), background_of(config))
        if ("survey.footprint", run.checksums["survey.footprint"]) in sky.checksums:
            return sky.cover
    raise InputError(
        f"the shells in {run.folder} have a part of the sky, and do not say which: put back the "
        f"run's {CONE_HALOES}, or its survey.footprint at {footprint}"
    )


def _check_shells(run: FinishedRun, setup: Setup) -> None:
    """Refuse shells in the run's folder that another run made."""
    assert setup.shells is not None
    for shell, far in enumerate(setup.shells.edges[1:]):
        path = shell_path(run.folder, shell)
        mass, header = read_shell(path)
        if len(mass) != setup.shells.pixels or not np.isclose(header["CHI_MAX"], far):
            raise InputError(f"{path} is not of the run in {run.folder}")
        with suppress(json.JSONDecodeError):  # a quote in a path could spoil a version 1 header
            run.check_own(path, json.loads(header["CONFIG"]))


def _lensing_setup(
    run: FinishedRun, sources: Sequence[str], beyond: str | None, output: Path
) -> Setup:
    tables = run.as_defaults()
    tables.update(galaxies={}, survey={})
    lensing = tables.setdefault("lensing", {})
    lensing["sources"] = sources
    if beyond:
        lensing["beyond"] = beyond
    config = load_config(tables).changed("output", directory=str(output))
    sky = read_sky_inputs(config, background_of(config))
    return _setup(run, config, sky._replace(cover=_cover_of_shells(run, config)))


def lens_again(
    comm: Communicator,
    folder: Path,
    sources: Sequence[str],
    beyond: str | None,
    output: Path,
    overwrite: bool,
) -> None:
    """Make lensing maps from the shells of the run in `folder`, and write to `output`. Collective.

    One rank does the work, on its threads.
    """

    def work(alone: Communicator) -> None:
        with reading_run(alone, folder) as run:
            setup = _lensing_setup(run, sources, beyond, output)
            _check_shells(run, setup)
            needed = LENSING_BYTES * setup.lenses[0].shells.pixels
            remedy = "use a node with more memory"
            require_memory(alone, needed, "lensing with these shells", remedy)
            with owned_for(alone, "lensing", output, inputs_of(setup.config), overwrite):
                _warn(alone, setup.warnings)
                make_maps(setup.lenses, partial(read_shell_mass, folder), write=True, keep=False)

    comm.on_first(1, work)
