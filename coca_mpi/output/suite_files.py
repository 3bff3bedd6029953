"""A suite's two files: the list of its runs, and all their parameters and summaries as arrays."""

import csv
import io
import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.config.suite import Suite
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.columns import read_columns
from coca_mpi.io.files import atomic, prepare_folder, write_text
from coca_mpi.io.formats import VERSIONS, stamp_hdf5
from coca_mpi.io.removal import spare_inputs
from coca_mpi.output.folder import REPORT

LIST, ARRAYS = "suite.csv", "suite.hdf5"
_SUMMARIES = ("power", "multipoles", "halo_multipoles", "mass_function")


class _Entry(NamedTuple):
    """One run. `report` is empty unless it has finished."""

    row: int
    folder: Path
    parameters: dict[str, Any]
    seed: int
    redshifts: tuple[float, ...]
    state: str
    report: dict[str, Any]
    error: str


def _folder(suite: Suite) -> Path:
    return Path(suite.row_config(0).output.directory)


def claim_suite_files(suite: Suite, may_replace: bool) -> None:
    assert suite.table is not None
    paths = [_folder(suite) / name for name in (LIST, ARRAYS)]
    spare_inputs(paths, {"--parameters": suite.table.path})
    if not may_replace and (found := next((path for path in paths if path.exists()), None)):
        raise InputError(
            f"{found.parent} already holds a suite ({found.name}): pass --resume to go on with it, "
            "--overwrite to replace it, or choose another output.directory"
        )


def _entry(suite: Suite, run: int, finished: bool, error: str) -> _Entry:
    assert suite.table is not None
    config = suite.run_config(run, suite.row_config(suite.row_of(run)))
    folder, report = Path(config.output.directory), {}
    if finished:
        with reading(folder / REPORT):
            report = json.loads((folder / REPORT).read_text())
    names = (name.split(".") for name in suite.table.keys if name != "initial.seed")
    parameters = {
        f"{section}.{key}": getattr(getattr(config, section), key) for section, key in names
    }
    state = "finished" if finished else "failed" if error else "waiting"
    seed, redshifts = config.initial.seed, config.output.redshifts
    return _Entry(suite.row_of(run) + 1, folder, parameters, seed, redshifts, state, report, error)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, int | float):
        return value
    text = " ".join(map(str, value) if isinstance(value, tuple) else str(value).split())
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _write_list(path: Path, entries: Sequence[_Entry]) -> None:
    text = io.StringIO()
    table, keys = csv.writer(text), list(entries[0].parameters)
    table.writerow(["row", *keys, "seed", "folder", "state", "warnings", "error", "format_version"])
    for entry in entries:
        warnings = " | ".join(entry.report.get("warnings", ()))
        run = entry.row, *entry.parameters.values(), entry.seed, entry.folder.name, entry.state
        table.writerow(map(_cell, (*run, warnings, entry.error, VERSIONS["suite"])))
    write_text(path, text.getvalue())


def _stacked(values: Mapping[Any, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Runs may differ in their numbers of bins. What is missing is NaN."""
    array = np.full((*shape, max(map(len, values.values()), default=0)), np.nan)
    for place, row in values.items():
        array[place][: len(row)] = row
    return array


def _add_summary(file: h5py.File, name: str, entries: Sequence[_Entry]) -> None:
    columns: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    for run, entry in enumerate(entries):
        for output in range(len(entry.redshifts) if entry.report else 0):
            if (path := entry.folder / f"{name}_{output:03d}.txt").exists():
                with reading(path):
                    for title, values in read_columns(path).items():
                        columns.setdefault(title, {})[run, output] = values
    for title, by_run in columns.items():
        quantity, _, unit = title.removesuffix("]").partition("[")
        if quantity.startswith("P_total"):  # without neutrinos, the cold matter is all of it
            by_run = columns[title.replace("_total", "")] | by_run
        array = _stacked(by_run, file["redshifts"].shape)
        file.create_dataset(f"{name}/{quantity.replace('/', '_')}", data=array).attrs["unit"] = unit


def _write_arrays(path: Path, suite: Suite, entries: Sequence[_Entry]) -> None:
    def texts(values: Sequence[Any]) -> np.ndarray:
        encoded = [str(value).encode(errors="backslashreplace") for value in values]
        return np.array(encoded, h5py.string_dtype())

    columns = {key: [each.parameters[key] for each in entries] for key in entries[0].parameters}
    numeric = [key for key, v in columns.items() if all(isinstance(x, int | float) for x in v)]
    image = io.BytesIO()  # HDF5 does not recover from a full disk
    with h5py.File(image, "w") as file:
        stamp_hdf5("suite", file, as_tables(suite.row_config(0)))
        for key, values in columns.items():
            file[f"parameters/{key}"] = values if key in numeric else texts(values)
        theta = np.array([columns[key] for key in numeric], float).reshape(-1, len(entries)).T
        file.create_dataset("theta", data=theta).attrs["names"] = texts(numeric)
        file["seed"], file["row"] = [each.seed for each in entries], [each.row for each in entries]
        file["folder"] = texts([each.folder.name for each in entries])
        file["finished"] = [each.state == "finished" for each in entries]
        file["sigma_8"] = np.array([each.report.get("sigma_8") for each in entries], float)
        redshifts = {(run,): each.redshifts for run, each in enumerate(entries)}
        file["redshifts"] = _stacked(redshifts, (len(entries),))
        for name in _SUMMARIES:
            _add_summary(file, name, entries)
    with atomic(path) as out:
        out.write(image.getbuffer())


def write_suite_files(suite: Suite, finished: Collection[int], errors: Mapping[int, str]) -> int:
    """Returns the number of runs with warnings."""
    entries = [
        _entry(suite, run, run in finished, errors.get(run, "")) for run in range(len(suite))
    ]
    prepare_folder(_folder(suite))
    _write_list(_folder(suite) / LIST, entries)
    _write_arrays(_folder(suite) / ARRAYS, suite, entries)
    return sum(bool(entry.report.get("warnings")) for entry in entries)
