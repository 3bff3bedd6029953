"""Reads a user's HEALPix map of completeness, or refuses it by name."""

import logging
import math
import re
import warnings
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.errors import InputError
from coca_mpi.io.file_kinds import file_format, stored_kind
from coca_mpi.io.files import file_and_dataset
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_header import FRAME_NAMES, MapHeader

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, HDUList

log = logging.getLogger(__name__)
_PIXEL_TITLE = re.compile(r"(?i)(I|H|HP_?|HPX|HEAL)?PIX(ELS?)?(_RING|_NEST(ED)?)?(_\d+)?")
_BLANK = -1e29  # healpy's UNSEEN is below this
_ROUND_OFF = 1e-6
_REWRITE = "Write it again with healpy.write_map"


class _StoredMap(NamedTuple):
    """A map's values as the file has them. `pixels` is None if there is one for every pixel."""

    header: MapHeader
    values: np.ndarray
    pixels: np.ndarray | None = None
    pixel_title: str = ""
    null: int | None = None  # marks the missing values of an integer column


def _check_size(count: int) -> None:
    if count > limits.FOOTPRINT_PIXELS:
        raise ValueError(f"it has more than the limit of {limits.FOOTPRINT_PIXELS} pixels")


def _column(names: list[str], chosen: str | None) -> str:
    matching = [name for name in names if chosen is None or name.upper() == chosen.upper()]
    if len(matching) != 1:
        raise ValueError(f"it has the columns {', '.join(names)}: name one, as in file.fits:COLUMN")
    return matching[0]


def _from_table(table: "BinTableHDU", header: MapHeader, chosen: str | None) -> _StoredMap:
    names = table.columns.names
    pixel_title = next(filter(_PIXEL_TITLE.fullmatch, names), "")
    if not pixel_title and header.card("INDXSCHM") == "EXPLICIT":
        pixel_title = names[0]
    header.is_nested(pixel_title)  # so that nobody is asked to choose a column of what is no map
    only_pixels = names == [pixel_title] and chosen is None
    others = [name for name in names if name != pixel_title]
    name = pixel_title if only_pixels else _column(others or names, chosen)
    _check_size(table.header["NAXIS2"] * table.columns[name].format.repeat)
    pixels = np.ravel(table.data[pixel_title]) if pixel_title else None
    if name == pixel_title:
        return _StoredMap(header, np.ones(np.size(table.data[name])), pixels, pixel_title)
    values = np.ravel(table.data[name])
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its column {name} does not hold numbers")
    return _StoredMap(header, values, pixels, pixel_title, table.columns[name].null)


def _stored_map(file: "HDUList", column: str | None) -> _StoredMap:
    """The first binary table, or else an image with one axis, as DESI writes its weights."""
    from astropy.io import fits

    filled = [part for part in file if part.header.get("NAXIS")]
    tables = [part for part in filled if type(part) is fits.BinTableHDU]
    if not filled:
        raise ValueError(f"it has no binary table. {_REWRITE}")
    part = (tables or filled)[0]
    header = MapHeader([part.header, file[0].header])
    header.check_pixel_type()
    if tables:
        return _from_table(part, header, column)
    if part.header["NAXIS"] != 1:
        raise ValueError(f"it has no binary table, but an image with several axes. {_REWRITE}")
    if column:
        raise ValueError(f"it is an image, which has no column {column}")
    _check_size(part.header["NAXIS1"])
    return _StoredMap(header, part.data)


def _covered_rows(stored: _StoredMap) -> np.ndarray:
    """The places of the values that are a completeness above 0."""
    values = stored.values
    rows = np.flatnonzero((values > 0) | ((values < 0) & (values > _BLANK)))
    for blank in (stored.header.bad_value(), stored.null):
        if blank is not None and not math.isnan(blank):
            rows = rows[~np.isclose(values[rows], blank, rtol=_ROUND_OFF, atol=0)]
    least = float(values[rows].min(initial=0))
    most = float(values[rows].max(initial=0))
    if least < -_ROUND_OFF or most > 1 + _ROUND_OFF:
        raise ValueError(
            f"a completeness is from 0 to 1, not {least:.7g} to {most:.7g}. Scale or clip it, or "
            "give the value of its blank pixels in the card BAD_DATA"
        )
    if least < 0:  # round-off has both signs, and would otherwise cover half of the empty sky
        rows = rows[values[rows] > _ROUND_OFF]
    if not len(rows):
        raise ValueError("no pixel has a completeness above 0")
    return rows


