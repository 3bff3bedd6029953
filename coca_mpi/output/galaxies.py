"""Galaxies in boxes and on the cone, and the survey of them. A run and `galaxies` share this."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.catalogues.abundance import BoxAbundance
from coca_mpi.catalogues.columns import routed
from coca_mpi.catalogues.fitted_density import fitted_density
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
from coca_mpi.io.groups import CONE_GALAXIES, StoredCatalogue, catalogue_name, write_galaxies
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.haloes import catalogue_header
from coca_mpi.output.observer import BlockOutput, Observer, Pieces
from coca_mpi.output.snapshots import power_mesh, table_files
from coca_mpi.output.statistics import run_multipoles
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.coordinates import sky_columns

log = logging.getLogger(__name__)
SURVEY_FILES = ("survey.fits", "randoms.fits", "survey.png")
_SHORTFALL = 0.01  # of the galaxies that n(z) asks for, that goes without a warning
_NO_ABUNDANCE = (
    "the run did not count the whole box's haloes across its cone, so the mean density is fitted "
    "to the cone's own galaxies. In a small field, counts then scatter too little between seeds. "
    "A new run with these [galaxies] and [survey] counts them"
)


def galaxies_path(config: Config, number: int) -> Path:
    return Path(config.output.directory, f"galaxies_{number:03d}.hdf5")


class GalaxyMaker(Observer):
    """`haloes` has this rank's by output number, by the time that it is observed.

    `write` makes files, and `keep` holds what was made. `entries` and `warnings` are for the
    report. The survey and its randoms are the leader's alone. Every method is collective.
    """

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        background: Background,
        write: bool,
        keep: bool,
        haloes: Mapping[int, Haloes],
        times: Sequence[float] = (),
    ) -> None:
        self.comm = comm
        self.config = config
        self.background = background
        self.times = times
        self._write = write
        self._keep = keep
        self._haloes = haloes
        self._folder = Path(config.output.directory)
        seed = config.galaxies.seed
        self._seed = config.initial.seed if seed is None else seed
        self.in_boxes: dict[int, Galaxies] = {}
        self.on_cone: Galaxies | None = None
        surveyed = config.survey and config.galaxies
        self.survey = np.recarray(0, GALAXY) if surveyed else None
        self.randoms = np.recarray(0, RANDOM) if surveyed else None
        self.warnings: list[str] = []
        self._box_shifts: dict[int, float | None] = {}  # dex, by output number
        self._cone_shift: float | None = None
        self._survey_entries: dict[str, Any] = {}

    @property
    def entries(self) -> dict[str, Any]:
        """The models as they were run, and the survey's size."""
        if not self.config.galaxies:
            return {}

        def model(shift: float | None) -> dict[str, Any] | None:
            if shift is None:
                return None
            return asdict(model_as_run(self.config.galaxies, shift, self._seed))

        boxes = [model(shift) for _, shift in sorted(self._box_shifts.items())]
        return {
            "galaxies": {"boxes": boxes, "cone": model(self._cone_shift)},
            **self._survey_entries,
        }

    def _stored_model(self, shift: float) -> dict[str, float | str]:
        """The keys of [galaxies] that have a value, as they were run."""
        model = asdict(model_as_run(self.config.galaxies, shift, self._seed))
        return {name: value for name, value in model.items() if value is not None}

    def _filled(
        self, haloes: Haloes, a: float | np.ndarray, shift: float, volume: float, where: str
    ) -> Galaxies:
        comm = self.comm
        config = self.config
        first_row = sum(comm.allgather(len(haloes))[: comm.rank])
        galaxies = populate(
            haloes,
            a,
            self.background,
            config.galaxies,
            self._seed,
            config.box.size,
            shift,
            first_row,
        )
        count, centrals = comm.sum([len(galaxies), galaxies.is_central.sum()])
        if not count:
            self.warnings.append(
                f"there are no galaxies {where}: lower galaxies.log_m_min, or take a larger "
                "volume or smaller cells, for more haloes"
            )
        elif comm.is_root:
            shifted = f", masses shifted by {shift:+.3f} dex" if shift else ""
            log.info(
                "%d galaxies %s: %.3g (h/Mpc)^3, %.0f%% satellites%s",
                count,
                where,
                count / volume,
                100 - 100 * centrals / count,
                shifted,
            )
        return galaxies

    def observe(self, number: int, pieces: Pieces) -> None:
        self.fill_box(number, pieces.a, self._haloes[number])

    def finish(self, block_output: BlockOutput) -> None:
        """Recovers the shifts of the outputs that were written before a checkpoint."""
        comm = self.comm
        options = self.config.galaxies
        for number in range(len(self.times)):
            if number in self._box_shifts:
                continue
            if options.number_density is None:
                self._box_shifts[number] = 0.0
                continue
            path = self._folder / catalogue_name(number)
            stored = comm.on_root(partial(StoredCatalogue.open, path))
            if stored is None:
                self._box_shifts[number] = None
                continue
            haloes = Haloes.of(stored.read(comm))
            self._box_shifts[number] = measured_shift(
                comm, haloes, options, self.config.box.size**3
            )

    def fill_box(self, number: int, a: float, haloes: Haloes) -> None:
        comm, config, size = self.comm, self.config, self.config.box.size
        self._box_shifts[number] = shift = measured_shift(comm, haloes, config.galaxies, size**3)
        galaxies = self._filled(haloes, a, shift, size**3, f"at z = {1 / a - 1:.4g}")
        galaxies = replace(galaxies, positions=wrapped(galaxies.positions, size))
        if self._keep:
            self.in_boxes[number] = galaxies
        if self._write and config.output_times:
            header = catalogue_header(config, self.background, a)
            tables = as_tables(config)
            path = galaxies_path(config, number)
            write_galaxies(comm, path, header, vars(galaxies), tables, self._stored_model(shift))
            side = power_mesh(config)
            path = table_files(config, number)["galaxy_multipoles"]
            table = run_multipoles(comm, config, self.background, side, a, galaxies, "galaxies")
            comm.on_root(lambda: write_columns(path, *table, tables))

    def fill_cone(
        self,
        cone: Cone,
        haloes: Haloes,
        n_of_z: RedshiftTable | None,
        abundance: BoxAbundance | None,
    ) -> None:
        """Without the box's `abundance`, the mean density is that of the cone itself."""
        comm, config, options = self.comm, self.config, self.config.galaxies
        if abundance:
            shift = abundance.shift_on(cone, options)
        else:
            shift = measured_shift(comm, haloes, options, cone.volume)
            if config.survey or options.number_density:
                self.warnings.append(_NO_ABUNDANCE)
        self._cone_shift = shift
        model = self._stored_model(shift)
        a = 1 / (1 + vars(haloes)["z_cosmo"])
        columns = vars(self._filled(haloes, a, shift, cone.volume, "on the light-cone"))
        offsets = columns["positions"] - cone.observer
        columns |= sky_columns(self.background, offsets, columns["velocities"])
        self.on_cone = Galaxies.of(columns)
        if self._write:
            header = catalogue_header(config, self.background, cone.a_near)
            path = self._folder / CONE_GALAXIES
            write_galaxies(comm, path, header, columns, as_tables(config), model)
        if not config.survey:
            return
        everyone = Galaxies.of(routed(comm, np.zeros(len(offsets), np.int64), columns))

        def select() -> tuple[dict[str, Any], list[str]]:
            mean_density: Callable[[np.ndarray], np.ndarray]
            if abundance:
                mean_density = partial(abundance.galaxy_density, options, shift)
            else:
                mean_density = fitted_density(cone, everyone.positions)
            footprint = survey_footprint(config, cone)
            selection = Selection(cone, footprint, n_of_z, everyone, self._seed, mean_density)
            return self._make_survey(selection, model), _survey_warnings(selection)

        self._survey_entries, warnings = comm.on_root(select)
        self.warnings += warnings

    def fill_stored_cone(
        self, cone: Cone, stored: StoredCatalogue, n_of_z: RedshiftTable | None
    ) -> None:
        """Fills the haloes that a finished run stored for its cone."""
        abundance = None
        if stored.abundance:
            abundance = BoxAbundance.from_arrays(cone.size**3, stored.abundance)
        self.fill_cone(cone, Haloes.of(stored.read(self.comm)), n_of_z, abundance)

    def _make_survey(
        self, selection: Selection, model: Mapping[str, float | str]
    ) -> dict[str, Any]:
        """Keeps or writes the survey and its randoms, and returns the report's entry."""
        config = self.config
        rows = selection.survey
        area = selection.footprint.effective_area * (180 / np.pi) ** 2
        count = round(config.survey.randoms * len(rows))
        if self._keep:
            self.survey = rows
            self.randoms = np.concatenate([np.recarray(0, RANDOM), *selection.randoms(count)]).view(
                np.recarray
            )
        if self._write:
            survey, randoms, picture = (self._folder / name for name in SURVEY_FILES)
            tables = as_tables(config)
            cards = {"AREA": area, "TUNIT1": "deg", "TUNIT2": "deg"}
            cards |= {f"HIERARCH {name.upper()}": value for name, value in model.items()}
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
        return {"survey": entry | {"box_repeats": selection.repeats}}


