"""Writes a suite's two files: the list of its runs, and their parameters and results as arrays.

They are written anew each time. What they held of finished runs is carried over, since those runs'
folders may have been deleted.
"""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import h5py
import numpy as np
from numpy.typing import ArrayLike

from coca_mpi.config.syntax import JsonDict
from coca_mpi.config.tracers import suffix_of
from coca_mpi.io.archives import reading
from coca_mpi.io.columns import read_columns
from coca_mpi.io.files import atomic, write_text
from coca_mpi.io.formats import VERSIONS, stamp_hdf5
from coca_mpi.output.lensing import CROSS_SPECTRA, read_cross_spectra
from coca_mpi.output.statistics import read_sampling
from coca_mpi.suites.stored import ARRAYS, GALAXY_MODELS, LIST, SIMULATED, StoredSuite, stored_text
from coca_mpi.suites.summary import GROUP, ORIGIN, SummaryRecord, arrays_in, record_in

# The datasets of cross-spectra, each with the column of its diagonal and its `CrossSpectra` field.
_CROSS = {
    "cross": ("C_l", "c_ell"),
    "cross_theory": ("C_l_theory", "theory"),
    "cross_shot_noise": ("shot_noise", "shot_noise"),
}

_Index = tuple[int, ...]  # into an array whose first axis is the run


class RunEntry(NamedTuple):
    """What the suite's files say of one run."""

    row: int  # from 1
    folder: Path
    parameters: JsonDict
    labels: dict[str, str]
    seed: int
    redshifts: tuple[float, ...]
    tables: tuple[str, ...]  # the names of those that each output has, such as "power"
    sources: int  # of lensing
    report: JsonDict  # empty unless the run has been simulated
    finished: bool
    error: str
    stored: int | None = None  # its index in the earlier suite.hdf5, if its folder has lost tables
    summary: SummaryRecord | None = None

    @property
    def state(self) -> str:
        if self.finished:
            return "finished"
        return "failed" if self.error else "waiting"


def _cell(value: object) -> float | str:
    """Format a value on one line, with a mark before text that a spreadsheet would run."""
    if isinstance(value, int | float):
        return value
    words = map(str, value) if isinstance(value, tuple) else str(value).split()
    text = " ".join(words)
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _write_list(path: Path, entries: Sequence[RunEntry]) -> None:
    text = io.StringIO()
    table = csv.writer(text)
    first = entries[0]
    titles = ["row", *first.parameters, "seed", "folder", "state", "warnings", "error"]
    labels = [f"labels.{name}" for name in first.labels]
    table.writerow(map(_cell, [*titles, "format_version", *labels]))
    for entry in entries:
        warnings = " | ".join(entry.report.get("warnings", ()))
        run = entry.row, *entry.parameters.values(), entry.seed, entry.folder.name, entry.state
        own = map(_number_or_text, entry.labels.values())
        table.writerow(map(_cell, (*run, warnings, entry.error, VERSIONS["suite"], *own)))
    write_text(path, text.getvalue())


def _number_or_text(label: str) -> float | str:
    """Return a label as a number if that reads back as the same label, which 007 would not."""
    if not re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*)?([eE][-+]?\d{1,2})?", label):
        return label
    return int(label) if label.lstrip("-").isdecimal() else float(label)


def _dataset_name(title: str) -> str:
    """Escape the characters of a title that HDF5 would take for a path."""
    return "%2E" if title == "." else quote(stored_text(title), " ()[]^*+,")


def _texts(values: Sequence[object]) -> np.ndarray:
    return np.array([stored_text(value) for value in values], h5py.string_dtype())


def _stacked(values: Mapping[_Index, ArrayLike], shape: _Index) -> np.ndarray:
    """Stack arrays of any lengths into one, (*shape, *longest). What is missing is NaN."""
    longest = np.max([np.shape(each) for each in values.values()], axis=0)
    array = np.full((*shape, *longest), np.nan)
    for index, each in values.items():
        lengths = [slice(length) for length in np.shape(each)]
        part: tuple[int | slice, ...] = (*index, *lengths)
        array[part] = each
    return array


