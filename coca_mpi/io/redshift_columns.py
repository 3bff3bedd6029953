"""Reads the columns of an n(z) file, in text or FITS, and finds its redshifts and its values.

A ValueError says what is unclear about the file.
"""

import re
import warnings
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.io.archives import reading
from coca_mpi.io.cells import find_titles
from coca_mpi.io.file_kinds import FITS, GZIP, file_format
from coca_mpi.io.numbers import Numbers, has_number, read_rows, upright

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

# The titles of redshifts, as `_letters` leaves them.
_CENTRE = r"z|(z|bin|zbin)(cen|centre|center|mid|mean)|redshift"
_LOWER = r"(z|bin|zbin|redshift)(lo|low|lower|left|min|start)(edge)?|(left|lower)edge"
_UPPER = r"(z|bin|zbin|redshift)(hi|high|up|upper|right|max|end)(edge)?|(right|upper)edge"
_EITHER_EDGE = r"(z|bin|zbin)?edges?"
_REDSHIFT = "|".join((_CENTRE, _LOWER, _UPPER, _EITHER_EDGE))
# The titles of values.
COUNTS = r"counts?|ngal|nbin|numberinbin"
_PER_VOLUME = r"nbar|nbarz|numberdensity|density"
_PER_REDSHIFT = r"dndz|pz|pdf"
_EITHER_QUANTITY = r"n|nz|nofz"
_TOMOGRAPHIC = r"(z|tomo|source|nz)?bin|tomo|source|sample"
_VOLUME = r"(shell|bin)?vol(ume)?(of)?(bin)?"

DENSEST = 0.5  # (h/Mpc)³; more than that are counts, or in units of 10⁻⁴
_MOST_NAMED = 8  # tables, in a message


class Columns(NamedTuple):
    """The table of an n(z) file. Columns are numbered from 0."""

    values: np.ndarray  # (rows, columns)
    titles: list[str]  # empty if the file has none
    header: str  # all the text above the rows, in lower case
    units: str  # the part of the header that holds the titles
    rows: list[str]  # what a message calls each row
    extension: str = ""  # the name of a FITS table

    def titled(self, pattern: str) -> list[int]:
        """Return the columns whose titles' letters match `pattern`."""
        return [n for n, title in enumerate(self.titles) if re.fullmatch(pattern, _letters(title))]

    def name(self, column: int) -> str:
        """Return the word that picks a column in FILE:COLUMN."""
        title = self.titles[column] if self.titles else ""
        return title if title and self.titles.count(title) == 1 else str(column + 1)


def _letters(title: str) -> str:
    """Return a title in lower case, with no digits or punctuation."""
    return re.sub(r"[^a-z]", "", title.lower())


def _has_redshift(titles: list[str]) -> bool:
    return any(re.fullmatch(_REDSHIFT, _letters(title)) for title in titles)


def _are_titles(cells: list[str]) -> bool:
    """Whether cells name columns with redshifts among them, unlike "zmin = 0.2"."""
    if any(re.search(r"=|^[\d.]+$", cell) for cell in cells):
        return any(re.fullmatch(_CENTRE, _letters(cell)) for cell in cells)
    return _has_redshift(cells)


def _split_titles(numbers: Numbers, line: str) -> list[list[str]]:
    """Return the ways to cut a line above these `numbers` into titles, without their units."""
    if numbers.indented:
        line = line.lstrip(",;|\t")
    line = re.sub(r"(?i)^[#!%/ ]*(columns?( are)?\s*:)?", "", line)
    line = re.sub(r"(?i)\[[^]]*\]|\((?!z\))[^)]*\)[^\s,;|]*", "", line)
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;|\t]", line.strip())]
    ways = [cells, [cell for cell in cells if cell]]
    if len(cells) == 1:
        ways.append([word.strip("\"'") for word in line.split()])
    if numbers.cut_short:
        return [titles[: numbers.width] for titles in ways]
    return ways


