"""Galaxies in boxes and on the cone, and the survey of them. A run and `galaxies` share this."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.catalogues.columns import routed
from coca_mpi.catalogues.galaxies import Galaxies, measured_shift, model_as_run, populate
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.survey import GALAXY, RANDOM, Selection, survey_footprint
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.columns import write_columns
from coca_mpi.io.fits import write_table
from coca_mpi.io.gadget import wrapped
from coca_mpi.io.groups import CONE_GALAXIES, StoredCatalogue, write_galaxies
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.haloes import catalogue_header
from coca_mpi.output.observer import Observer, Pieces
from coca_mpi.output.snapshots import power_mesh, table_files
from coca_mpi.output.statistics import run_multipoles
from coca_mpi.parallel.team import Team
from coca_mpi.sky.coordinates import sky_columns

log = logging.getLogger(__name__)
SURVEY_FILES = ("survey.fits", "randoms.fits", "survey.png")
_SHORTFALL = 0.01  # of the galaxies that n(z) asks for, that goes without a warning


def galaxies_path(config: Config, number: int) -> Path:
    return Path(config.output.directory, f"galaxies_{number:03d}.hdf5")


class GalaxyMaker(Observer):
    """`haloes` has this rank's by output number, by the time that it is observed.

    `write` makes files, and `keep` holds what was made. `entries` and `warnings` are for the
    report. The survey and its randoms are the leader's alone. Every method is collective.
    """

    def __init__(
        self, team: Team, config: Config, background: Background, write: bool, keep: bool,
        haloes: Mapping[int, Haloes], times: Sequence[float] = (),
    ) -> None:  # fmt: skip
        self.team, self.config, self.background, self.times = team, config, background, times
        self._write, self._keep, self._haloes = write, keep, haloes
        self._folder, seed = Path(config.output.directory), config.galaxies.seed
        self._seed = config.initial.seed if seed is None else seed
        self.in_boxes: dict[int, Galaxies] = {}
        self.on_cone: Galaxies | None = None
        self.survey = np.recarray(0, GALAXY) if config.survey else None
        self.randoms = np.recarray(0, RANDOM) if config.survey else None
        self.entries: dict[str, Any] = {}
        self.warnings: list[str] = []
        self._models: dict[str, Any] = {"boxes": [], "cone": None}
        if config.galaxies:
            self.entries["galaxies"] = self._models

    def _filled(self, haloes: Haloes, a: Any, volume: float, where: str) -> Galaxies:
        options, size = self.config.galaxies, self.config.box.size
        shift = measured_shift(self.team, haloes, options, volume)
        galaxies = populate(haloes, a, self.background, options, self._seed, size, shift)
        model = asdict(model_as_run(options, shift, self._seed))
        if np.ndim(a):
            self._models["cone"] = model
        else:
            self._models["boxes"].append(model)
        count, centrals = self.team.sum([len(galaxies), galaxies.is_central.sum()])
        shifted = f", masses shifted by {shift:+.3f} dex" * bool(shift)
        if self.team.leads:
            log.info(
                "%d galaxies %s: %.3g (h/Mpc)^3, %.0f%% satellites%s", count, where, count / volume,
                100 - 100 * centrals / max(count, 1), shifted,
            )  # fmt: skip
        return galaxies

    def observe(self, number: int, pieces: Pieces) -> None:
        self.fill_box(number, pieces.a, self._haloes[number])

    def fill_box(self, number: int, a: float, haloes: Haloes) -> None:
        team, config, size = self.team, self.config, self.config.box.size
        galaxies = self._filled(haloes, a, size**3, f"at z = {1 / a - 1:.4g}")
        galaxies = replace(galaxies, positions=wrapped(galaxies.positions, size))
        if self._keep:
            self.in_boxes[number] = galaxies
        if self._write and config.output_times:
            header, tables = catalogue_header(config, self.background, a), as_tables(config)
            write_galaxies(team, galaxies_path(config, number), header, vars(galaxies), tables)
            side, path = power_mesh(config), table_files(config, number)["galaxy_multipoles"]
            table = run_multipoles(team, config, self.background, side, a, galaxies, "galaxies")
            team.on_leader(lambda: write_columns(path, *table, tables))

    def fill_cone(self, cone: Cone, haloes: Haloes, n_of_z: RedshiftTable | None) -> None:
        team, config, a = self.team, self.config, 1 / (1 + vars(haloes)["z_cosmo"])
        columns = vars(self._filled(haloes, a, cone.volume, "on the light-cone"))
        offsets = columns["positions"] - cone.observer
        columns |= sky_columns(self.background, offsets, columns["velocities"])
        self.on_cone = Galaxies.of(columns)
        if self._write:
            header = catalogue_header(config, self.background, cone.a_near)
            write_galaxies(team, self._folder / CONE_GALAXIES, header, columns, as_tables(config))
        if config.survey:
            everyone = Galaxies.of(routed(team, np.zeros(len(offsets), np.int64), columns))
            entries, self.warnings = team.on_leader(lambda: self._select(cone, everyone, n_of_z))
            self.entries |= entries

    def fill_stored_cone(
        self, cone: Cone, stored: StoredCatalogue, n_of_z: RedshiftTable | None
    ) -> None:
        """Fills the haloes that a finished run stored for its cone."""
        self.fill_cone(cone, Haloes.of(stored.read(self.team)), n_of_z)

    def _select(
        self, cone: Cone, galaxies: Galaxies, n_of_z: RedshiftTable | None
    ) -> tuple[dict[str, Any], list[str]]:
        config, footprint = self.config, survey_footprint(self.config, cone)
        selection = Selection(cone, footprint, n_of_z, galaxies, self._seed)
        rows, area = selection.survey, footprint.effective_area * (180 / np.pi) ** 2
        count = round(config.survey.randoms * len(rows))
        if self._keep:
            self.survey = rows
            self.randoms = np.concatenate([np.recarray(0, RANDOM), *selection.randoms(count)]).view(
                np.recarray
            )
        if self._write:
            survey, randoms, picture = (self._folder / name for name in SURVEY_FILES)
            cards, tables = {"AREA": area, "TUNIT1": "deg", "TUNIT2": "deg"}, as_tables(config)
            write_table("survey", survey, GALAXY, len(rows), [rows], cards, tables)
            write_table("survey", randoms, RANDOM, count, selection.randoms(count), cards, tables)
            if config.output.pictures:
                _draw(selection, picture, tables)
        log.info(
            "the survey has %d galaxies and %d randoms, in %.5g square degrees",
            len(rows),
            count,
            area,
        )
        entry = {"galaxies": len(rows), "randoms": count, "area": area}
        return {"survey": entry | {"box_repeats": selection.repeats}}, _shortfall(selection)


def _shortfall(selection: Selection) -> list[str]:
    z, volumes = selection.redshifts, selection.distances**2
    wanted, reached = selection.wanted(z), selection.density(z)
    if (wanted - reached) @ volumes <= _SHORTFALL * (wanted @ volumes):
        return []
    short, worst = z[reached < wanted], (reached[wanted > 0] / wanted[wanted > 0]).min()
    return [
        f"between z = {short[0]:.3g} and {short[-1]:.3g} the run has fewer galaxies than "
        f"survey.n_of_z asks, and at worst {worst:.0%} of them. NZ and the randoms follow what it "
        "has. Lower galaxies.log_m_min, or raise galaxies.number_density"
    ]


def _draw(selection: Selection, path: Path, tables: dict[str, Any]) -> None:
    from coca_mpi.io.figures import save_figure
    from coca_mpi.io.sky_figures import survey_figure

    rows, z, distances = selection.survey, selection.redshifts, selection.distances
    edges, volumes = (
        z[::100],
        selection.footprint.effective_area / 3 * np.diff(distances[::100] ** 3),
    )
    curves = {
        "The survey": ((edges[:-1] + edges[1:]) / 2, np.histogram(rows["Z"], edges)[0] / volumes),
        "All the run's galaxies": (z, selection.available),
        "Asked for": (z, selection.wanted(z)),
    }
    save_figure(survey_figure(rows, np.interp(rows["Z"], z, distances), curves), path, tables)