def _add_design(file: h5py.File, entries: Sequence[RunEntry]) -> None:
    """Write each run's parameters, labels and state."""
    columns = {key: [each.parameters[key] for each in entries] for key in entries[0].parameters}
    numeric = [key for key, v in columns.items() if all(isinstance(x, int | float) for x in v)]
    for key, values in columns.items():
        file[f"parameters/{key}"] = values if key in numeric else _texts(values)
    theta = np.array([columns[key] for key in numeric], float).reshape(-1, len(entries)).T
    file.create_dataset("theta", data=theta).attrs["names"] = _texts(numeric)
    file["seed"] = [each.seed for each in entries]
    file["row"] = [each.row for each in entries]
    file["folder"] = _texts([each.folder.name for each in entries])
    file["finished"] = [each.finished for each in entries]
    file[SIMULATED] = [bool(each.report) for each in entries]
    file["sigma_8"] = np.array([each.report.get("sigma_8") for each in entries], float)
    redshifts: dict[_Index, ArrayLike] = {
        (run,): each.redshifts for run, each in enumerate(entries)
    }
    file["redshifts"] = _stacked(redshifts, (len(entries),))
    for title in entries[0].labels:
        values = [each.labels[title] for each in entries]
        numbers = list(map(_number_or_text, values))
        is_text = any(isinstance(each, str) for each in numbers)
        file[f"labels/{_dataset_name(title)}"] = _texts(values) if is_text else numbers


def _add_tables(
    file: h5py.File,
    name: str,
    entries: Sequence[RunEntry],
    counts: Sequence[int],
    earlier: StoredSuite,
) -> None:
    """Gather each run's `counts` tables of one name, from its folder or else the earlier file."""
    columns: dict[tuple[str, str], dict[_Index, ArrayLike]] = {}
    outputs = [(run, output) for run, count in enumerate(counts) for output in range(count)]
    for quantity, data in earlier.datasets(name):
        if quantity in _CROSS:
            continue
        stored = data[:]
        key = quantity, data.attrs["unit"]
        for run, output in outputs:
            index = entries[run].stored
            if index is not None:
                columns.setdefault(key, {})[run, output] = stored[index, output]
    for run, output in outputs:
        path = entries[run].folder / f"{name}_{output:03d}.txt"
        if entries[run].report and path.exists():
            with reading(path):
                table: dict[str, ArrayLike] = {**read_columns(path), **read_sampling(path)}
            for title, values in table.items():
                quantity, _, unit = title.removesuffix("]").partition("[")
                columns.setdefault((quantity.replace("/", "_"), unit), {})[run, output] = values
    for (quantity, unit), by_run in columns.items():
        if quantity.startswith("P_total"):  # without neutrinos, the cold matter is all of it
            by_run = columns[quantity.replace("_total", ""), unit] | by_run
        array = _stacked(by_run, (len(entries), max(counts)))
        file.create_dataset(f"{name}/{quantity}", data=array).attrs["unit"] = unit


def _add_cross_spectra(file: h5py.File, entries: Sequence[RunEntry], earlier: StoredSuite) -> None:
    """Gather the spectra between sources, (runs, sources, sources, ℓ), once their tables are in.

    A run that never had a file of them, as in earlier releases, gives only the diagonal.
    """
    if "lensing/l" not in file:
        return
    _, sources, multipoles = file["lensing/l"].shape
    shape = len(entries), sources, sources, multipoles
    arrays = {name: np.full(shape, np.nan) for name in _CROSS}
    for name, (column, _) in _CROSS.items():
        arrays[name][:, range(sources), range(sources)] = file[f"lensing/{column}"][:]
    stored = {name: data[:] for name, data in earlier.datasets("lensing") if name in _CROSS}
    for run, entry in enumerate(entries):
        index = earlier.finished.get(entry.folder.name)
        found = {}
        if entry.sources > 1 and (entry.folder / CROSS_SPECTRA).exists():
            spectra = read_cross_spectra(entry.folder, entry.sources)
            found = {name: getattr(spectra, field) for name, (_, field) in _CROSS.items()}
        elif entry.sources > 1 and index is not None:
            found = {name: array[index] for name, array in stored.items()}
        for name, values in found.items():
            common = tuple(map(slice, np.minimum(values.shape, shape[1:])))
            arrays[name][run][common] = values[common]
    for name, array in arrays.items():
        file.create_dataset(f"lensing/{name}", data=array).attrs["unit"] = ""


