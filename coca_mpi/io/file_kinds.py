"""Recognises what a file holds, so that a reader that was given another kind can say so."""

import warnings
from pathlib import Path

import h5py

from coca_mpi.errors import InputError

_HDF5 = "an HDF5 file"
_FITS = "a FITS file"
_SIGNATURES = {
    b"\x89HDF": _HDF5,
    b"SIMPLE  =": _FITS,
    b"\x89PNG": "a PNG picture",
    b"\x93NUMPY": "a NumPy array",
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet table",
}
# Our own kinds, by a group or a first column that each has had in every version.
_BY_GROUP = {
    "Group": "halo catalogue",
    "Galaxies": "galaxy catalogue",
    "PartType1": "snapshot",
    "scalars/field": "grid",
    "theta": "suite",
}
_BY_COLUMN = {"MASS": "shell", "KAPPA": "lensing map", "GAMMA1": "lensing map", "RA": "survey"}


def _first_bytes(path: Path) -> bytes:
    """Empty if the file cannot be read, which its reader reports."""
    try:
        if not path.is_file():
            return b""
        with open(path, "rb") as file:
            return file.read(256)
    except OSError:
        return b""


def file_format(path: Path) -> str | None:
    """A phrase such as "a FITS file", or None for text and for unknown formats."""
    start = _first_bytes(path)
    if start[8:10] == b'{"' and b"\0" in start[:8]:
        return "a safetensors file, such as a model"
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)


def _hdf5_kind(path: Path) -> str | None:
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        if "coca_mpi" not in file:
            return None
        return next((kind for group, kind in _BY_GROUP.items() if group in file), None)


def _fits_kind(path: Path) -> str | None:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        header = fits.getheader(path, 1)
    return _BY_COLUMN.get(header["TTYPE1"]) if "COCAMPI" in header else None


def stored_kind(path: Path) -> str | None:
    """The kind of an HDF5 or FITS file that coca_mpi wrote, as io/formats.py names it."""
    recognise = {_HDF5: _hdf5_kind, _FITS: _fits_kind}.get(file_format(path) or "")
    try:
        return recognise(path) if recognise else None
    except Exception:  # a damaged file can fail in any way, and its reader reports that
        return None


def describe_file(path: Path) -> str | None:
    """A phrase such as "a halo catalogue" or "a FITS file", or None if that is unknown."""
    kind = stored_kind(path)
    return f"a {kind}" if kind else file_format(path)


def refuse_other_kind(kind: str, path: Path) -> None:
    """Refuses one of our own files that is not of this `kind`."""
    found = stored_kind(path)
    if found not in (None, kind):
        raise InputError(f"{path} is a {found}, not a {kind}")


def refuse_other_format(kind: str, path: Path) -> None:
    """Refuses a file that should be HDF5, if it is recognisably something else."""
    if file_format(path) == _HDF5:
        return
    if found := describe_file(path):
        raise InputError(f"{path} is {found}, not a {kind}")
