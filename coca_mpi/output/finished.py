"""A finished run's folder: the inputs that a run keeps there, and how later commands read it."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coca_mpi.config.schema import Config, load_config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of, neutrinos_of, spectrum_of
from coca_mpi.io.archives import Archive, save_archive
from coca_mpi.io.fits import read_shell
from coca_mpi.io.groups import CONE_HALOES, StoredCatalogue
from coca_mpi.io.ownership import unchanged
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.folder import (
    FOOTPRINT,
    INPUTS,
    PRODUCT_KEYS,
    REPORT,
    finished_record,
    is_simulated,
)
from coca_mpi.output.record import INCIDENTAL, RunRecord, first_difference
from coca_mpi.output.shells import shell_path
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint, read_mask, write_footprint
from coca_mpi.sky.inputs import SkyInputs, read_sky_inputs
from coca_mpi.sky.shells import Shells

# Input files may move between two jobs of one run, and sources change no shell or halo.
_FILE_KEYS = (
    "initial.power_spectrum",
    "initial.field",
    "initial.white_noise",
    "emulator.model",
    "survey.footprint",
    "lensing",
)


def survey_files(config: Config) -> dict[str, str]:
    """Return the survey's footprint and each n(z), as far as they are set, by key."""
    footprint = {"survey.footprint": config.survey.footprint} if config.survey.footprint else {}
    return footprint | config.n_of_z_files


def _array_names(key: str) -> tuple[str, str]:
    """Name the kept redshifts and densities of the n(z) under a key."""
    return ("z", "n_of_z") if key == "survey.n_of_z" else (f"{key}.z", key)


def keep_inputs(record: RunRecord, spectrum: LinearSpectrum, sky: SkyInputs) -> None:
    """Store in the run's folder what later commands would otherwise read from the user's files."""
    config = record.config
    folder = Path(config.output.directory)
    card = dict(record.card)
    arrays = {}
    if config.initial.power_spectrum != "eisenstein-hu":
        arrays["k"] = spectrum.k
        arrays["power"] = spectrum.power
        arrays["band"] = np.array(spectrum.band)
        card["spectrum"] = {
            "source": spectrum.source,
            "a_s": spectrum.a_s,
            "matter_sigma_8": spectrum.matter_sigma_8,
        }
    for key, table in sky.n_of_z_tables:
        arrays.update(zip(_array_names(key), table, strict=True))
    if arrays:
        save_archive("run record", folder / INPUTS, card, arrays)
    if config.survey.footprint and config.all_tracers:
        footprint = read_footprint(config.survey.footprint)
        write_footprint(folder / FOOTPRINT, footprint, card["config"])


def _literal(value: object) -> object:
    """Escape each $ in a stored value, whose paths must not be expanded a second time."""
    if isinstance(value, list):
        return [_literal(each) for each in value]
    return value.replace("$", "$$") if isinstance(value, str) else value