def _write_group(
    file: h5py.File, group: str, models: Mapping[_Index, JsonDict], shape: _Index
) -> None:
    """Write a dataset for each key. What a run lacks is NaN, an empty text, or a seed of -1."""
    for key in dict.fromkeys(key for model in models.values() for key in model):
        values = {at: model[key] for at, model in models.items() if model.get(key) is not None}
        if any(isinstance(value, str) for value in values.values()):
            array = np.full(shape, "", h5py.string_dtype())
            values = {at: stored_text(value) for at, value in values.items()}
        elif key == "seed":
            array = np.full(shape, -1, np.int64)
        else:
            array = np.full(shape, np.nan)
        for at, value in values.items():
            array[at] = value
        file[f"{group}/{key}"] = array


def _add_models(file: h5py.File, reports: Sequence[JsonDict], outputs: int) -> None:
    """Write galaxies/KEY, of shape (runs, outputs), and cone_galaxies/KEY, of shape (runs,).

    Each run's report has the keys of [galaxies] as it used them, for its "boxes" and its "cone".
    A named tracer's go to galaxies_NAME and cone_galaxies_NAME.
    """
    stored = [
        {key: report[key] for key in ("galaxies", "tracers") if key in report} for report in reports
    ]
    boxes: dict[str, dict[_Index, JsonDict]] = {}  # by tracer
    cones: dict[str, dict[_Index, JsonDict]] = {}
    for run, entries in enumerate(stored):
        tracers = {"": entries["galaxies"]} if "galaxies" in entries else entries.get("tracers", {})
        for name, models in tracers.items():
            for output, model in enumerate(models["boxes"]):
                if model:
                    boxes.setdefault(name, {})[run, output] = model
            if models["cone"]:
                cones.setdefault(name, {})[run,] = models["cone"]
    for name, by_output in boxes.items():
        _write_group(file, f"galaxies{suffix_of(name)}", by_output, (len(reports), outputs))
    for name, by_run in cones.items():
        _write_group(file, f"cone_galaxies{suffix_of(name)}", by_run, (len(reports),))
    if boxes or cones:
        file[GALAXY_MODELS] = json.dumps(stored)


def _add_summaries(file: h5py.File, entries: Sequence[RunEntry], earlier: StoredSuite) -> None:
    """Gather the user's summaries, from each run's folder or else from the earlier file.

    Whole numbers become floats if a run lacks its summary, which is then NaN.
    """
    by_name: dict[str, dict[int, np.ndarray]] = {}
    for run, entry in enumerate(entries):
        if entry.summary is None:
            continue
        in_folder = record_in(entry.folder) == entry.summary
        arrays = arrays_in(entry.folder) if in_folder else earlier.summary(entry.folder.name)
        for name, array in arrays.items():
            by_name.setdefault(name, {})[run] = array
    for name, by_run in by_name.items():
        dtype = np.result_type(*{array.dtype for array in by_run.values()})
        has_gaps = len(by_run) < len(entries)
        if has_gaps and dtype.kind not in "fc":
            dtype = np.dtype(np.float64)
        shape = len(entries), *next(iter(by_run.values())).shape
        stacked = np.full(shape, np.nan if has_gaps else 0, dtype)
        while by_run:
            run, array = by_run.popitem()
            stacked[run] = array
        file[f"{GROUP}/{name}"] = stacked
    if by_name:
        file[ORIGIN] = _texts([each.summary.origin if each.summary else "" for each in entries])


def write_suite_files(
    folder: Path, entries: Sequence[RunEntry], config: JsonDict, command: str = "run"
) -> None:
    """Write both files. `config` is the first row's, and `command` the one that made the runs."""
    earlier = StoredSuite(folder)
    outputs = [len(each.redshifts) for each in entries]
    image = io.BytesIO()  # HDF5 does not recover from a full disk
    with h5py.File(image, "w") as file:
        stamp_hdf5("suite", file, config).attrs["command"] = command
        _add_design(file, entries)
        for name in dict.fromkeys(name for each in entries for name in each.tables):
            _add_tables(file, name, entries, outputs, earlier)
        _add_tables(file, "lensing", entries, [each.sources for each in entries], earlier)
        _add_cross_spectra(file, entries, earlier)
        _add_models(file, [each.report for each in entries], max(outputs))
        _add_summaries(file, entries, earlier)
    _write_list(folder / LIST, entries)
    with atomic(folder / ARRAYS) as out:
        out.write(image.getbuffer())
