"""Footprints as the partial HEALPix maps that a run stores: in its shells, and beside them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from coca_mpi.io.archives import reading
from coca_mpi.io.fits import write_table
from coca_mpi.sky.footprint import Footprint

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

_MASK = "MASK"  # the name of a shell's second table
_FINEST_IN_INT32 = 8192  # nside


def _frame(system: str) -> np.ndarray:
    """The rotation, (3, 3), from equatorial coordinates to HEALPix's system C, G or E."""
    import healpy

    return np.array(healpy.Rotator(coord=["C", system]).mat)


def _rows(footprint: Footprint) -> np.ndarray:
    index = np.int32 if footprint.nside <= _FINEST_IN_INT32 else np.int64
    rows = np.empty(len(footprint.pixels), [("PIXEL", index), ("COMP", np.float32)])
    rows["PIXEL"] = footprint.pixels
    rows["COMP"] = footprint.completeness
    return rows


def _cards(footprint: Footprint) -> dict[str, str | int]:
    system = next(name for name in "CGE" if np.allclose(_frame(name), footprint.frame))
    return {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED",
        "NSIDE": int(footprint.nside),
        "INDXSCHM": "EXPLICIT",
        "OBJECT": "PARTIAL",
        "COORDSYS": system,
    }


def write_footprint(path: Path, footprint: Footprint, config: dict[str, Any]) -> None:
    """Write a map that `survey.footprint` can name, and that reads back as the same footprint."""
    rows = _rows(footprint)
    write_table("run record", path, rows.dtype, len(rows), [rows], _cards(footprint), config)


def mask_table(cover: Footprint) -> "BinTableHDU":
    """The table that tells a shell's reader which part of the sky the cone had."""
    from astropy.io import fits

    table = fits.BinTableHDU(_rows(cover), name=_MASK)
    table.header.update(_cards(cover))
    return table


def read_mask(shell: Path) -> Footprint | None:
    """The `cover` that `mask_table` was given, or None if the shell has no such table."""
    from astropy.io import fits

    with reading(shell), fits.open(shell) as file:
        if _MASK not in file:
            return None
        header = file[_MASK].header
        pixels = file[_MASK].data["PIXEL"].astype(np.int64)
        return Footprint(header["NSIDE"], pixels, np.ones(len(pixels)), _frame(header["COORDSYS"]))
