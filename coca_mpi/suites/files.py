"""A suite's two files: the list of its runs, and all their parameters and summaries as arrays.

They are written anew each time. What they held of finished runs is carried over, since those runs'
folders may have been deleted.
"""

import csv
import io
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.io.archives import reading
from coca_mpi.io.columns import read_columns
from coca_mpi.io.file_kinds import refuse_other_kind
from coca_mpi.io.files import atomic, open_hdf5, write_text
from coca_mpi.io.formats import VERSIONS, check_version, stamp_hdf5
from coca_mpi.output.folder import REPORT, inputs_of
from coca_mpi.output.record import INCIDENTAL, first_difference
from coca_mpi.output.snapshots import has_tables
from coca_mpi.suites.suite import Suite

LIST = "suite.csv"
ARRAYS = "suite.hdf5"
_SUMMARIES = ("power", "multipoles", "halo_multipoles", "mass_function", "galaxy_multipoles")
_GALAXY_MODELS = "coca_mpi/galaxy_models"  # as JSON, for runs whose folders are deleted

_Index = tuple[int, ...]  # into an array whose first axis is the run


def _stored_text(value: object) -> str:
    """Return valid Unicode, in which the bytes of a file name that is not UTF-8 are escaped."""
    return str(value).encode(errors="backslashreplace").decode()


def _as_list(data: h5py.Dataset) -> list:
    return (data.asstr() if data.dtype == object else data)[:].tolist()


class StoredSuite:
    """The finished runs of the suite.hdf5 in a folder. It is empty if there is no such file.

    `finished` has each such run's index in the file's arrays, by the name of the run's folder.
    """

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
            names = _as_list(file["folder"])
            done = file["finished"][:]
            self.finished = {name: index for index, name in enumerate(names) if done[index]}
            self._columns = {
                key: _as_list(data) for key, data in file.get("parameters", {}).items()
            }
            self._columns["initial.seed"] = _as_list(file["seed"])
            self._sigma_8 = _as_list(file["sigma_8"])
            # Version 1 of the file has no models.
            self._models = json.loads(file[_GALAXY_MODELS][()]) if _GALAXY_MODELS in file else []
            self.sources = file["lensing/l"].shape[1] if "lensing/l" in file else 0
        self._warnings: dict[str, str] = {}
        with suppress(OSError, ValueError, KeyError, csv.Error):  # it is the user's to edit
            rows = csv.DictReader(self._path.with_name(LIST).read_text("utf-8").splitlines())
            self._warnings = {row["folder"]: row["warnings"] for row in rows}

    def difference(self, config: Config, first_row: Config, keys: list[str]) -> str | None:
        """Say how `config` differs from the finished run of its folder. `keys` are the table's."""
        index = self.finished[Path(config.output.directory).name]
        now = as_tables(config)
        for name in (*self._columns, *keys):
            section, key = name.split(".")
            column = self._columns.get(name)
            value = config.value(name)
            before = column[index] if column else self._first_row[section].get(key, value)
            if name not in INCIDENTAL and before not in (now[section][key], _stored_text(value)):
                return f"{name} was {before!r} and is now {value!r}"
        moved = [key for key, name in inputs_of(config).items() if name and "/" in name]
        free = (*INCIDENTAL, *self._columns, *keys, *moved)
        return first_difference(self._first_row, as_tables(first_row), free)

    def report(self, name: str) -> JsonDict:
        """Return as much of a finished run's report as the suite's files hold."""
        warnings = [self._warnings[name]] if self._warnings.get(name) else []
        index = self.finished[name]
        return {
            "sigma_8": self._sigma_8[index],
            "warnings": warnings,
            "galaxies": self._models[index] if self._models else None,
        }

    def summaries(self, summary: str) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield each dataset's name, its unit, and its values, (runs, outputs, bins)."""
        if self.finished:
            with open_hdf5(self._path) as file:
                for name, data in file.get(summary, {}).items():
                    yield name, data.attrs["unit"], data[:]


def _write_group(
    file: h5py.File, group: str, models: Mapping[_Index, JsonDict], shape: _Index
) -> None:
    """Write a dataset for each key. What a run lacks is NaN, an empty text, or a seed of -1."""
    for key in dict.fromkeys(key for model in models.values() for key in model):
        values = {at: model[key] for at, model in models.items() if model.get(key) is not None}
        if any(isinstance(value, str) for value in values.values()):
            array = np.full(shape, "", h5py.string_dtype())
        elif key == "seed":
            array = np.full(shape, -1, np.int64)
        else:
            array = np.full(shape, np.nan)
        for at, value in values.items():
            array[at] = value
        file[f"{group}/{key}"] = array


