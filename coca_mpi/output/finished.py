"""A finished run's folder: the inputs that a run keeps there, and how later commands read it."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import neutrinos_of, spectrum_of
from coca_mpi.io.archives import Archive, save_archive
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
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.footprint_file import read_footprint, write_footprint

# Input files may move between two jobs of one run, and sources change no shell or halo.
_FILE_KEYS = (
    "initial.power_spectrum",
    "initial.field",
    "initial.white_noise",
    "emulator.model",
    "survey.footprint",
    "survey.n_of_z",
    "lensing",
)


def keep_inputs(record: RunRecord, spectrum: LinearSpectrum, n_of_z: RedshiftTable | None) -> None:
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
    if n_of_z is not None:
        arrays["z"] = n_of_z.redshifts
        arrays["n_of_z"] = n_of_z.values
    if arrays:
        save_archive("run record", folder / INPUTS, card, arrays)
    if config.survey.footprint and config.galaxies:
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

    def check_own(self, path: Path, tables: JsonDict) -> None:
        """Refuse a file in the folder whose recorded config, `tables`, is that of another run."""
        free = [*INCIDENTAL, *_FILE_KEYS]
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

    def n_of_z(self) -> RedshiftTable | None:
        """Return the survey's number density in (h/Mpc)³, if the folder holds it."""
        archive = self._inputs()
        if archive is None or not self.tables.get("survey", {}).get("n_of_z"):
            return None
        return RedshiftTable(archive["z"], archive["n_of_z"])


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
