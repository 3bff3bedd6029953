"""A suite's two files: the list of its runs, and all their parameters and summaries as arrays."""

import csv
import io
import json
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.io.archives import reading
from coca_mpi.io.columns import read_columns
from coca_mpi.io.files import atomic, write_text
from coca_mpi.io.formats import VERSIONS, stamp_hdf5
from coca_mpi.output.folder import REPORT
from coca_mpi.output.snapshots import has_tables
from coca_mpi.suites.galaxy_models import write_models
from coca_mpi.suites.stored import ARRAYS, LIST, SUMMARIES, StoredSuite, stored_text
from coca_mpi.suites.suite import Suite


class _Entry(NamedTuple):
    """One run. `report` is empty unless it has finished. `stored` is its place in the earlier
    suite.hdf5, if that holds summaries that its folder has lost."""

    row: int
    folder: Path
    parameters: dict[str, Any]
    seed: int
    redshifts: tuple[float, ...]
    sources: int
    state: str
    report: dict[str, Any]
    error: str
    stored: int | None


def _entry(suite: Suite, run: int, finished: bool, error: str, earlier: StoredSuite) -> _Entry:
    assert suite.table is not None
    config = suite.run_config(run, suite.row_config(suite.row_of(run)))
    folder = Path(config.output.directory)
    report = {}
    if finished:
        with reading(folder / REPORT):
            report = json.loads((folder / REPORT).read_text())
    elif folder.name in earlier.finished:
        report = earlier.report(folder.name)
    names = (name.split(".") for name in suite.table.keys if name != "initial.seed")
    parameters = {
        f"{section}.{key}": getattr(getattr(config, section), key) for section, key in names
    }
    state = "finished" if report else "failed" if error else "waiting"
    stored = None if finished and has_tables(config) else earlier.finished.get(folder.name)
    # One entry of lensing.sources may give several sources, so the run's report counts them.
    sources = len(report.get("lensing", ()))
    if stored is not None:
        sources = max(sources, earlier.sources)
    return _Entry(
        row=suite.row_of(run) + 1,
        folder=folder,
        parameters=parameters,
        seed=config.initial.seed,
        redshifts=config.output.redshifts,
        sources=sources,
        state=state,
        report=report,
        error=error,
        stored=stored,
    )


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, int | float):
        return value
    text = " ".join(map(str, value) if isinstance(value, tuple) else str(value).split())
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
    """A number only if that reads back as the same label, which 007 would not."""
    if not re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*)?([eE][-+]?\d{1,2})?", label):
        return label
    return int(label) if label.lstrip("-").isdecimal() else float(label)


def _dataset_name(title: str) -> str:
    """A title with the characters escaped that HDF5 would take for a path."""
    return "%2E" if title == "." else quote(stored_text(title), " ()[]^*+,")


def _stacked(values: Mapping[Any, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Runs may differ in their numbers of bins. What is missing is NaN."""
    array = np.full((*shape, max(map(len, values.values()), default=0)), np.nan)
    for place, row in values.items():
        array[place][: len(row)] = row
    return array


def _add_summary(
    file: h5py.File,
    name: str,
    entries: Sequence[_Entry],
    counts: Sequence[int],
    earlier: StoredSuite,
) -> None:
    """From each run's tables, of which it has so many, or else from the earlier file."""
    columns: dict[tuple[str, str], dict[tuple[int, ...], np.ndarray]] = {}
    for quantity, unit, stored in earlier.summaries(name):
        for run, entry in enumerate(entries):
            for output in range(counts[run] if entry.stored is not None else 0):
                columns.setdefault((quantity, unit), {})[run, output] = stored[entry.stored, output]
    for run, entry in enumerate(entries):
        for output in range(counts[run] if entry.report else 0):
            if (path := entry.folder / f"{name}_{output:03d}.txt").exists():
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
    def texts(values: Sequence[Any]) -> np.ndarray:
        return np.array([stored_text(value) for value in values], h5py.string_dtype())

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
        redshifts = {(run,): each.redshifts for run, each in enumerate(entries)}
        file["redshifts"] = _stacked(redshifts, (len(entries),))
        for title, column in (suite.table.labels if suite.table else {}).items():
            values = [column[each.row - 1] for each in entries]
            numbers = list(map(_number_or_text, values))
            is_text = any(isinstance(each, str) for each in numbers)
            file[f"labels/{_dataset_name(title)}"] = texts(values) if is_text else numbers
        for name in SUMMARIES:
            _add_summary(file, name, entries, [len(each.redshifts) for each in entries], earlier)
        _add_summary(file, "lensing", entries, [each.sources for each in entries], earlier)
        models = [each.report.get("galaxies") for each in entries]
        write_models(file, models, max(len(each.redshifts) for each in entries))
    with atomic(path) as out:
        out.write(image.getbuffer())


def write_suite_files(suite: Suite, finished: Collection[int], errors: Mapping[int, str]) -> int:
    """What the files held of finished runs stays. Returns the number of runs with warnings."""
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
