"""The files, log lines and warnings for galaxies and surveys. A run and `galaxies` share them."""

import logging
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies, measured_shift
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mean_density import BoxAbundance
from coca_mpi.catalogues.mocks import Mock, model_as_run, populate_box, populate_cone, select_survey
from coca_mpi.catalogues.survey import GALAXY, RANDOM, Selection, box_repeats
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.columns import write_columns
from coca_mpi.io.fits import write_table
from coca_mpi.io.groups import CONE_GALAXIES, StoredCatalogue, catalogue_name, write_galaxies
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.haloes import catalogue_header
from coca_mpi.output.snapshots import power_mesh, table_files
from coca_mpi.output.statistics import run_multipoles
from coca_mpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)
_SHORTFALL = 0.01  # of the galaxies that n(z) asks for, that goes without a warning
_NO_ABUNDANCE = (
    "the run did not count the whole box's haloes across its cone, so the mean density is fitted "
    "to the cone's own galaxies. In a small field, counts then scatter too little between seeds. "
    "A new run with these [galaxies] and [survey] counts them"
)


@dataclass
class GalaxyMaker:
    """Calls the functions of `catalogues.mocks`, and may `write` or `keep` what they make.

    `entries` and `warnings` are for the report. The `survey` and its `randoms` are empty off the
    root.
    """

    comm: Communicator
    config: Config
    background: Background
    write: bool
    keep: bool

    def __post_init__(self) -> None:
        self._folder = Path(self.config.output.directory)
        self.on_cone: Galaxies | None = None
        self.survey: np.recarray | None = None
        self.randoms: np.recarray | None = None
        self.warnings: list[str] = []
        self._box_shifts: dict[int, float | None] = {}  # dex, by output number
        self._cone_shift: float | None = None
        self._survey_entries: JsonDict = {}

    @property
    def entries(self) -> JsonDict:
        """The models as they were run, and the survey's size."""
        if not self.config.galaxies:
            return {}

        def model(shift: float | None) -> JsonDict | None:
            return None if shift is None else asdict(model_as_run(self.config, shift))

        boxes = [model(shift) for _, shift in sorted(self._box_shifts.items())]
        return {
            "galaxies": {"boxes": boxes, "cone": model(self._cone_shift)},
            **self._survey_entries,
        }

    def fill_box(self, number: int, a: float, haloes: Haloes) -> Galaxies:
        """Fill this rank's haloes of an output, and write its galaxies' files. Collective."""
        comm = self.comm
        config = self.config
        mock = populate_box(comm, config, self.background, haloes, a)
        self._box_shifts[number] = mock.shift
        self._announce(mock, config.box.size**3, f"at z = {1 / a - 1:.4g}")
        if self.write and config.output_times:
            self._write_galaxies(f"galaxies_{number:03d}.hdf5", mock, a)
            side = power_mesh(config)
            path = table_files(config, number)["galaxy_multipoles"]
            table = run_multipoles(
                comm, config, self.background, side, a, mock.galaxies, "galaxies"
            )
            comm.on_root(lambda: write_columns(path, *table, as_tables(config)))
        return mock.galaxies

    def recover_shifts(self, outputs: int) -> None:
        """Work out the shifts of the outputs that were written before a checkpoint. Collective."""
        comm = self.comm
        options = self.config.galaxies
        for number in sorted(set(range(outputs)) - self._box_shifts.keys()):
            path = self._folder / catalogue_name(number)
            shift = None
            if options.number_density is None:
                shift = 0.0
            elif stored := comm.on_root(partial(StoredCatalogue.open, path)):
                haloes = Haloes(**stored.read(comm))
                shift = measured_shift(comm, haloes, options, self.config.box.size**3)
            self._box_shifts[number] = shift

    def fill_cone(
        self,
        cone: Cone,
        haloes: Haloes,
        n_of_z: RedshiftTable | None,
        abundance: BoxAbundance | None,
    ) -> None:
        """Fill this rank's haloes of a cone, and select the survey if there is one. Collective."""
        comm = self.comm
        config = self.config
        if not abundance and (config.survey or config.galaxies.number_density):
            self.warnings.append(_NO_ABUNDANCE)
        mock = populate_cone(comm, config, cone, haloes, abundance)
        self.on_cone, self._cone_shift = mock
        self._announce(mock, cone.volume, "on the light-cone")
        if self.write:
            self._write_galaxies(CONE_GALAXIES, mock, cone.a_near)
        if not config.survey:
            return
        self.survey = np.recarray(0, GALAXY)
        self.randoms = np.recarray(0, RANDOM)
        gathered = mock.galaxies.routed(comm, np.zeros(len(mock.galaxies), np.int64))

        def on_root() -> tuple[JsonDict, list[str]]:
            selection = select_survey(config, cone, Mock(gathered, mock.shift), n_of_z, abundance)
            return self._store_survey(selection, mock.shift), _survey_warnings(selection)

        self._survey_entries["survey"], warnings = comm.on_root(on_root)
        self.warnings += warnings

    def _announce(self, mock: Mock, volume: float, where: str) -> None:
        """Log the number of galaxies in a `volume` in (Mpc/h)³, or warn of none. Collective."""
        count, centrals = self.comm.sum([len(mock.galaxies), mock.galaxies.is_central.sum()])
        if not count:
            self.warnings.append(
                f"there are no galaxies {where}: lower galaxies.log_m_min, or take a larger "
                "volume or smaller cells, for more haloes"
            )
        elif self.comm.is_root:
            log.info(
                "%d galaxies %s: %.3g (h/Mpc)^3, %.0f%% satellites%s",
                count,
                where,
                count / volume,
                100 - 100 * centrals / count,
                f", masses shifted by {mock.shift:+.3f} dex" if mock.shift else "",
            )

    def _stored_model(self, shift: float) -> dict[str, float | str]:
        """Return the keys of [galaxies] that have a value, as they were run."""
        model = asdict(model_as_run(self.config, shift))
        return {name: value for name, value in model.items() if value is not None}

    def _write_galaxies(self, name: str, mock: Mock, a: float) -> None:
        """Write all ranks' galaxies to one file in the run's folder. Collective."""
        write_galaxies(
            self.comm,
            self._folder / name,
            catalogue_header(self.config, self.background, a),
            mock.galaxies.columns(),
            as_tables(self.config),
            self._stored_model(mock.shift),
        )

    def _store_survey(self, selection: Selection, shift: float) -> JsonDict:
        """Keep or write the survey and its randoms, and return the report's entry."""
        config = self.config
        folder = self._folder
        rows = selection.survey
        area = selection.footprint.effective_area * (180 / np.pi) ** 2
        count = round(config.survey.randoms * len(rows))
        if self.keep:
            self.survey = rows
            chunks = [np.recarray(0, RANDOM), *selection.randoms(count)]
            self.randoms = np.concatenate(chunks).view(np.recarray)
            del chunks
        if self.write:
            tables = as_tables(config)
            cards = {"AREA": area, "TUNIT1": "deg", "TUNIT2": "deg"}
            for name, value in self._stored_model(shift).items():
                cards[f"HIERARCH {name.upper()}"] = value
            randoms = selection.randoms(count)
            write_table("survey", folder / "survey.fits", GALAXY, len(rows), [rows], cards, tables)
            write_table("survey", folder / "randoms.fits", RANDOM, count, randoms, cards, tables)
            if config.output.pictures:
                _draw(selection, folder / "survey.png", tables)
        log.info(
            "the survey has %d galaxies and %d randoms, in %.5g square degrees",
            len(rows),
            count,
            area,
        )
        repeats = box_repeats(selection.cone, selection.footprint, selection.table)
        return {"galaxies": len(rows), "randoms": count, "area": area, "box_repeats": repeats}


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
    """Return a warning if the run has too few galaxies for survey.n_of_z."""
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


def _draw(selection: Selection, path: Path, tables: JsonDict) -> None:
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