def _titles(numbers: Numbers) -> tuple[int, list[str]]:
    return find_titles(numbers.header, numbers.width, partial(_split_titles, numbers), _are_titles)


def _text_columns(path: Path) -> Columns:
    numbers = read_rows(path, fewest=2, with_text=True)
    title_line, titles = _titles(numbers)
    if not titles:
        numbers = upright(numbers)
        title_line, titles = _titles(numbers)
    if titles:
        # Between the titles and the first whole row, a line with a number is a broken row.
        for number, line in numbers.header.items():
            line = line.strip()
            is_row_count = line.strip(",;").isdigit()
            if number > title_line and has_number(line) and not is_row_count:
                raise ValueError(f"line {number} lacks a number in some column: {line[:80]!r}")
    elif numbers.text_line:
        raise ValueError(
            f"line {numbers.text_line} has a cell that is no number, and no titles say which "
            "columns matter: title them z and nz"
        )
    header = " ".join(numbers.header.values()).lower()
    units = numbers.header.get(title_line, "").lower()
    rows = [f"line {line}" for line in numbers.lines]
    return Columns(numbers.values, titles, header, units, rows)


def _chosen_table(names: list[str], choice: str | None) -> tuple[int, str | None]:
    """Return the index of the table that `choice` names or implies, and the column it names."""
    names = [name.lower() for name in names]
    if choice:
        table, _, column = choice.rpartition(".")
        if choice.lower() in names:
            return names.index(choice.lower()), None
        if table.lower() in names:
            return names.index(table.lower()), column
    if "nz_source" in names:
        return names.index("nz_source"), choice
    if len(names) == 1:
        return 0, choice
    sources = [name for name in names if not re.search("lens|reali[sz]ation", name)]
    if len(sources) == 1:
        return names.index(sources[0]), choice
    if not names:
        raise ValueError("it has no table with a column of redshifts, such as Z_MID")
    listed = ", ".join(names[:_MOST_NAMED])
    raise ValueError(f"it has the tables {listed}: pick one, as FILE:TABLE or FILE:TABLE.COLUMN")


def _columns_of(table: "BinTableHDU") -> Columns:
    """Read a FITS table. Columns that hold anything but one number in each row are NaN."""
    values = np.full((len(table.data), len(table.columns)), np.nan)
    for number in range(len(table.columns)):
        column = table.data.field(number)
        if column.ndim == 1 and column.dtype.kind in "fiu":
            values[:, number] = column
    units = " ".join(column.unit or "" for column in table.columns).lower()
    rows = [f"row {row + 1}" for row in range(len(values))]
    return Columns(values, table.columns.names, units, units, rows, table.name)


def _fits_columns(path: Path, choice: str | None) -> tuple[Columns, str | None]:
    from astropy.io import fits

    # astropy warns of a file that is cut short, and fails only if the part that is read is missing.
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        with reading(path):
            tables = [
                each
                for each in fits.open(file)
                if isinstance(each, fits.BinTableHDU | fits.TableHDU)
                and _has_redshift(each.columns.names)
            ]
        index, choice = _chosen_table([each.name for each in tables], choice)
        if not 2 <= tables[index].header["NAXIS2"] <= limits.TABLE_ROWS:
            raise ValueError(f"its table must have from 2 to {limits.TABLE_ROWS} rows")
        with reading(path):
            return _columns_of(tables[index]), choice


def read_redshift_columns(path: Path, choice: str | None) -> tuple[Columns, str | None]:
    """Return the file's columns, and `choice` without the name of a FITS table."""
    if file_format(path) in (FITS, GZIP):
        return _fits_columns(path, choice)
    return _text_columns(path), choice


