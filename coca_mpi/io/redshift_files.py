"""The columns of a user's n(z) file, which is text or FITS, with their titles."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.io.archives import reading
from coca_mpi.io.numbers import Numbers, numbers_in, read_rows, upright

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

# The titles of redshifts, in letters alone.
CENTRE = r"z|(z|bin|zbin)(cen|centre|center|mid|mean)|redshift"
LOWER = r"(z|bin|zbin|redshift)(lo|low|lower|left|min|start)(edge)?|(left|lower)edge"
UPPER = r"(z|bin|zbin|redshift)(hi|high|up|upper|right|max|end)(edge)?|(right|upper)edge"
EITHER_EDGE = r"(z|bin|zbin)?edges?"
_REDSHIFT = "|".join((CENTRE, LOWER, UPPER, EITHER_EDGE))
_FITS_STARTS = (b"SIMPLE  =", b"\x1f\x8b")  # plain, and compressed
_MOST_NAMED = 8  # tables, in a message


class Columns(NamedTuple):
    """`values` is (rows, columns). `titles` is empty if the file has none.

    `header` is all the text above the rows, and `units` the part of it that holds the titles.
    `rows` names each row for a message, and `extension` is the name of a FITS table.
    """

    values: np.ndarray
    titles: list[str]
    header: str
    units: str
    rows: list[str]
    extension: str = ""

    def titled(self, pattern: str) -> list[int]:
        """The numbers, from 0, of the columns whose titles' letters match `pattern`."""
        return [n for n, title in enumerate(self.titles) if re.fullmatch(pattern, letters(title))]

    def name(self, column: int) -> str:
        """The word that picks a column in FILE:COLUMN."""
        title = self.titles[column] if self.titles else ""
        return title if title and self.titles.count(title) == 1 else str(column + 1)


def letters(title: str) -> str:
    """A title in lower case, with no digits or punctuation."""
    return re.sub(r"[^a-z]", "", title.lower())


def _has_redshift(titles: list[str]) -> bool:
    return any(re.fullmatch(_REDSHIFT, letters(title)) for title in titles)


def _are_titles(cells: list[str]) -> bool:
    """Whether cells name columns with redshifts among them, unlike "zmin = 0.2"."""
    if any(re.search(r"=|^[\d.]+$", cell) for cell in cells):
        return any(re.fullmatch(CENTRE, letters(cell)) for cell in cells)
    return _has_redshift(cells)


def _splits(line: str) -> Iterator[list[str]]:
    """The ways in which a line of the header can be cut into titles, without their units."""
    line = re.sub(r"(?i)^[#!%/ ]*(columns?( are)?\s*:)?", "", line)
    line = re.sub(r"(?i)\[[^]]*\]|\((?!z\))[^)]*\)[^\s,;|]*", "", line)
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;|\t]", line.strip())]
    yield cells
    yield [cell for cell in cells if cell]
    if len(cells) == 1:
        yield [word.strip("\"'") for word in line.split()]


def _title_line(numbers: Numbers) -> tuple[int, list[str]] | None:
    """The last line of the header that has a title for each column: its index, and the titles."""
    for index in reversed(range(len(numbers.header))):
        line = numbers.header[index]
        for titles in _splits(line.lstrip(",;|\t") if numbers.indented else line):
            if numbers.cut_short:
                titles = titles[: numbers.width]
            if len(titles) == numbers.width and _are_titles(titles):
                return index, titles
    return None


def _refuse_broken_rows(numbers: Numbers, title_line: int) -> None:
    """Between the titles and the first whole row, a line with a number is a broken row."""
    for index in range(title_line + 1, len(numbers.header)):
        line = numbers.header[index].strip()
        if numbers_in(line) and not line.strip(",;").isdigit():  # that is a count of the rows
            raise ValueError(
                f"line {numbers.header_lines[index]} lacks a number in some column: {line[:80]!r}"
            )


def _text_columns(path: Path) -> Columns:
    numbers = read_rows(path, fewest=2, with_text=True)
    if _title_line(numbers) is None:
        numbers = upright(numbers)
    header = " ".join(numbers.header).lower()
    rows = [f"line {line}" for line in numbers.lines]
    if found := _title_line(numbers):
        index, titles = found
        _refuse_broken_rows(numbers, index)
        return Columns(numbers.values, titles, header, numbers.header[index].lower(), rows)
    if numbers.text_line:
        raise ValueError(
            f"line {numbers.text_line} has a cell that is no number, and no titles say which "
            "columns matter: title them z and nz"
        )
    return Columns(numbers.values, [], header, "", rows)


def _chosen_table(names: list[str], choice: str | None) -> tuple[int, str | None]:
    """The table that `choice` names or implies, and the column that is left of `choice`."""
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
    """Columns that hold anything but one number in each row are NaN."""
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


def _is_fits(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with open(path, "rb") as file:
            return file.read(9).startswith(_FITS_STARTS)
    except OSError:
        return False  # the reader of text gives the cause


def read_redshift_columns(path: Path, choice: str | None) -> tuple[Columns, str | None]:
    """The file's columns, and the one that `choice` names, once a FITS table's name is taken off.

    A ValueError says what is unclear about the file.
    """
    if _is_fits(path):
        return _fits_columns(path, choice)
    return _text_columns(path), choice
