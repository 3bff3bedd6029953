"""Reads the parts of a finished run for one rank, which needs no other rank to do so."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mean_density import BoxAbundance
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.columns import read_columns, read_columns_config
from coca_mpi.io.fits import UNSEEN, read_table
from coca_mpi.io.formats import read_stamp
from coca_mpi.io.gadget import Batch, file_names, wrapped
from coca_mpi.io.groups import CONE_HALOES
from coca_mpi.io.ownership import Watch
from coca_mpi.io.snapshots import OwnParticles
from coca_mpi.output.finished import FinishedRun, survey_files
from coca_mpi.output.folder import SUMMARY, bulky_files
from coca_mpi.output.lensing import CROSS_SPECTRA, read_cross_spectra
from coca_mpi.parallel.regions import Share
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.inputs import SkyInputs
from coca_mpi.sky.lensing import CrossSpectra
from coca_mpi.sky.shells import Shells

log = logging.getLogger(__name__)
P = ParamSpec("P")
T = TypeVar("T")


def _guarded(
    read: Callable[Concatenate["StoredRun", P], T],
) -> Callable[Concatenate["StoredRun", P], T]:
    """Make a method refuse to return what it read from a folder that has been rewritten."""

    @wraps(read)
    def guarded(stored: "StoredRun", /, *arguments: P.args, **options: P.kwargs) -> T:
        folder = stored.run.folder
        with stored.watch.guarding():
            try:
                return read(stored, *arguments, **options)
            except InputError as error:
                if (folder / SUMMARY).exists() and not bulky_files(folder):
                    raise InputError(
                        f"{error}. With --summary-only, a run keeps no such file"
                    ) from None
                raise

    return guarded


@dataclass(frozen=True)
class StoredRun:
    """A finished run, the `watch` on its report, and this rank's `share` of its files' rows.

    It serves as the run's `RunInputs`.
    """

    run: FinishedRun
    config: Config
    watch: Watch
    share: Share

    def confirm(self) -> None:
        self.watch.confirm()

    @cached_property
    @_guarded
    def spectrum(self) -> LinearSpectrum:
        return self.run.spectrum(self.config)

    @cached_property
    @_guarded
    def cover(self) -> Footprint | None:
        return self.run.cover(self.config)

    @cached_property
    @_guarded
    def sky(self) -> SkyInputs:
        config = self.config.changed("lensing", sources=())
        inherited = list(survey_files(config))
        sky = self.run.survey_inputs(config, inherited)
        if self.share.rank == 0:
            for warning in self.run.changed_files(sky, inherited):
                log.warning("%s", warning)
        return sky._replace(cover=self.cover)

    @cached_property
    @_guarded
    def abundance(self) -> BoxAbundance | None:
        if not (self.config.lightcone.haloes and self.config.lightcone.z_max):
            return None
        arrays = self.run.catalogue(CONE_HALOES).abundance
        return BoxAbundance.from_arrays(self.config.box.size**3, arrays) if arrays else None

    def _missing(self, name: str, remedy: str | None) -> InputError:
        """Word the lack of a file. The `remedy` is the setting that would have stored it."""
        folder = self.run.folder
        if remedy:
            return InputError(f"the run in {folder} did not store {name}: that needs {remedy}")
        return InputError(f"{folder / name} is missing")

    def _particle_files(self, stem: str, remedy: str | None) -> OwnParticles:
        firsts = [file_names(self.run.folder / stem, files)[0] for files in (1, 2)]
        first = next((path for path in firsts if path.exists()), None)
        if first is None:
            raise self._missing(firsts[0].name, remedy)
        particles = OwnParticles.open(first)
        for path, tables in zip(particles.files, particles.configs, strict=True):
            self.run.check_own(path, tables)
        return particles

    def _check_time(self, path: Path, a: float, number: int) -> None:
        expected = self.config.output_times[number]
        if not np.isclose(a, expected):
            raise InputError(
                f"{path} is at z = {1 / a - 1:.6g}, and the run's output {number} at "
                f"z = {1 / expected - 1:.6g}"
            )

    def _snapshot_files(self, number: int) -> OwnParticles:
        output = self.config.output
        remedy = None
        if not output.particles:
            remedy = "output.particles = true"
            if output.subsample:
                remedy += ". Some of its particles are in the snapshot's `subsample`"
        particles = self._particle_files(f"snapshot_{number:03d}", remedy)
        self._check_time(particles.files[0], particles.a, number)
        return particles

    def unwritten(self, name: str) -> None:
        """Refuse a part of today's snapshot, which a run with no outputs makes but never writes."""
        raise self._missing(f"today's {name}", "output.redshifts = [0]")

    @_guarded
    def ids(self, number: int) -> np.ndarray:
        return self._snapshot_files(number).ids(self.share)

    @_guarded
    def positions(self, number: int) -> np.ndarray:
        return wrapped(self._snapshot_files(number).positions(self.share), self.config.box.size)

    @_guarded
    def velocities(self, number: int) -> np.ndarray:
        return self._snapshot_files(number).velocities(self.share)

    @_guarded
    def displacements(self, number: int) -> np.ndarray:
        """Return the shortest displacements that lead to the stored positions."""
        box = self.config.box
        particles = self._snapshot_files(number)
        index = particles.ids(self.share).astype(np.int64) - 1
        lattice = np.column_stack(np.unravel_index(index, (box.particles,) * 3)) * box.cell
        displacements = particles.positions(self.share) - lattice
        displacements -= box.size * np.rint(displacements / box.size)
        return displacements.astype(np.float32)

    @_guarded
    def subsample(self, number: int) -> Batch:
        particles = self._particle_files(f"subsample_{number:03d}", None)
        self._check_time(particles.files[0], particles.a, number)
        share = self.share
        positions = wrapped(particles.positions(share), self.config.box.size)
        return Batch(particles.ids(share), positions, particles.velocities(share))

    @_guarded
    def cone_particles(self) -> Batch:
        particles = self._particle_files("lightcone", None)
        share = self.share
        positions = particles.positions(share).astype(np.float32)
        velocities = particles.velocities(share)
        return Batch(particles.ids(share), positions, velocities, particles.scale_factors(share))

    def _catalogue(self, name: str, subject: str, number: int | None) -> dict[str, np.ndarray]:
        """Read a catalogue of the output `number`, or else of the cone."""
        stored = self.run.catalogue(name, subject)
        if number is not None:
            self._check_time(stored.path, stored.header["Time"], number)
        return stored.read_share(self.share, members=True)

    @_guarded
    def haloes(self, name: str, number: int | None = None) -> Haloes:
        columns = self._catalogue(name, "haloes", number)
        columns["lengths"] = columns["lengths"].astype(np.int64)
        return Haloes(**columns)

    @_guarded
    def galaxies(self, name: str, number: int | None = None) -> Galaxies:
        return Galaxies(**self._catalogue(name, "galaxies", number))

    def _fits(self, kind: str, name: str, stop: int | None = None) -> np.ndarray:
        path = self.run.folder / name
        rows, header = read_table(kind, path, stop)
        self.run.check_own_fits(path, header["CONFIG"])
        return rows

    @_guarded
    def survey(self, name: str) -> np.recarray:
        """Return a survey or its randoms: all the rows on the first rank, and none elsewhere."""
        rows = self._fits("survey", name, None if self.share.rank == 0 else 0)
        return rows.view(np.recarray)

    @_guarded
    def shell_mass(self, shells: Shells, shell: int) -> np.ndarray:
        return self.run.shell_mass(shells, shell).astype(np.float32)

    def _maps(self, name: str) -> np.ndarray:
        """Return a file's RING maps, (maps, pixels), with NaN where they have no data."""
        rows = self._fits("lensing map", name)
        maps = np.stack([rows[title].ravel() for title in rows.dtype.names or ()])
        maps[maps == np.float32(UNSEEN)] = np.nan
        return maps

    @_guarded
    def kappa(self, source: int) -> np.ndarray:
        return self._maps(f"kappa_{source:03d}.fits")[0]

    @_guarded
    def shear(self, source: int) -> np.ndarray:
        return self._maps(f"shear_{source:03d}.fits")

    def lensing_mask(self, source: int) -> np.ndarray:
        return ~np.isnan(self.kappa(source))

    @_guarded
    def lensing_cross(self, sources: int) -> CrossSpectra:
        """Return the spectra between sources. An earlier release's run has only the diagonal."""
        folder = self.run.folder
        path = folder / CROSS_SPECTRA
        if path.exists():
            self.run.check_own(path, read_stamp("table of cross-spectra", path))
        elif sources > 1:
            remedy = "the command `lensing` makes it from the run's shells"
            if "seed" in self.run.tables["lightcone"]:  # the key and the file are of one release
                raise InputError(f"{path} is missing: {remedy}")
            log.warning("the run has no %s, so cross-spectra are NaN: %s", CROSS_SPECTRA, remedy)
        return read_cross_spectra(folder, sources)

    @_guarded
    def lensing_column(self, source: int, title: str) -> np.ndarray:
        """Return a column of a source's spectra. The multipoles "l" are integers."""
        path = self.run.folder / f"lensing_{source:03d}.txt"
        with reading(path):
            column = read_columns(path)[title]
        self.run.check_own(path, read_columns_config(path))
        return column.astype(np.int64) if title == "l" else column