class RedshiftColumns(NamedTuple):
    """The columns of the bins' lower edges, centres and upper edges. Any may be missing."""

    lower: int | None = None
    centre: int | None = None
    upper: int | None = None

    @property
    def given(self) -> list[int]:
        return [column for column in self if column is not None]

    @property
    def main(self) -> int:
        """The column of the centres, or else of the first edges that are given."""
        return self.given[0] if self.centre is None else self.centre

    @property
    def has_edges(self) -> bool:
        return self.lower is not None or self.upper is not None


def _edges_by_value(values: np.ndarray) -> RedshiftColumns | None:
    """Find edges among the first three columns: a bin's upper edge is the next one's lower edge."""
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
            return RedshiftColumns(lower, other, upper)
        if other == 2:
            return RedshiftColumns(lower, None, upper)
    return None


def _redshifts_by_title(columns: Columns) -> RedshiftColumns:
    found = [columns.titled(pattern) for pattern in (_LOWER, _CENTRE, _UPPER)]
    for matches in found:
        if len(matches) > 1:
            titles = " and ".join(columns.titles[column] for column in matches)
            raise ValueError(f"{titles} could each be its redshifts: keep one")
    if not any(found):
        title = columns.titles[columns.titled(_EITHER_EDGE)[0]]
        raise ValueError(f"{title!r} could be either edge of a bin: title it z_low or z_high")
    return RedshiftColumns(*(matches[0] if matches else None for matches in found))


def redshift_columns(columns: Columns) -> RedshiftColumns:
    """Find the redshifts by their titles. With none, edges show in their values, or z is first."""
    if columns.titles:
        found = _redshifts_by_title(columns)
    else:
        found = _edges_by_value(columns.values) or RedshiftColumns(centre=0)
    edge = re.search(r"(left|lower|right|upper)[ _-]?(bin[ _-]?)?edge", columns.header)
    if edge and not found.has_edges and not re.search("cent[re]|mid", columns.header):
        raise ValueError(
            f"its header speaks of a {edge[0]}: title the redshifts z_low, z_mid or z_high"
        )
    return found


def _picked(columns: Columns, others: list[int], choice: str) -> int:
    """Return the one of the `others` that `choice` names, by its title or its number from 1."""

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
    """Return the columns that may be a number density, among the `others` beside the redshifts."""
    if found := columns.titled(f"{_PER_VOLUME}|{_EITHER_QUANTITY}"):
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
    """Return the columns that may be dN/dz or counts. The clearest titles are tried first."""
    if found := columns.titled(_PER_REDSHIFT) or columns.titled(COUNTS):
        return found
    found = columns.titled(_EITHER_QUANTITY) or _tomographic(columns)
    if not found:
        found = [n for n in columns.titled("density") if _is_probability(columns.values[:, n], z)]
    if found and not ("mpc" in columns.units or columns.titled(_VOLUME)):
        return found
    if wrong := found or columns.titled(_PER_VOLUME):
        name = columns.name(wrong[0])
        raise ValueError(
            f"its column {name!r} seems to be a number in each volume, which is another quantity. "
            f"If it is dN/dz, give it as FILE:{name}"
        )
    return others if len(others) == 1 else []


def value_columns(
    columns: Columns, redshifts: RedshiftColumns, density: bool, choice: str | None
) -> list[int]:
    """Return the one column of a number `density`, or else the column of each tomographic bin."""
    width = columns.values.shape[1]
    others = [column for column in range(width) if column not in redshifts]
    if not others:
        raise ValueError("all its columns are redshifts")
    if choice is not None:
        return [_picked(columns, others, choice)]
    if density:
        found = _densities(columns, others)
    else:
        found = _distributions(columns, others, columns.values[:, redshifts.given[0]])
    if len(found) == 1:
        return found
    if not density and len({_letters(columns.titles[column]) for column in found}) == 1:
        return found
    titles = "z and nbar" if density else "z (or z_low, if those are edges), BIN1, BIN2 and so on"
    raise ValueError(
        f"it has {width} columns, and which to take is unclear: title them {titles}, or pick one, "
        f"as FILE:{columns.name((found or others)[0])}"
    )
