"""The files, log lines and warnings for galaxies. A run and the command `galaxies` share them."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mean_density import BoxAbundance
from coca_mpi.catalogues.mocks import (
    box_tracers,
    cone_tracers,
    mean_density_of,
    populate_box,
    populate_cone,
)
from coca_mpi.catalogues.occupation import Tracer, tracers_of
from coca_mpi.catalogues.survey import Selection, box_repeats, shared_footprint, survey_footprint
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.config.tracers import section_of, suffix_of
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.columns import write_columns
from coca_mpi.io.groups import StoredCatalogue, catalogue_name, galaxies_name, write_galaxies
from coca_mpi.output.haloes import catalogue_header
from coca_mpi.output.results import TracerResult
from coca_mpi.output.snapshots import power_mesh, table_files
from coca_mpi.output.statistics import run_multipoles
from coca_mpi.output.survey import square_degrees, survey_warnings, write_survey
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.inputs import SkyInputs

log = logging.getLogger(__name__)
_NO_ABUNDANCE = (
    "the run did not count the whole box's haloes across its cone, so the mean density is fitted "
    "to the cone's own galaxies. In a small field, counts then scatter too little between seeds. "
    "A new run with these [galaxies] and [survey] counts them"
)


@dataclass
class GalaxyMaker:
    """Calls the functions of `catalogues.mocks`, and may `write` or `keep` what they make.

    `entries` and `warnings` are for the report. `on_cone` has what is kept of each tracer's cone.
    """

    comm: Communicator
    config: Config
    background: Background
    write: bool
    keep: bool

    def __post_init__(self) -> None:
        self._folder = Path(self.config.output.directory)
        self.on_cone: dict[str, TracerResult] = {}
        self.warnings: list[str] = []
        # The tracers as they were run. An output's are empty if they can no longer be known.
        self._in_boxes: dict[int, dict[str, Tracer]] = {}
        self._on_cone: dict[str, Tracer] = {}
        self._surveys: dict[str, JsonDict] = {}

    @property
    def entries(self) -> JsonDict:
        """The models as they were run, and the surveys' sizes."""
        if self.config.tracers:
            return {"tracers": {name: self._entry(name) for name in self.config.tracers}}
        if not self.config.galaxies:
            return {}
        models = self._entry("")
        survey = models.pop("survey", None)
        return {"galaxies": models, "survey": survey} if survey else {"galaxies": models}

    def _entry(self, name: str) -> JsonDict:
        def model(tracers: dict[str, Tracer]) -> JsonDict | None:
            return {"number_density": None, **tracers[name].stored_keys} if tracers else None

        boxes = [model(self._in_boxes[number]) for number in sorted(self._in_boxes)]
        entry: JsonDict = {"boxes": boxes, "cone": model(self._on_cone)}
        if name in self._surveys:
            entry["survey"] = self._surveys[name]
        return entry

    def fill_box(self, number: int, a: float, haloes: Haloes) -> dict[str, Galaxies]:
        """Fill this rank's haloes of an output, and write its galaxies' files. Collective.

        Return each tracer's galaxies by its name, if they are kept.
        """
        config = self.config
        size = config.box.size
        self._in_boxes[number] = box_tracers(self.comm, config, haloes)
        kept = {}
        for name in config.all_tracers:
            tracer = self._in_boxes[number][name]
            galaxies = populate_box(self.background, size, a, haloes, tracer)
            self._announce(galaxies, tracer, size**3, f"at z = {1 / a - 1:.4g}")
            if self.write and config.output_times:
                self._write_galaxies(number, galaxies, tracer, a)
                self._write_multipoles(number, galaxies, tracer, a)
            if self.keep:
                kept[name] = galaxies
        return kept

    def recover_shifts(self, outputs: int) -> None:
        """Work out the shifts of the outputs that were written before a checkpoint. Collective."""
        comm = self.comm
        config = self.config
        for number in sorted(set(range(outputs)) - self._in_boxes.keys()):
            path = self._folder / catalogue_name(number)
            tracers = {}
            if not any(each.number_density for each in config.all_tracers.values()):
                tracers = tracers_of(config, lambda tracer: 0.0)
            elif stored := comm.on_root(partial(StoredCatalogue.open, path)):
                tracers = box_tracers(comm, config, Haloes(**stored.read(comm)))
            self._in_boxes[number] = tracers

    def fill_cone(
        self, cone: Cone, haloes: Haloes, sky: SkyInputs, abundance: BoxAbundance | None
    ) -> None:
        """Fill this rank's haloes of a cone, and select the surveys if asked to. Collective."""
        comm = self.comm
        config = self.config
        has_density = any(each.number_density for each in config.all_tracers.values())
        if not abundance and (config.survey or has_density):
            self.warnings.append(_NO_ABUNDANCE)
        self._on_cone = cone_tracers(comm, config, cone, haloes, abundance)
        footprint = None
        if config.survey:
            footprint = shared_footprint(comm, partial(survey_footprint, config, cone))
        for name in config.all_tracers:
            tracer = self._on_cone[name]
            # Galaxies that are kept stay on the ranks of their haloes.
            galaxies = populate_cone(comm, cone, haloes, tracer, evenly=not self.keep)
            self._announce(galaxies, tracer, cone.volume, "on the light-cone")
            if self.write:
                self._write_galaxies(None, galaxies, tracer, cone.a_near)
            if self.keep:
                self.on_cone[name] = TracerResult(lightcone_galaxies=galaxies)
            if footprint:
                density = mean_density_of(comm, cone, galaxies, tracer, abundance)
                n_of_z = sky.n_of_z_of(name)
                self._survey(Selection(comm, cone, footprint, n_of_z, galaxies, tracer, density))

    def _announce(self, galaxies: Galaxies, tracer: Tracer, volume: float, where: str) -> None:
        """Log the number of galaxies in a `volume` in (Mpc/h)³, or warn of none. Collective."""
        count, centrals = self.comm.sum([len(galaxies), galaxies.is_central.sum()])
        self.warnings += [f"{where}, {warning}" for warning in tracer.warnings]
        if not count:
            self.warnings.append(
                f"there are no {tracer.label} {where}: lower {section_of(tracer.name)}.log_m_min, "
                "or take a larger volume or smaller cells, for more haloes"
            )
        elif self.comm.is_root:
            log.info(
                "%d %s %s: %.3g (h/Mpc)^3, %.0f%% satellites%s",
                count,
                tracer.label,
                where,
                count / volume,
                100 - 100 * centrals / count,
                f", masses shifted by {tracer.shift:+.3f} dex" if tracer.shift else "",
            )

    def _write_galaxies(
        self, number: int | None, galaxies: Galaxies, tracer: Tracer, a: float
    ) -> None:
        """Write all ranks' galaxies of an output, or else of the cone, to one file. Collective."""
        write_galaxies(
            self.comm,
            self._folder / galaxies_name(number, tracer.name),
            catalogue_header(self.config, self.background, a),
            galaxies.columns(),
            as_tables(self.config),
            tracer.stored_keys,
        )

    def _write_multipoles(self, number: int, galaxies: Galaxies, tracer: Tracer, a: float) -> None:
        config = self.config
        path = table_files(config, number)[f"galaxy_multipoles{suffix_of(tracer.name)}"]
        side = power_mesh(config)
        table = run_multipoles(self.comm, config, self.background, side, a, galaxies, tracer.label)
        self.comm.on_root(lambda: write_columns(path, *table, as_tables(config)))

    def _survey(self, selection: Selection) -> None:
        """Keep or write a survey and its randoms, and note it for the report. Collective."""
        config = self.config
        tracer = selection.tracer
        random_count = round(config.survey.randoms * selection.count)
        if self.keep:
            kept = self.on_cone[tracer.name]
            kept.survey, kept.randoms = selection.gathered(random_count)
        if self.write:
            write_survey(config, selection, random_count)
        self.warnings += survey_warnings(selection, config.n_of_z_key(tracer.name))

        def summarise() -> JsonDict:
            area = square_degrees(selection)
            log.info(
                "the survey has %d %s and %d randoms, in %.5g square degrees",
                selection.count,
                tracer.label,
                random_count,
                area,
            )
            assert selection.footprint.whole is not None
            return {
                "galaxies": selection.count,
                "randoms": random_count,
                "area": area,
                "box_repeats": box_repeats(
                    selection.cone, selection.footprint.whole, selection.table
                ),
            }

        self._surveys[tracer.name] = self.comm.on_root(summarise)