def _survey_warnings(selection: Selection) -> list[str]:
    if not len(selection.galaxies):
        return []  # the cone has had its own warning
    warnings = _shortfall(selection)
    if not len(selection.survey):
        warnings.append(
            f"the survey has no galaxies, of the cone's {len(selection.galaxies)}. "
            "Widen survey.footprint, or raise survey.n_of_z"
        )
    return warnings


def _shortfall(selection: Selection) -> list[str]:
    z = selection.redshifts
    volumes = selection.distances**2
    wanted = selection.wanted(z)
    reached = selection.density(z)
    if (wanted - reached) @ volumes <= _SHORTFALL * (wanted @ volumes):
        return []
    short = z[reached < wanted]
    worst = (reached[wanted > 0] / wanted[wanted > 0]).min()
    if np.all(wanted <= selection.mean_density(z)):
        remedy = "Velocities carry galaxies out of the cone's ends: widen it by 0.01 in redshift"
    else:
        remedy = "Lower galaxies.log_m_min, or raise galaxies.number_density"
    return [
        f"between z = {short[0]:.3g} and {short[-1]:.3g} the run has fewer galaxies than "
        f"survey.n_of_z asks, and at worst {worst:.0%} of them. NZ and the randoms follow what it "
        f"has. {remedy}"
    ]


def _draw(selection: Selection, path: Path, tables: dict[str, Any]) -> None:
    from coca_mpi.io.figures import save_figure, survey_figure

    rows = selection.survey
    z = selection.redshifts
    distances = selection.distances
    edges = z[::100]
    volumes = selection.footprint.effective_area / 3 * np.diff(distances[::100] ** 3)
    curves = {
        "The survey": ((edges[:-1] + edges[1:]) / 2, np.histogram(rows["Z"], edges)[0] / volumes),
        "All the run's galaxies": (z, selection.available),
        "Asked for": (z, selection.wanted(z)),
    }
    save_figure(survey_figure(rows, np.interp(rows["Z"], z, distances), curves), path, tables)
