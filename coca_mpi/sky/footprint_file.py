"""Reads a user's HEALPix map of completeness, or refuses it by name."""

import math
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.config import limits
from coca_mpi.errors import InputError
from coca_mpi.io.files import file_and_dataset
from coca_mpi.sky.footprint import Footprint

_FRAMES = {"C": "C", "Q": "C", "G": "G", "E": "E", "EQUATORIAL": "C", "CELESTIAL": "C", "ICRS": "C"}
_FRAMES |= {"FK5": "C", "GALACTIC": "G", "ECLIPTIC": "E"}
_PIXEL_TITLES = ("PIXEL", "PIX", "IPIX", "HPIX", "HPXPIXEL", "PIXELS")
_BLANK = -1e29  # healpy's UNSEEN is below this


def _column(names: list[str], chosen: str | None) -> str:
    matching = [name for name in names if chosen is None or name.upper() == chosen.upper()]
    if len(matching) != 1:
        raise ValueError(f"it has the columns {', '.join(names)}: name one, as in file.fits:COLUMN")
    return matching[0]


def _from_table(table: Any, chosen: str | None) -> Footprint:
    import healpy

    def card(name: str) -> str:
        return str(table.header.get(name, "")).strip().upper()

    if card("PIXTYPE") not in ("", "HEALPIX") or card("ORDERING") not in ("RING", "NESTED", "NEST"):
        raise ValueError(
            f"its PIXTYPE is {card('PIXTYPE')!r} and its ORDERING is {card('ORDERING')!r}, where a "
            "HEALPix map has RING or NESTED. Write it again with healpy.write_map"
        )
    if (frame := _FRAMES.get(card("COORDSYS") or "C")) is None:
        raise ValueError(f"its COORDSYS is {card('COORDSYS')!r}, which is none of C, G and E")
    names = table.columns.names
    explicit = card("INDXSCHM") == "EXPLICIT" or names[0].upper() in _PIXEL_TITLES
    name = _column(names[explicit:], chosen)
    if table.header["NAXIS2"] * table.columns[name].format.repeat > limits.FOOTPRINT_PIXELS:
        raise ValueError(f"it has more than the limit of {limits.FOOTPRINT_PIXELS} pixels")
    values = np.ravel(table.data[name])
    nside = int(card("NSIDE") or (0 if explicit else math.isqrt(len(values) // 12)))
    if not healpy.isnsideok(nside, nest=True) or not (explicit or len(values) == 12 * nside**2):
        raise ValueError(f"it has {len(values)} values, and NSIDE = {nside}, which must be 2^n")
    if np.any((values > 1 + 1e-6) | ((values < 0) & (values > _BLANK))):
        seen = values[values > _BLANK]
        raise ValueError(f"a completeness is from 0 to 1, not {seen.min():g} to {seen.max():g}")
    rows = np.flatnonzero(values > 0)
    pixels = np.ravel(table.data[names[0]])[rows].astype(np.int64) if explicit else rows
    if not len(pixels):
        raise ValueError("no pixel has a completeness above 0")
    if pixels.min() < 0 or pixels.max() >= 12 * nside**2 or len(np.unique(pixels)) < len(pixels):
        raise ValueError(f"its pixel numbers repeat, or are not those of NSIDE = {nside}")
    pixels = healpy.ring2nest(nside, pixels) if card("ORDERING") == "RING" else pixels
    order, turn = np.argsort(pixels), healpy.Rotator(coord=["C", frame]).mat
    completeness = np.minimum(values[rows][order].astype(np.float32), 1)
    return Footprint(nside, pixels[order], completeness, np.array(turn))


@lru_cache(maxsize=1)
def _read(path: Path, column: str | None, version: tuple[int, int]) -> Footprint:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
        tables = [each for each in file if isinstance(each, fits.BinTableHDU)]
        if not tables:
            raise ValueError("it has no binary table. Write it again with healpy.write_map")
        return _from_table(tables[0], column)


def read_footprint(location: str) -> Footprint:
    """A FITS file, maybe followed by :COLUMN. A map that names no coordinates is equatorial."""
    path, column = file_and_dataset(location)
    try:
        return _read(path, column, (path.stat().st_ctime_ns, path.stat().st_size))
    except (OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"survey.footprint: cannot use {path} as a HEALPix map: {cause}") from None
