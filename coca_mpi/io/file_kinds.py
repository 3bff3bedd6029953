"""Recognises what a file holds, so that a reader that was given another kind can say so."""

import struct
import warnings
from contextlib import suppress
from pathlib import Path

import h5py

from coca_mpi.errors import InputError

_HDF5 = "an HDF5 file"
FITS = "a FITS file"
GZIP = "a gzip archive"
_RAMSES = "RAMSES's format"
_SIGNATURES = {
    b"\x89HDF": _HDF5,
    b"SIMPLE  =": FITS,
    b"\x89PNG": "a PNG picture",
    b"\x93NUMPY": "a NumPy array",
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    b"\x1f\x8b": GZIP,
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
    "C_l": "table of cross-spectra",
}
_BY_COLUMN = {"MASS": "shell", "KAPPA": "lensing map", "GAMMA1": "lensing map", "RA": "survey"}


def _first_bytes(path: Path) -> bytes:
    """Return the start of a file, or nothing if it cannot be read, which its reader reports."""
    with suppress(OSError):
        if path.is_file():  # a pipe can be read only once
            with open(path, "rb") as file:
                return file.read(264)
    return b""


def file_format(path: Path) -> str | None:
    """Return a phrase such as "a FITS file", or None for text and for unknown formats."""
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
    """Return the kind of an HDF5 or FITS file that coca_mpi wrote, as io/formats.py names it."""
    found = file_format(path)
    with suppress(Exception):  # a damaged file can fail in any way, and its reader reports that
        if found == _HDF5:
            return _hdf5_kind(path)
        if found == FITS:
            return _fits_kind(path)
    return None


def describe_file(path: Path) -> str | None:
    """Return a phrase such as "a halo catalogue" or "a FITS file", or None if that is unknown."""
    kind = stored_kind(path)
    return f"a {kind}" if kind else file_format(path)


def refuse_other_kind(kind: str, path: Path) -> None:
    """Refuse one of our own files that is not of this `kind`."""
    found = stored_kind(path)
    if found not in (None, kind):
        raise InputError(f"{path} is a {found}, not a {kind}")


def refuse_other_format(kind: str, path: Path) -> None:
    """Refuse a file that should be HDF5 of this `kind`, if it is recognisably something else."""
    if file_format(path) == _HDF5:
        refuse_other_kind(kind, path)
    elif found := describe_file(path):
        raise InputError(f"{path} is {found}, not a {kind}")


def other_snapshot_format(path: Path) -> str | None:
    """Name the format of a snapshot's file or folder, if it is a known one other than HDF5."""
    with suppress(OSError):
        if (path / "Header/attr-v2").exists():
            return "the bigfile format of FastPM and MP-Gadget"
        if path.match("info_?????.txt") or any(path.glob("info_?????.txt")):
            return _RAMSES
    start = _first_bytes(path)
    for order in "<>":
        # GADGET has Fortran records, which begin and end with their length.
        words = struct.unpack(f"{order}66i", start.ljust(264, b"\0"))
        if words[0] == words[65] == 256 or (words[0] == 8 and start[4:8] == b"HEAD"):
            return "GADGET's binary format (SnapFormat 1 or 2; 3 is HDF5)"
        total, dimensions, *by_type = words[2:7]
        if dimensions == 3 and total == sum(by_type) > 0:
            return "the tipsy format of PKDGRAV and ChaNGa"
        if words[0] == words[2] == words[3] == words[5] == 4 and words[4] == 3:
            return _RAMSES
    if start.startswith(b"#ASDF"):
        return "Abacus's ASDF format"
    if start.startswith(b"HACC01"):
        return "HACC's GenericIO format"
    return None
