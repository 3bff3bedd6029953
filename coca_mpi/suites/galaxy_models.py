"""A suite's occupation models: as the table asks for them, and as they were run."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict

import h5py
import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.suites.table import ParameterTable
from coca_mpi.suites.table_cells import listing

_MASSES = ("galaxies.log_m_min", "galaxies.log_m0", "galaxies.log_m1")
_REPORTED = "coca_mpi/galaxy_models"  # kept as JSON too, for runs whose folders are deleted

Model = Mapping[str, float | int | str | None]


class RunModels(TypedDict):
    """The keys of [galaxies] as one run used them, for each output and for the cone."""

    boxes: list[Model | None]
    cone: Model | None


def shift_warnings(table: ParameterTable, config_of: Callable[[int], Config]) -> list[str]:
    """Names the rows whose three masses differ by one shift, which number_density undoes."""
    if not all(key in table.keys for key in _MASSES):
        return []
    by_shape: dict[tuple[float, float], dict[int, float]] = {}
    for row in range(len(table.rows)):
        model = config_of(row).galaxies
        if model.number_density is not None:
            shape = (
                round(model.log_m0 - model.log_m_min, 6),
                round(model.log_m1 - model.log_m_min, 6),
            )
            by_shape.setdefault(shape, {})[row + 1] = model.log_m_min
    alike = [row for rows in by_shape.values() if len(set(rows.values())) > 1 for row in rows]
    if not alike:
        return []
    return [
        f"in {listing('row', sorted(alike))}, log_m_min, log_m0 and log_m1 differ only by a shift "
        "that galaxies.number_density undoes: theta differs, but the shift has no effect. Hold one "
        "of the masses fixed. suite.hdf5 has the masses as they were run"
    ]


def _write_group(
    file: h5py.File, group: str, models: Mapping[tuple[int, ...], Model], shape: tuple[int, ...]
) -> None:
    """A dataset for each key. What a run lacks is NaN, an empty text, or a seed of -1."""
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


def write_models(file: h5py.File, runs: Sequence[RunModels | None], outputs: int) -> None:
    """Adds galaxies/KEY, of shape (runs, outputs), and cone_galaxies/KEY, of shape (runs,)."""
    boxes: dict[tuple[int, ...], Model] = {}
    cones: dict[tuple[int, ...], Model] = {}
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
        file[_REPORTED] = json.dumps(runs)


def read_models(file: h5py.File) -> dict[int, RunModels | None]:
    """Those of each run, by its place. Version 1 of the file has none."""
    return dict(enumerate(json.loads(file[_REPORTED][()]))) if _REPORTED in file else {}