def _write_models(file: h5py.File, runs: Sequence[JsonDict | None], outputs: int) -> None:
    """Write galaxies/KEY, of shape (runs, outputs), and cone_galaxies/KEY, of shape (runs,).

    Each run's report has the keys of [galaxies] as it used them, for its "boxes" and its "cone".
    """
    boxes: dict[_Index, JsonDict] = {}
    cones: dict[_Index, JsonDict] = {}
    for run, models in enumerate(runs):
        if models is None:
            continue
        for output, model in enumerate(models["boxes"]):
            if model:
                boxes[run, output] = model
        if models["cone"]:
            cones[run,] = models["cone"]
    _write_group(file, "galaxies", boxes, (len(runs), outputs))
    _write_group(file, "cone_galaxies", cones, (len(runs),))
    if boxes or cones:
        file[_GALAXY_MODELS] = json.dumps(runs)


class _Entry(NamedTuple):
    """What the suite's files say of one run."""

    row: int  # from 1
    folder: Path
    parameters: JsonDict
    seed: int
    redshifts: tuple[float, ...]
    sources: int  # of lensing
    report: JsonDict  # empty unless the run has finished
    error: str
    stored: int | None  # its index in the earlier suite.hdf5, if its folder has lost summaries

    @property
    def state(self) -> str:
        if self.report:
            return "finished"
        return "failed" if self.error else "waiting"


def _entry(suite: Suite, run: int, finished: bool, error: str, earlier: StoredSuite) -> _Entry:
    assert suite.table is not None
    config = suite.run_config(run)
    folder = Path(config.output.directory)
    report = {}
    if finished:
        with reading(folder / REPORT):
            report = json.loads((folder / REPORT).read_text())
    elif folder.name in earlier.finished:
        report = earlier.report(folder.name)

    stored = None if finished and has_tables(config) else earlier.finished.get(folder.name)
    # One entry of lensing.sources may give several sources, so the run's report counts them.
    sources = len(report.get("lensing", ()))
    if stored is not None:
        sources = max(sources, earlier.sources)
    return _Entry(
        row=suite.row_of(run) + 1,
        folder=folder,
        parameters={key: config.value(key) for key in suite.table.keys if key != "initial.seed"},
        seed=config.initial.seed,
        redshifts=config.output.redshifts,
        sources=sources,
        report=report,
        error=error,
        stored=stored,
    )


def _cell(value: object) -> float | str:
    """Format a value on one line, with a mark before text that a spreadsheet would run."""
    if isinstance(value, int | float):
        return value
    words = map(str, value) if isinstance(value, tuple) else str(value).split()
    text = " ".join(words)
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _write_list(path: Path, entries: Sequence[_Entry], labels: Mapping[str, list[str]]) -> None:
    text = io.StringIO()
    table = csv.writer(text)
    titles = ["row", *entries[0].parameters, "seed", "folder", "state", "warnings", "error"]
    table.writerow(map(_cell, [*titles, "format_version", *(f"labels.{name}" for name in labels)]))
    for entry in entries:
        warnings = " | ".join(entry.report.get("warnings", ()))
        run = entry.row, *entry.parameters.values(), entry.seed, entry.folder.name, entry.state
        own = (_number_or_text(column[entry.row - 1]) for column in labels.values())
        table.writerow(map(_cell, (*run, warnings, entry.error, VERSIONS["suite"], *own)))
    write_text(path, text.getvalue())


def _number_or_text(label: str) -> float | str:
    """Return a label as a number if that reads back as the same label, which 007 would not."""
    if not re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*)?([eE][-+]?\d{1,2})?", label):
        return label
    return int(label) if label.lstrip("-").isdecimal() else float(label)


def _dataset_name(title: str) -> str:
    """Escape the characters of a title that HDF5 would take for a path."""
    return "%2E" if title == "." else quote(_stored_text(title), " ()[]^*+,")


