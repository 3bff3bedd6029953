"""Footprints in FITS files: a user's HEALPix map of completeness, and the copies a run stores."""

import logging
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.file_kinds import file_format, stored_kind
from coca_mpi.io.files import file_and_dataset
from coca_mpi.io.fits import write_table
from coca_mpi.sky.footprint import Footprint

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, HDUList

log = logging.getLogger(__name__)
_PIXEL_TITLE = re.compile(r"(?i)(I|H|HP_?|HPX|HEAL)?PIX(ELS?)?(_RING|_NEST(ED)?)?(_\d+)?")
_BLANK = -1e29  # healpy's UNSEEN is below this
_ROUND_OFF = 1e-6
_MASK = "MASK"  # the name of a shell's second table
_FINEST_IN_INT32 = 8192  # the largest nside whose pixel numbers fit
_FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
# HEALPix's own card is COORDSYS. NASA's LAMBDA archive writes SKYCOORD.
_FRAME_CARDS = ("COORDSYS", "COORD", "COORDS", "SKYCOORD")
_FRAME_VALUES = {
    "C": r"C|Q|CEL(ESTIAL)?|EQ(U|UATORIAL)?|ICRS|FK5|J2000|RA[-/ ]?DEC",
    "G": r"G|GAL(ACTIC)?",
    "E": r"E|ECL(IPTIC)?",
}
_UNSTATED = ("", "UNKNOWN")  # HEALPix's Fortran tools write the second
_NESTED_FLAGS = ("HPXNEST", "NEST")  # as DESI and redMaPPer write them
_TRUTH = {"TRUE": True, "T": True, "1": True, "FALSE": False, "F": False, "0": False}
_REWRITE = "Write it again with healpy.write_map"


@dataclass(frozen=True)
class _MapHeader:
    """What a FITS file says of a HEALPix map, under the names that surveys and libraries use.

    `headers` are the map's own and then the file's primary one, which fills its gaps.
    The methods raise ValueError, with the cause, where the cards are unclear.
    """

    headers: Sequence[Mapping[str, object]]

    def cards(self, *names: str) -> dict[str, str]:
        """Return the values, in capitals, from the first header that has any of these cards."""
        for header in self.headers:
            present = [name for name in names if header.get(name) is not None]
            texts = {name: str(header[name]).strip().upper() for name in present}
            found = {name: text for name, text in texts.items() if text not in _UNSTATED}
            if found:
                return found
        return {}

    def card(self, *names: str) -> str:
        """Return the value of the first of these cards that there is, or an empty string."""
        return next(iter(self.cards(*names).values()), "")

    def check_pixel_type(self) -> None:
        pixel_type = self.card("PIXTYPE")
        if pixel_type == "HEALSPARSE":
            raise ValueError(
                "it is a HealSparse file. Write its fracdet_map(nside) or its "
                "generate_healpix_map() with healpy.write_map"
            )
        if pixel_type not in ("", "HEALPIX"):
            raise ValueError(f"its PIXTYPE is {pixel_type!r}. {_REWRITE}")

    def frame(self) -> tuple[str, str | None]:
        """Return healpy's letter for the coordinates, and the card that names them, if one does."""
        stated: dict[str, str] = {}
        for name, text in self.cards(*_FRAME_CARDS).items():
            letters = [each for each, words in _FRAME_VALUES.items() if re.fullmatch(words, text)]
            if not letters:
                raise ValueError(f"its {name} is {text!r}, which is none of C, G and E")
            stated.setdefault(letters[0], f"{name} = {text}")
        if len(stated) > 1:
            raise ValueError(f"it names two frames, by {' and '.join(stated.values())}")
        return next(iter(stated.items())) if stated else ("C", None)

    def is_nested(self, pixel_title: str) -> bool:
        """Tell the ordering from the cards and the pixel column's title, as HP_PIXEL_NEST_4096."""
        ordering = self.card("ORDERING")
        if ordering == "NUNIQ":
            raise ValueError(f"its ORDERING is NUNIQ, so it is a multi-order map. {_REWRITE}")
        stated = {_TRUTH[flag] for flag in self.cards(*_NESTED_FLAGS).values() if flag in _TRUTH}
        for word in (ordering, *pixel_title.upper().split("_")):
            if word in ("RING", "NEST", "NESTED"):
                stated.add(word != "RING")
        if len(stated) > 1:
            raise ValueError(f"it says both RING and NESTED. {_REWRITE}")
        if not stated:
            raise ValueError(
                f"its ORDERING is {ordering!r}, where a HEALPix map has RING or NESTED. Look that "
                "up in the survey's documentation, and add the card with astropy.io.fits.setval"
            )
        return stated.pop()

    def nside(self, pixel_title: str) -> int | None:
        """Return the nside that the cards or the pixel column's title state, if any."""
        if text := self.card("NSIDE", "HPXNSIDE"):
            if not re.fullmatch(r"\d+(\.0*)?", text):
                raise ValueError(f"its NSIDE is {text!r}, which is no whole number")
            return int(text.partition(".")[0])
        in_title = re.search(r"_(\d+)$", pixel_title)
        return int(in_title[1]) if in_title else None

    def bad_value(self) -> float:
        """Return the value that marks a pixel without data, or NaN if none is named."""
        try:
            return float(self.card("BAD_DATA").replace("D", "E"))
        except ValueError:
            return math.nan


