"""Another code's N-body run, stored with the linear field that it started from."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.files import open_hdf5

# Each attribute, and the config key that it gives.
_KEYS = {
    "box_size": "box.size",
    "particles": "box.particles",
    "a_start": "initial.a_start",
    **{name: f"cosmology.{name}" for name in ("omega_m", "omega_b", "h", "n_s", "sigma_8")},
}
_FIELD = "delta_linear"
_DISPLACEMENTS = "final_displacement"
_LENGTHS = "haloes/length"
_HALF_WAY = "displacement_a0p5"


def _wrong(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is not an N-body reference: {cause}. See docs/accuracy.md")


def _epochs(path: Path, file: h5py.File) -> dict[float, str]:
    """Return the name of the dataset of displacements at each scale factor, in order."""
    found = {1.0: _DISPLACEMENTS}
    if _HALF_WAY in file:
        found[0.5] = _HALF_WAY
    if isinstance(file.get("epochs"), h5py.Group):
        for name, group in file["epochs"].items():
            a = group.attrs.get("a")
            if not (isinstance(a, np.floating) and 0 < a < 1):
                raise _wrong(path, f"epochs/{name} needs an attribute a between 0 and 1")
            found[float(a)] = f"epochs/{name}/displacement"
    return dict(sorted(found.items()))


def _check_layout(path: Path, file: h5py.File, displacements: list[str]) -> None:
    datasets = (_FIELD, *displacements, _LENGTHS)
    missing = [name for name in datasets if not isinstance(file.get(name), h5py.Dataset)]
    missing += [name for name in _KEYS if name not in file.attrs]
    if missing:
        raise _wrong(path, f"it lacks {', '.join(missing)}")
    for name in _KEYS:
        if not isinstance(file.attrs[name], np.integer | np.floating):
            raise _wrong(path, f"its attribute {name} is not a number")
    cube = (file.attrs["particles"].item(),) * 3
    for name in (_FIELD, *displacements):
        shape = cube if name == _FIELD else (*cube, 3)
        if file[name].shape != shape or file[name].dtype.kind != "f":
            raise _wrong(path, f"{name} must be floating-point, with the shape {shape}")
    if file[_LENGTHS].ndim != 1 or file[_LENGTHS].dtype.kind not in "iu":
        raise _wrong(path, f"{_LENGTHS} must be a list of whole numbers")


@dataclass(frozen=True)
class ReferenceRun:
    """A checked reference file. `tables` is a config that starts from the same field.

    `epochs` names the dataset of displacements at each scale factor.
    """

    path: Path
    tables: dict[str, JsonDict]
    epochs: dict[float, str]

    @classmethod
    def open(cls, path: Path) -> "ReferenceRun":
        tables: dict[str, JsonDict] = {"initial": {"field": f"{path.absolute()}:/{_FIELD}"}}
        with open_hdf5(path) as file:
            epochs = _epochs(path, file)
            _check_layout(path, file, list(epochs.values()))
            for name, full_key in _KEYS.items():
                section, key = full_key.split(".")
                tables.setdefault(section, {})[key] = file.attrs[name].item()
        tables["output"] = {"redshifts": [1 / a - 1 for a in epochs]}
        return cls(path, tables, epochs)

    def displacements(self, a: float, start: int, stop: int) -> np.ndarray:
        """Return the lattice's planes start to stop at one of the `epochs`, as (3, n) in Mpc/h."""
        values = self._read(self.epochs[a], slice(start, stop)).reshape(-1, 3)
        if not np.all(np.abs(values) <= 0.501 * self.tables["box"]["size"]):
            raise _wrong(self.path, f"{self.epochs[a]} must be finite, and within half of box_size")
        return np.ascontiguousarray(values.T, np.float32)

    def lengths(self) -> np.ndarray:
        """Return the number of particles in each of its haloes at a = 1."""
        return self._read(_LENGTHS, slice(None))

    def _read(self, name: str, rows: slice) -> np.ndarray:
        with open_hdf5(self.path) as file:
            try:
                return file[name][rows]
            except OSError as error:
                raise InputError(f"cannot read {name} in {self.path}: {error}") from None
