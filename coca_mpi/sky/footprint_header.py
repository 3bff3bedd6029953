"""What a FITS header says of a HEALPix map, under the names that surveys and libraries use."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
# HEALPix's own card is COORDSYS. NASA's LAMBDA archive writes SKYCOORD.
_FRAME_CARDS = ("COORDSYS", "COORD", "COORDS", "SKYCOORD")
_FRAME_VALUES = {
    "C": r"C|Q|CEL(ESTIAL)?|EQ(U|UATORIAL)?|ICRS|FK5|J2000|RA[-/ ]?DEC",
    "G": r"G|GAL(ACTIC)?",
    "E": r"E|ECL(IPTIC)?",
}
_UNSTATED = ("", "UNKNOWN")  # HEALPix's Fortran tools write the second
_NESTED_FLAGS = ("HPXNEST", "NEST")  # of DESI, and of redMaPPer
_TRUTH = {"TRUE": True, "T": True, "1": True, "FALSE": False, "F": False, "0": False}
_REWRITE = "Write it again with healpy.write_map"


@dataclass(frozen=True)
class MapHeader:
    """`headers` are the map's own and then the file's primary one, which fills its gaps.

    The methods raise ValueError, with the cause, where the cards are unclear.
    """

    headers: Sequence[Mapping[str, object]]

    def cards(self, *names: str) -> dict[str, str]:
        """The values, in capitals, in the first header that has any of these cards."""
        for header in self.headers:
            texts = {name: str(header.get(name)).strip().upper() for name in names}
            found = {
                name: text
                for name, text in texts.items()
                if header.get(name) is not None and text not in _UNSTATED
            }
            if found:
                return found
        return {}

    def card(self, *names: str) -> str:
        """The value of the first of these cards that there is, or an empty string."""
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
        """healpy's letter for the coordinates, and the card that names them, if one does."""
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
        """`pixel_title` is that of the column of pixel numbers, such as HP_PIXEL_NEST_4096."""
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
        if text := self.card("NSIDE", "HPXNSIDE"):
            if not re.fullmatch(r"\d+(\.0*)?", text):
                raise ValueError(f"its NSIDE is {text!r}, which is no whole number")
            return int(text.partition(".")[0])
        in_title = re.search(r"_(\d+)$", pixel_title)
        return int(in_title[1]) if in_title else None

    def bad_value(self) -> float:
        """The value that marks a pixel without data, or NaN if none is named."""
        try:
            return float(self.card("BAD_DATA").replace("D", "E"))
        except ValueError:
            return math.nan
