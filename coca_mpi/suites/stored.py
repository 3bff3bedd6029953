"""Reads a suite's files."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.io.archives import reading
from coca_mpi.io.file_kinds import refuse_other_kind
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import check_version
from coca_mpi.output.folder import inputs_of
from coca_mpi.output.record import INCIDENTAL, first_difference
from coca_mpi.suites.summary import GROUP, ORIGIN, SummaryRecord

LIST = "suite.csv"
ARRAYS = "suite.hdf5"
GALAXY_MODELS = (
    "coca_mpi/galaxy_models"  # each report's, as JSON, for runs whose folders are deleted
)
SIMULATED = "coca_mpi/simulated"  # as `finished`, but also true of a run that lacks its summary


def stored_text(value: object) -> str:
    """Return valid Unicode, in which the bytes of a file name that is not UTF-8 are escaped."""
    return str(value).encode(errors="backslashreplace").decode()


def _as_list(data: h5py.Dataset) -> list:
    return (data.asstr() if data.dtype == object else data)[:].tolist()


class StoredSuite:
    """The suite.hdf5 in a folder. It is empty if there is no such file, or no folder.

    command: the one that wrote it: "run", "galaxies" or "lensing".
    folders, rows, seeds: of every run, in the order of the file's arrays.
    parameters, labels: the table's columns, by key and by title, in that order too.
    finished: each simulated run's index in the arrays, by the name of the run's folder.
    """

    def __init__(self, folder: Path | None) -> None:
        self.command = "run"
        self.folders: list[str] = []
        self.rows: list[int] = []
        self.seeds: list[int] = []
        self.parameters: dict[str, list] = {}
        self.labels: dict[str, list] = {}
        self.finished: dict[str, int] = {}
        self.sources = 0  # the most lensing sources that a run has
        if folder is None or not (folder / ARRAYS).exists():
            return
        self._path = folder / ARRAYS
        refuse_other_kind("suite", self._path)
        with reading(self._path), open_hdf5(self._path) as file:
            version = file["coca_mpi"].attrs["format_version"]
        check_version("suite", version, self._path)
        with reading(self._path), open_hdf5(self._path) as file:
            self._read(file)
        self._warnings: dict[str, str] = {}
        with suppress(OSError, ValueError, KeyError, csv.Error):  # it is the user's to edit
            rows = csv.DictReader(self._path.with_name(LIST).read_text("utf-8").splitlines())
            self._warnings = {row["folder"]: row["warnings"] for row in rows}

    @property
    def has_table(self) -> bool:
        """Whether its runs are rows of --parameters."""
        return any(name.startswith("row_") for name in self.folders)

    @property
    def has_only_seeds(self) -> bool:
        """Whether its runs are those of --seeds with no table."""
        return bool(self.folders) and not self.has_table

    def _read(self, file: h5py.File) -> None:
        self.command = file["coca_mpi"].attrs.get("command", "run")
        self._first_row = json.loads(file["coca_mpi/config"][()])
        self.folders = _as_list(file["folder"])
        self.rows = _as_list(file["row"])
        self.seeds = _as_list(file["seed"])
        done = file[SIMULATED if SIMULATED in file else "finished"][:]
        self.finished = {name: index for index, name in enumerate(self.folders) if done[index]}
        self.parameters = {key: _as_list(data) for key, data in file.get("parameters", {}).items()}
        order = list(file["theta"].attrs["names"])  # HDF5 lists a group by the alphabet
        self.parameters = {key: self.parameters[key] for key in (*order, *self.parameters)}
        self.labels = {unquote(name): _as_list(v) for name, v in file.get("labels", {}).items()}
        self._sigma_8 = _as_list(file["sigma_8"])
        # Version 1 of the file has no models.
        self._models = json.loads(file[GALAXY_MODELS][()]) if GALAXY_MODELS in file else []
        self.sources = file["lensing/l"].shape[1] if "lensing/l" in file else 0
        self._origins = _as_list(file[ORIGIN]) if ORIGIN in file else []
        self._shapes = {name: data.shape[1:] for name, data in file.get(GROUP, {}).items()}

    def difference(
        self, config: Config, first_row: Config, keys: Sequence[str], may_move: bool
    ) -> str | None:
        """Say how `config` differs from the finished run of its folder. `keys` are the table's.

        If input files `may_move`, another path is taken for the same file.
        """
        index = self.finished[Path(config.output.directory).name]
        now = as_tables(config)
        columns = {**self.parameters, "initial.seed": self.seeds}
        for name in (*columns, *keys):
            section, key = name.rsplit(".", 1)
            column = columns.get(name)
            value = config.value(name)
            before = column[index] if column else self._first_row.get(section, {}).get(key, value)
            if name not in INCIDENTAL and before not in (now[section][key], stored_text(value)):
                return f"{name} was {before!r} and is now {value!r}"
        moved = [key for key, name in inputs_of(config).items() if name and "/" in name]
        free = (*INCIDENTAL, *columns, *keys, *(moved if may_move else ()))
        return first_difference(self._first_row, as_tables(first_row), free)

    def report(self, name: str) -> JsonDict:
        """Return as much of a finished run's report as the suite's files hold."""
        warnings = [self._warnings[name]] if self._warnings.get(name) else []
        index = self.finished[name]
        models = (self._models and self._models[index]) or {}
        return {"sigma_8": self._sigma_8[index], "warnings": warnings, **models}

    def summary_record(self, name: str) -> SummaryRecord | None:
        """Describe the user's summary of the run with that folder, if the file holds one."""
        if name not in self.finished or not self._origins:
            return None
        origin = self._origins[self.finished[name]]
        return SummaryRecord(origin, self._shapes) if origin else None

    def datasets(self, group: str) -> Iterator[tuple[str, h5py.Dataset]]:
        """Yield each of a group's datasets by name. It can be read until the last has been."""
        if self.finished:
            with open_hdf5(self._path) as file:
                yield from file.get(group, {}).items()

    def summary(self, name: str) -> dict[str, np.ndarray]:
        """Read the user's summary of the run with that folder."""
        return {key: np.asarray(data[self.finished[name]]) for key, data in self.datasets(GROUP)}
