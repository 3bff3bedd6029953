"""What an earlier suite.hdf5 holds of its finished runs, whose folders may since have gone."""

import csv
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.io.archives import reading
from coca_mpi.io.file_kinds import refuse_other_kind
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import check_version
from coca_mpi.output.folder import inputs_of
from coca_mpi.output.record import INCIDENTAL, first_difference
from coca_mpi.suites.galaxy_models import read_models

LIST = "suite.csv"
ARRAYS = "suite.hdf5"
SUMMARIES = ("power", "multipoles", "halo_multipoles", "mass_function", "galaxy_multipoles")


def stored_text(value: object) -> str:
    """Valid Unicode, in which the bytes of a file name that is not UTF-8 are escaped."""
    return str(value).encode(errors="backslashreplace").decode()


def _plain(data: h5py.Dataset) -> list[Any]:
    return (data.asstr() if data.dtype == object else data)[:].tolist()


class StoredSuite:
    """`finished` has the place of each such run, by its folder's name. Empty with no file."""

    def __init__(self, folder: Path) -> None:
        self.finished: dict[str, int] = {}
        self.sources = 0  # the most lensing sources that a run has
        self._path = folder / ARRAYS
        if not self._path.exists():
            return
        refuse_other_kind("suite", self._path)
        with reading(self._path), open_hdf5(self._path) as file:
            version = file["coca_mpi"].attrs["format_version"]
        check_version("suite", version, self._path)
        with reading(self._path), open_hdf5(self._path) as file:
            self._first_row = json.loads(file["coca_mpi/config"][()])
            names = _plain(file["folder"])
            done = file["finished"][:]
            self.finished = {name: place for place, name in enumerate(names) if done[place]}
            self._columns = {key: _plain(data) for key, data in file.get("parameters", {}).items()}
            self._columns["initial.seed"] = _plain(file["seed"])
            self._sigma_8 = _plain(file["sigma_8"])
            self._models = read_models(file)
            self.sources = file["lensing/l"].shape[1] if "lensing/l" in file else 0
        self._warnings: dict[str, str] = {}
        with suppress(OSError, ValueError, KeyError, csv.Error):  # it is the user's to edit
            rows = csv.DictReader(self._path.with_name(LIST).read_text("utf-8").splitlines())
            self._warnings = {row["folder"]: row["warnings"] for row in rows}

    def difference(self, config: Config, first_row: Config, keys: list[str]) -> str | None:
        """How the finished run in this config's folder was another. `keys` are the table's."""
        place = self.finished[Path(config.output.directory).name]
        now = as_tables(config)
        for name in (*self._columns, *keys):
            section, key = name.split(".")
            column = self._columns.get(name)
            value = getattr(getattr(config, section), key)
            before = column[place] if column else self._first_row[section].get(key, value)
            if name not in INCIDENTAL and before not in (now[section][key], stored_text(value)):
                return f"{name} was {before!r} and is now {value!r}"
        moved = [key for key, name in inputs_of(config).items() if name and "/" in name]
        free = (*INCIDENTAL, *self._columns, *keys, *moved)
        return first_difference(self._first_row, as_tables(first_row), free)

    def report(self, name: str) -> dict[str, Any]:
        """As much of the run's report as the suite's files hold."""
        warnings = [self._warnings[name]] if self._warnings.get(name) else []
        place = self.finished[name]
        return {
            "sigma_8": self._sigma_8[place],
            "warnings": warnings,
            "galaxies": self._models.get(place),
        }

    def summaries(self, summary: str) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each dataset's name, its unit, and its (runs, outputs, bins) values."""
        if self.finished:
            with open_hdf5(self._path) as file:
                for name, data in file.get(summary, {}).items():
                    yield name, data.attrs["unit"], data[:]
