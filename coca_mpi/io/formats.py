"""The format version of each kind of stored file, and the stamp that carries it."""

import json
from pathlib import Path
from typing import Any

import h5py

from coca_mpi.errors import InputError
from coca_mpi.io.file_kinds import refuse_other_format, refuse_other_kind
from coca_mpi.io.files import open_hdf5, write_text
from coca_mpi.version import __version__

# What is written today. A change of format raises its number, and still reads all earlier ones.
VERSIONS = {
    "benchmark": 1,
    "checkpoint": 1,
    "figure": 1,
    "galaxy catalogue": 2,
    "grid": 1,
    "halo catalogue": 3,
    "lensing map": 1,
    "light-cone part": 1,
    "model": 3,
    "run record": 1,
    "sCOLA fields": 2,
    "sCOLA progress": 1,
    "shell": 2,
    "snapshot": 1,
    "suite": 2,
    "survey": 2,
    "table": 1,
    "tile": 1,
    "training set": 1,
    "training state": 1,
    "validation": 1,
}


def stamp(kind: str, config: dict[str, Any] | None = None) -> dict[str, Any]:
    """What every stored file says of itself."""
    versions = {"format_version": VERSIONS[kind], "coca_mpi_version": __version__}
    return versions if config is None else {**versions, "config": config}


def check_version(kind: str, version: Any, path: Path) -> None:
    if version not in range(1, VERSIONS[kind] + 1):
        refuse_other_kind(kind, path)
        raise InputError(
            f"{path} has format version {version}, and coca_mpi {__version__} reads this kind "
            f"of file ({kind}) up to version {VERSIONS[kind]}: upgrade coca_mpi"
        )


def write_json(kind: str, path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({**stamp(kind), **content}, indent=2) + "\n")


def stamp_hdf5(kind: str, file: h5py.File, config: dict[str, Any]) -> h5py.Group:
    """The group's name is one that no snapshot reader takes for another code's."""
    group = file.require_group("coca_mpi")
    group.attrs.update(stamp(kind))
    group["config"] = json.dumps(config)
    return group


def read_stamp(kind: str, path: Path) -> dict[str, Any]:
    """The config that an HDF5 file of ours records."""
    refuse_other_format(kind, path)
    refuse_other_kind(kind, path)
    with open_hdf5(path) as file:
        if "coca_mpi/config" not in file:
            raise InputError(f"{path} was not written by coca_mpi")
        check_version(kind, file["coca_mpi"].attrs.get("format_version"), path)
        return json.loads(file["coca_mpi/config"][()])