def _stacked(values: Mapping[_Index, Collection[float]], shape: _Index) -> np.ndarray:
    """Stack rows of any lengths into an array, (*shape, longest). What is missing is NaN."""
    array = np.full((*shape, max(map(len, values.values()), default=0)), np.nan)
    for index, row in values.items():
        array[index][: len(row)] = row
    return array


def _add_summary(
    file: h5py.File,
    name: str,
    entries: Sequence[_Entry],
    counts: Sequence[int],
    earlier: StoredSuite,
) -> None:
    """Gather a summary from each run's `counts` tables, or else from the earlier file."""
    columns: dict[tuple[str, str], dict[_Index, np.ndarray]] = {}
    outputs = [(run, output) for run, count in enumerate(counts) for output in range(count)]
    for quantity, unit, stored in earlier.summaries(name):
        for run, output in outputs:
            index = entries[run].stored
            if index is not None:
                columns.setdefault((quantity, unit), {})[run, output] = stored[index, output]
    for run, output in outputs:
        path = entries[run].folder / f"{name}_{output:03d}.txt"
        if entries[run].report and path.exists():
            with reading(path):
                table = read_columns(path)
            for title, values in table.items():
                quantity, _, unit = title.removesuffix("]").partition("[")
                columns.setdefault((quantity.replace("/", "_"), unit), {})[run, output] = values
    for (quantity, unit), by_run in columns.items():
        if quantity.startswith("P_total"):  # without neutrinos, the cold matter is all of it
            by_run = columns[quantity.replace("_total", ""), unit] | by_run
        array = _stacked(by_run, (len(entries), max(counts)))
        file.create_dataset(f"{name}/{quantity}", data=array).attrs["unit"] = unit


def _write_arrays(
    path: Path, suite: Suite, entries: Sequence[_Entry], earlier: StoredSuite
) -> None:
    assert suite.table is not None

    def texts(values: Sequence[object]) -> np.ndarray:
        return np.array([_stored_text(value) for value in values], h5py.string_dtype())

    columns = {key: [each.parameters[key] for each in entries] for key in entries[0].parameters}
    numeric = [key for key, v in columns.items() if all(isinstance(x, int | float) for x in v)]
    image = io.BytesIO()  # HDF5 does not recover from a full disk
    with h5py.File(image, "w") as file:
        stamp_hdf5("suite", file, as_tables(suite.row_config(0)))
        for key, values in columns.items():
            file[f"parameters/{key}"] = values if key in numeric else texts(values)
        theta = np.array([columns[key] for key in numeric], float).reshape(-1, len(entries)).T
        file.create_dataset("theta", data=theta).attrs["names"] = texts(numeric)
        file["seed"] = [each.seed for each in entries]
        file["row"] = [each.row for each in entries]
        file["folder"] = texts([each.folder.name for each in entries])
        file["finished"] = [each.state == "finished" for each in entries]
        file["sigma_8"] = np.array([each.report.get("sigma_8") for each in entries], float)
        redshifts: dict[_Index, tuple] = {
            (run,): each.redshifts for run, each in enumerate(entries)
        }
        file["redshifts"] = _stacked(redshifts, (len(entries),))
        for title, column in suite.table.labels.items():
            values = [column[each.row - 1] for each in entries]
            numbers = list(map(_number_or_text, values))
            is_text = any(isinstance(each, str) for each in numbers)
            file[f"labels/{_dataset_name(title)}"] = texts(values) if is_text else numbers
        outputs = [len(each.redshifts) for each in entries]
        for name in _SUMMARIES:
            _add_summary(file, name, entries, outputs, earlier)
        _add_summary(file, "lensing", entries, [each.sources for each in entries], earlier)
        models = [each.report.get("galaxies") for each in entries]
        _write_models(file, models, max(outputs))
    with atomic(path) as out:
        out.write(image.getbuffer())


def write_suite_files(suite: Suite, finished: Collection[int], errors: Mapping[int, str]) -> int:
    """Write both files, and return the number of runs that have warnings."""
    assert suite.table is not None
    folder = Path(suite.row_config(0).output.directory)
    earlier = StoredSuite(folder)
    entries = [
        _entry(suite, run, run in finished, errors.get(run, ""), earlier)
        for run in range(len(suite))
    ]
    _write_list(folder / LIST, entries, suite.table.labels)
    _write_arrays(folder / ARRAYS, suite, entries, earlier)
    return sum(bool(entry.report.get("warnings")) for entry in entries)