def _rotation_to(system: str) -> np.ndarray:
    """Return the rotation, (3, 3), from equatorial coordinates to HEALPix's system C, G or E."""
    import healpy

    return np.array(healpy.Rotator(coord=["C", system]).mat)


class _StoredMap(NamedTuple):
    """A map's values as the file has them. `pixels` is None if there is one for every pixel."""

    header: _MapHeader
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


def _from_table(table: "BinTableHDU", header: _MapHeader, chosen: str | None) -> _StoredMap:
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
    """Read the first binary table, or else an image with one axis, as DESI writes its weights."""
    from astropy.io import fits

    filled = [part for part in file if part.header.get("NAXIS")]
    tables = [part for part in filled if type(part) is fits.BinTableHDU]
    if not filled:
        raise ValueError(f"it has no binary table. {_REWRITE}")
    part = tables[0] if tables else filled[0]
    header = _MapHeader([part.header, file[0].header])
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
    """Return the indices of the values that are a completeness above 0."""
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
    system, _ = header.frame()
    return Footprint(nside, pixels[order], completeness, _rotation_to(system))


def footprint_of_map(values: object) -> Footprint:
    """Return the footprint of an equatorial RING map, as `read_footprint` would from its file."""
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), 0)
        if array.ndim != 1:
            raise ValueError(f"it has the shape {array.shape}")
        return _footprint(_StoredMap(_MapHeader([{"ORDERING": "RING"}]), array))
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the footprint as a HEALPix map: {error}") from None


def _avoids_its_equator(footprint: Footprint) -> bool:
    """Tell whether it is open around both poles and closed between them, as a Galactic cut is."""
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
        _FRAME_NAMES[frame],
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
    """Read a map. The file's `version` is only part of the cache's key."""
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
    """Read a FITS file, whose name may be followed by :COLUMN, or refuse it with the cause.

    A map that names no coordinates is equatorial.
    """
    path, column = file_and_dataset(location)
    try:
        return _read(path, column, (path.stat().st_ctime_ns, path.stat().st_size))
    except (OSError, ValueError, TypeError, KeyError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"survey.footprint: cannot use {path} as a HEALPix map: {cause}") from None


def _rows(footprint: Footprint) -> np.ndarray:
    index = np.int32 if footprint.nside <= _FINEST_IN_INT32 else np.int64
    rows = np.empty(len(footprint.pixels), [("PIXEL", index), ("COMP", np.float32)])
    rows["PIXEL"] = footprint.pixels
    rows["COMP"] = footprint.completeness
    return rows


def _cards(footprint: Footprint) -> dict[str, str | int]:
    system = next(name for name in "CGE" if np.allclose(_rotation_to(name), footprint.frame))
    return {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED",
        "NSIDE": int(footprint.nside),
        "INDXSCHM": "EXPLICIT",
        "OBJECT": "PARTIAL",
        "COORDSYS": system,
    }


def write_footprint(path: Path, footprint: Footprint, config: JsonDict) -> None:
    """Write a map that `survey.footprint` can name, and that reads back as the same footprint."""
    rows = _rows(footprint)
    write_table("run record", path, rows.dtype, len(rows), [rows], _cards(footprint), config)


def mask_table(cover: Footprint) -> "BinTableHDU":
    """Return the table that tells a shell's reader which part of the sky the cone had."""
    from astropy.io import fits

    table = fits.BinTableHDU(_rows(cover), name=_MASK)
    table.header.update(_cards(cover))
    return table


def read_mask(shell: Path) -> Footprint | None:
    """Read the `cover` that `mask_table` was given, or None if the shell has no such table."""
    from astropy.io import fits

    with reading(shell), fits.open(shell) as file:
        if _MASK not in file:
            return None
        header = file[_MASK].header
        pixels = file[_MASK].data["PIXEL"].astype(np.int64)
        return Footprint(
            header["NSIDE"], pixels, np.ones(len(pixels)), _rotation_to(header["COORDSYS"])
        )