def _footprint(stored: _StoredMap) -> Footprint:
    import healpy

    header = stored.header
    count = len(stored.values)
    nested = header.is_nested(stored.pixel_title)
    nside = header.nside(stored.pixel_title)
    whole_sky = stored.pixels is None
    if nside is None and not whole_sky:
        raise ValueError("it has a column of pixels, and no card NSIDE")
    if nside is None:
        nside = math.isqrt(count // 12)
    if not healpy.isnsideok(nside, nest=True) or (whole_sky and count != 12 * nside**2):
        raise ValueError(f"it has {count} values, and NSIDE = {nside}, which must be 2^n")
    rows = _covered_rows(stored)
    pixels = rows if stored.pixels is None else stored.pixels[rows].astype(np.int64)
    if pixels.min() < 0 or pixels.max() >= 12 * nside**2 or len(np.unique(pixels)) < len(pixels):
        raise ValueError(f"its pixel numbers repeat, or are not those of NSIDE = {nside}")
    if not nested:
        pixels = healpy.ring2nest(nside, pixels)
    order = np.argsort(pixels)
    completeness = np.minimum(stored.values[rows][order].astype(np.float32), 1)
    rotation = healpy.Rotator(coord=["C", header.frame()[0]]).mat
    return Footprint(nside, pixels[order], completeness, np.array(rotation))


def _avoids_its_equator(footprint: Footprint) -> bool:
    """Whether it is open around both poles and closed between them, as a Galactic cut is."""
    import healpy

    def mean_at(latitude: float) -> float:
        directions = healpy.ang2vec(np.arange(360.0), np.full(360, latitude), lonlat=True)
        return float(footprint.at(directions).mean())

    return mean_at(0) < 0.25 and min(mean_at(-60), mean_at(60)) > 0.75


def _log_reading(path: Path, stored: _StoredMap, footprint: Footprint) -> None:
    frame, card = stored.header.frame()
    log.info(
        "survey.footprint: %s is read in %s coordinates (%s), as %s with nside %d: %.5g square "
        "degrees",
        path,
        FRAME_NAMES[frame],
        card or "it names none",
        "NESTED" if stored.header.is_nested(stored.pixel_title) else "RING",
        footprint.nside,
        footprint.solid_angle * math.degrees(1) ** 2,
    )
    if card is None and _avoids_its_equator(footprint):
        log.warning(
            "survey.footprint: %s names no coordinates and is read as equatorial, but it looks "
            "like a Galactic cut. Add the card COORDSYS, with G or C",
            path,
        )


@lru_cache(maxsize=1)
def _read(path: Path, column: str | None, version: tuple[int, int]) -> Footprint:
    from astropy.io import fits

    if kind := stored_kind(path):
        raise ValueError(f"it is a {kind}")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            stored = _stored_map(file, column)
            footprint = _footprint(stored)
    except OSError as error:
        found = file_format(path)
        if error.errno or not found or "FITS" in found or "gzip" in found:
            raise
        raise ValueError(f"it is {found}") from None
    _log_reading(path, stored, footprint)
    return footprint


def read_footprint(location: str) -> Footprint:
    """A FITS file, maybe followed by :COLUMN. A map that names no coordinates is equatorial."""
    path, column = file_and_dataset(location)
    try:
        return _read(path, column, (path.stat().st_ctime_ns, path.stat().st_size))
    except (OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"survey.footprint: cannot use {path} as a HEALPix map: {cause}") from None
