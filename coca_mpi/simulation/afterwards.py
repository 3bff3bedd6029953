"""More galaxies, or more lensing maps, from what a finished run has stored."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.assembly.setup import Setup
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.survey import survey_footprint
from coca_mpi.checks.machine import require_memory
from coca_mpi.checks.observables import check_observables
from coca_mpi.config.reader import Source, as_tables, layers_of, read_sections
from coca_mpi.config.schema import Config, checked, load_config
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of, spectrum_of
from coca_mpi.io.fits import read_shell
from coca_mpi.io.groups import CONE_GALAXIES, CONE_HALOES, StoredCatalogue, catalogue_name
from coca_mpi.io.ownership import owning_files
from coca_mpi.io.removal import spare_inputs
from coca_mpi.output.folder import REPORT, finished_config, inputs_of
from coca_mpi.output.galaxies import SURVEY_FILES, GalaxyMaker, galaxies_path
from coca_mpi.output.lensing import LENSING_BYTES, lensing_files
from coca_mpi.output.record import first_difference
from coca_mpi.output.shells import shell_path
from coca_mpi.output.snapshots import table_files
from coca_mpi.parallel.team import Team
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.inputs import read_sky_inputs

log = logging.getLogger(__name__)
# What may differ from the finished run. The last three may be "auto" in its own config file.
_FREE = (
    "galaxies", "survey", "lensing", "output", "parallel", "checkpoint", "haloes.overdensities",
    "time", "emulator", "initial.power_spectrum",
)  # fmt: skip


def _setup(config: Config, folder: Path) -> Setup:
    """With no model, and with the part of the sky that the run made."""
    background, stored = background_of(config), StoredCatalogue.open(folder / CONE_HALOES)
    cover = Footprint(**stored.cover) if stored and stored.cover else None
    sky = read_sky_inputs(config, background)._replace(cover=cover)
    setup = Setup(config, background, spectrum_of(config), None, (), sky=sky)
    return replace(setup, warnings=tuple(check_observables(setup)))


def _refuse_target(config: Config, paths: Sequence[Path]) -> None:
    spare_inputs(paths, inputs_of(config))
    if Path(config.output.directory, REPORT).exists():
        raise InputError(
            f"{config.output.directory} holds a run, whose files must stay as its {REPORT} says: "
            "choose another --output"
        )


def _galaxy_config(folder: Path, source: Source, overrides: Sequence[str], output: Path) -> Config:
    """A file's [galaxies] or [survey] replaces the run's whole section; --set changes one key."""
    stored: dict[str, Any] = finished_config(folder) | {"lensing": {}}
    replaced = {str(title).lower() for title in layers_of(Config, source, (), None)[-1].tables}
    defaults = {
        name: keys for name, keys in stored.items() if name not in replaced & {"galaxies", "survey"}
    }
    config = read_sections(Config, source, overrides, defaults)
    config = config.changed(
        "output", directory=str(output), redshifts=tuple(stored["output"]["redshifts"])
    )
    config = config.changed("parallel", fft_engine="auto").changed("lensing", sources=())
    if not config.galaxies:
        raise InputError(
            "the run had no galaxies: give a config with [galaxies], or --set its keys"
        )
    if change := first_difference(stored, as_tables(config := checked(config)), _FREE):
        raise InputError(f"the haloes in {folder} are of another run: {change}")
    return config


def _catalogue(path: Path, config: Config) -> StoredCatalogue:
    if (stored := StoredCatalogue.open(path)) is None:
        raise InputError(f"{path} is missing, or is not a catalogue of haloes")
    if config.galaxies.mass != "fof" and f"m{config.galaxies.mass}" not in stored.datasets:
        has = [
            "fof",
            *(name[1:] for name in stored.datasets if name[0] == "m" and name != "masses"),
        ]
        raise InputError(
            f'galaxies.mass is "{config.galaxies.mass}", but {path} has only '
            + " and ".join(f'"{name}"' for name in has)
        )
    return stored


def _check_footprint(setup: Setup) -> None:
    if setup.cone and setup.config.survey:
        draws = np.random.default_rng(0).random((2, 1 << 18))
        directions, _ = survey_footprint(setup.config, setup.cone).drawn(*draws)
        if outside := 1 - setup.cone.sees(directions).mean():
            raise InputError(f"{100 * outside:.2g}% of survey.footprint is outside the run's cone")


def _warn(team: Team, warnings: Sequence[str]) -> None:
    for warning in warnings if team.leads else ():
        log.warning("%s", warning)


def fill_again(
    team: Team, folder: Path, source: Source, overrides: Sequence[str], output: Path,
    overwrite: bool,
) -> None:  # fmt: skip
    """`galaxies`. Collective."""
    config = team.on_leader(lambda: _galaxy_config(folder, source, overrides, output))
    numbers = range(len(config.output_times) * config.haloes.find)
    on_cone = bool(config.lightcone.haloes and config.lightcone.z_max)
    names = [*map(catalogue_name, numbers), *[CONE_HALOES] * on_cone]
    paths = [
        output / name for name in (CONE_GALAXIES, *SURVEY_FILES * bool(config.survey)) if on_cone
    ]
    for number in numbers:
        paths += [galaxies_path(config, number), table_files(config, number)["galaxy_multipoles"]]

    def check() -> tuple[Any, ...]:
        if not names:
            raise InputError(f"the run in {folder} has no haloes")
        catalogues, setup = (
            [_catalogue(folder / name, config) for name in names],
            _setup(config, folder),
        )
        _refuse_target(config, paths)
        _check_footprint(setup)
        return catalogues, setup.cone, setup.sky.n_of_z, setup.warnings

    catalogues, cone, n_of_z, warnings = team.on_leader(check)
    with owning_files(team, paths, overwrite):
        _warn(team, warnings)
        maker = GalaxyMaker(team, config, background_of(config), True, False, {})
        for number in numbers:
            maker.fill_box(
                number, config.output_times[number], Haloes.of(catalogues[number].read(team))
            )
        if on_cone:
            maker.fill_cone(cone, Haloes.of(catalogues[-1].read(team)), n_of_z)
        _warn(team, maker.warnings)


def _stored_shells(setup: Setup, folder: Path) -> Callable[[int], np.ndarray]:
    """Checks them all, and gives the way to read each."""
    assert setup.shells is not None
    for shell, far in enumerate(setup.shells.edges[1:]):
        mass, header = read_shell(path := shell_path(folder, shell))
        if len(mass) != setup.shells.pixels or not np.isclose(header["CHI_MAX"], far):
            raise InputError(f"{path} is not of the run in {folder}")
    return lambda shell: read_shell(shell_path(folder, shell))[0]


def _lensing_setup(folder: Path, sources: Sequence[str], output: Path) -> Setup:
    tables = finished_config(folder) | {
        "galaxies": {},
        "survey": {},
        "lensing": {"sources": sources},
    }
    return _setup(load_config(tables).changed("output", directory=str(output)), folder)


def lens_again(
    team: Team, folder: Path, sources: Sequence[str], output: Path, overwrite: bool
) -> None:
    """`lensing`. One rank does the work, on its threads. Collective."""

    def work(alone: Team) -> None:
        setup = _lensing_setup(folder, sources, output)
        mass_of, config = _stored_shells(setup, folder), setup.config
        paths = [path for n in range(len(sources)) for path in lensing_files(config, n)]
        _refuse_target(config, paths)
        needed = LENSING_BYTES * setup.lenses[0].shells.pixels
        require_memory(alone, needed, "lensing with these shells", "use a node with more memory")
        with owning_files(alone, paths, overwrite):
            _warn(alone, setup.warnings)
            for number, lens in enumerate(setup.lenses):
                lens.write(number, lens.maps(mass_of))

    team.on_first(1, work)