@dataclass(frozen=True)
class FinishedRun:
    """A finished run's folder, its resolved config as `tables`, and its inputs' `checksums`."""

    folder: Path
    tables: JsonDict
    checksums: dict[str, int]

    def as_defaults(self) -> JsonDict:
        """Return a copy of the tables for the config reader, which a command may change."""
        return {
            section: {key: _literal(value) for key, value in keys.items()}
            for section, keys in self.tables.items()
        }

    def config(self) -> Config:
        """Return the run's config, with today's paths of its folder and its footprint's copy."""
        folder = self.folder.absolute()
        config = load_config(self.as_defaults()).changed("output", directory=str(folder))
        if config.survey.footprint and (folder / FOOTPRINT).exists():
            config = config.changed("survey", footprint=str(folder / FOOTPRINT))
        return config

    def check_own(self, path: Path, tables: JsonDict) -> None:
        """Refuse a file in the folder whose recorded config, `tables`, is that of another run."""
        free = [*INCIDENTAL, *_FILE_KEYS, *(f"{section}.n_of_z" for section in self.tables)]
        if is_simulated(path):  # it may be shared with other rows of a suite
            free += PRODUCT_KEYS
        if change := first_difference(tables, self.tables, free):
            raise InputError(f"{path} is not of the run in {self.folder}: {change}")

    def _inputs(self) -> Archive | None:
        """Open the inputs that the run kept. It may have had none, or be of an older release."""
        path = self.folder / INPUTS
        if not path.exists():
            return None
        archive = Archive("run record", path)
        self.check_own(path, archive.card["config"])
        if archive.card["checksums"] != self.checksums:
            raise InputError(f"{path} is not of the run in {self.folder}: its inputs differ")
        return archive

    def spectrum(self, config: Config) -> LinearSpectrum:
        """Return the linear spectrum that the run used. `config` says where else to look for it."""
        archive = self._inputs()
        if archive is None or "spectrum" not in archive.card:
            return self._spectrum_made_again(config)
        card = archive.card["spectrum"]
        low, high = archive["band"]
        spectrum = LinearSpectrum(
            archive["k"], archive["power"], card["source"], (low, high), card["a_s"]
        )
        spectrum.matter_sigma_8 = card["matter_sigma_8"]
        spectrum.neutrinos = neutrinos_of(config)
        return spectrum

    def _spectrum_made_again(self, config: Config) -> LinearSpectrum:
        checksum = self.checksums.get("initial.power_spectrum")
        if checksum is None:
            return spectrum_of(config)
        lacking = f"{self.folder} has no {INPUTS}, so it needs the run's own initial.power_spectrum"
        try:
            spectrum = spectrum_of(config)
        except InputError as error:
            raise InputError(f"{lacking}: {error}") from None
        if spectrum_checksum(spectrum) != checksum:
            raise InputError(f"{lacking}, but {config.initial.power_spectrum} has changed since")
        return spectrum

    def _n_of_z_tables(self, keys: Sequence[str]) -> dict[str, RedshiftTable]:
        """Return the number densities in (h/Mpc)³ that the folder holds under any of the keys."""
        wanted = [key for key in keys if key.endswith("n_of_z")]
        archive = self._inputs() if wanted else None
        if archive is None:
            return {}
        return {
            key: RedshiftTable(*(archive[name] for name in _array_names(key))) for key in wanted
        }

    def survey_inputs(self, config: Config, inherited: Sequence[str]) -> SkyInputs:
        """Read the survey's files. An n(z) whose key is `inherited` is the run's copy, if any."""
        kept = self._n_of_z_tables(inherited)
        sky = read_sky_inputs(config.with_values(dict.fromkeys(kept)), background_of(config))
        return sky._replace(n_of_z_tables=(*sky.n_of_z_tables, *kept.items()))

    def changed_files(self, sky: SkyInputs, inherited: Sequence[str]) -> list[str]:
        """Warn of inherited files that have changed, where the run kept no copy of them."""
        return [
            f"{key} does not read as it did for the run in {self.folder}, and is used as it is now"
            for key, checksum in sky.checksums
            if key in inherited and checksum != self.checksums.get(key)
        ]

    def catalogue(self, name: str, subject: str = "haloes") -> StoredCatalogue:
        """Open one of the run's catalogues, of "haloes" or of "galaxies"."""
        path = self.folder / name
        stored = StoredCatalogue.open(path)
        if stored is None or stored.subject != subject:
            raise InputError(f"{path} is missing, or is not a catalogue of {subject}")
        self.check_own(path, stored.config)
        return stored

    def cover(self, config: Config) -> Footprint | None:
        """Return the part of the sky that the run made around its footprint, if it had one."""
        if "survey.footprint" not in self.checksums:
            return None
        nearest = shell_path(self.folder, 0)
        if nearest.exists() and (cover := read_mask(nearest)):
            return cover
        # A shell of format version 1 has no mask.
        haloes = StoredCatalogue.open(self.folder / CONE_HALOES)
        if haloes and haloes.cover:
            self.check_own(haloes.path, haloes.config)
            return Footprint(**haloes.cover)
        footprint = self.tables["survey"]["footprint"]
        config = config.with_values(dict.fromkeys(config.n_of_z_files))
        config = config.changed("survey", footprint=footprint)
        with suppress(InputError):
            sky = read_sky_inputs(config.changed("lensing", sources=()), background_of(config))
            if ("survey.footprint", self.checksums["survey.footprint"]) in sky.checksums:
                return sky.cover
        raise InputError(
            f"the shells in {self.folder} have a part of the sky, and do not say which: put back "
            f"the run's {CONE_HALOES}, or its survey.footprint at {footprint}"
        )

    def check_own_fits(self, path: Path, config_card: str) -> None:
        """Refuse a FITS file whose card CONFIG is that of another run."""
        with suppress(json.JSONDecodeError):  # a quote in a path could spoil a version 1 header
            self.check_own(path, json.loads(config_card))

    def shell_mass(self, shells: Shells, shell: int) -> np.ndarray:
        """Open one of the run's shells, a RING map in 10¹⁰ M☉/h a pixel, and refuse another's."""
        path = shell_path(self.folder, shell)
        mass, header = read_shell(path)
        if len(mass) != shells.pixels or not np.isclose(header["CHI_MAX"], shells.edges[shell + 1]):
            raise InputError(f"{path} is not of the run in {self.folder}")
        self.check_own_fits(path, header["CONFIG"])
        return mass


def spectrum_checksum(spectrum: LinearSpectrum) -> int:
    """Return the checksum that a run records of a user's table. Round-off does not change it."""
    return zlib.crc32(np.log([spectrum.k, spectrum.power]).round(4).tobytes())


@contextmanager
def reading_run(comm: Communicator, folder: Path) -> Iterator[FinishedRun]:
    """Read a finished run, and write nothing more once another job starts to replace it.

    The report is the first file that such a job removes, and the last that it writes. Collective.
    """
    with unchanged(comm, [folder / REPORT]):
        record = comm.on_root(lambda: finished_record(folder))
        yield FinishedRun(folder, record["config"], record["checksums"])
