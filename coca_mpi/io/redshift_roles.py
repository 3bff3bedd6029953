"""Which columns of an n(z) file are its redshifts, and which its values.

A ValueError says what is unclear.
"""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np

from coca_mpi.io.redshift_files import CENTRE, EITHER_EDGE, LOWER, UPPER, Columns, letters

DENSEST = 0.5  # (h/Mpc)³; more than that are counts, or in units of 10⁻⁴
# The titles of values, in letters alone.
COUNTS = r"counts?|ngal|nbin|numberinbin"
_PER_VOLUME = r"nbar|nbarz|numberdensity|density"
_PER_REDSHIFT = r"dndz|pz|pdf"
_EITHER = r"n|nz|nofz"
_TOMOGRAPHIC = r"(z|tomo|source|nz)?bin|tomo|source|sample"
_VOLUME = r"(shell|bin)?vol(ume)?(of)?(bin)?"


class Redshifts(NamedTuple):
    """The columns of the bins' lower edges, centres and upper edges. Any may be missing."""

    lower: int | None = None
    centre: int | None = None
    upper: int | None = None


def _edges_by_value(values: np.ndarray) -> Redshifts | None:
    """Among the first three columns, a bin's upper edge is the next one's lower edge."""
    if len(values) < 3 or values.shape[1] < 3:
        return None
    first = values[np.argsort(values[:, 0]), :3].T
    for lower, upper in permutations(range(3), 2):
        widths = first[upper] - first[lower]
        gaps = np.abs(first[lower, 1:] - first[upper, :-1])
        if not (gaps < 1e-3 * widths[1:]).all():
            continue
        other = 3 - lower - upper
        if (np.abs(first[other] - first[lower] - widths / 2) < 0.01 * widths).all():
            return Redshifts(lower, other, upper)
        if other == 2:
            return Redshifts(lower, None, upper)
    return None


def _redshifts_by_title(columns: Columns) -> Redshifts:
    found = [columns.titled(pattern) for pattern in (LOWER, CENTRE, UPPER)]
    for places in found:
        if len(places) > 1:
            titles = " and ".join(columns.titles[place] for place in places)
            raise ValueError(f"{titles} could each be its redshifts: keep one")
    if not any(found):
        title = columns.titles[columns.titled(EITHER_EDGE)[0]]
        raise ValueError(f"{title!r} could be either edge of a bin: title it z_low or z_high")
    return Redshifts(*(places[0] if places else None for places in found))


def redshift_columns(columns: Columns) -> Redshifts:
    """By their titles; without titles, edges show in their values, and else z comes first."""
    if columns.titles:
        found = _redshifts_by_title(columns)
    else:
        found = _edges_by_value(columns.values) or Redshifts(centre=0)
    edge = re.search(r"(left|lower|right|upper)[ _-]?(bin[ _-]?)?edge", columns.header)
    no_edges = found.lower is None and found.upper is None
    if edge and no_edges and not re.search("cent[re]|mid", columns.header):
        raise ValueError(
            f"its header speaks of a {edge[0]}: title the redshifts z_low, z_mid or z_high"
        )
    return found


def _picked(columns: Columns, others: list[int], choice: str) -> int:
    def plain(title: str) -> str:
        return re.sub(r"[\W_]", "", title.lower())

    for column in others:
        if plain(choice) == plain(columns.name(column)):
            return column
    if choice.isdecimal() and int(choice) - 1 in others:
        return int(choice) - 1
    names = ", ".join(columns.name(column) for column in others)
    raise ValueError(f"it has no values in a column {choice!r}, only in: {names}")


def _is_probability(values: np.ndarray, z: np.ndarray) -> bool:
    """Whether a column titled "density" is a histogram's, and not a number in each volume."""
    totals = np.array([values.sum(), abs(values @ np.gradient(z))])
    return bool(values.max() > DENSEST or (np.abs(totals - 1) < 0.02).any())


def _densities(columns: Columns, others: list[int]) -> list[int]:
    """The columns that may be a number density."""
    if found := columns.titled(f"{_PER_VOLUME}|{_EITHER}"):
        return found
    wrong = columns.titled(f"{_PER_REDSHIFT}|{COUNTS}")
    if not wrong and len(others) > 1:
        wrong = _tomographic(columns)
    if wrong:
        raise ValueError(f"its column is titled {columns.titles[wrong[0]]!r}, another quantity")
    return others if len(others) == 1 else []


def _tomographic(columns: Columns) -> list[int]:
    return [n for n in columns.titled(_TOMOGRAPHIC) if re.search(r"\d", columns.titles[n])]


def _distributions(columns: Columns, others: list[int], z: np.ndarray) -> list[int]:
    """The columns that may be dN/dz or counts. The titles that leave least doubt come first."""
    for pattern in (_PER_REDSHIFT, COUNTS):
        if found := columns.titled(pattern):
            return found
    found = columns.titled(_EITHER) or _tomographic(columns)
    found = found or [
        n for n in columns.titled("density") if _is_probability(columns.values[:, n], z)
    ]
    wrong = found if "mpc" in columns.units or columns.titled(_VOLUME) else []
    if not found:
        wrong = columns.titled(_PER_VOLUME)
    if wrong:
        name = columns.name(wrong[0])
        raise ValueError(
            f"its column {name!r} seems to be a number in each volume, which is another quantity. "
            f"If it is dN/dz, give it as FILE:{name}"
        )
    return found or (others if len(others) == 1 else [])


def value_columns(
    columns: Columns, redshifts: Redshifts, density: bool, choice: str | None
) -> list[int]:
    """The one column of a number `density`, or else that of each tomographic bin."""
    width = columns.values.shape[1]
    others = [column for column in range(width) if column not in redshifts]
    if not others:
        raise ValueError("all its columns are redshifts")
    if choice is not None:
        return [_picked(columns, others, choice)]
    if density:
        found = _densities(columns, others)
    else:
        z = columns.values[:, next(column for column in redshifts if column is not None)]
        found = _distributions(columns, others, z)
    if len(found) == 1:
        return found
    if not density and len({letters(columns.titles[column]) for column in found}) == 1:
        return found
    titles = "z and nbar" if density else "z (or z_low, if those are edges), BIN1, BIN2 and so on"
    raise ValueError(
        f"it has {width} columns, and which to take is unclear: title them {titles}, or pick one, "
        f"as FILE:{columns.name((found or others)[0])}"
    )
