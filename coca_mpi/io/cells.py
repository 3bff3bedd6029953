"""Cuts the lines of a text table into cells, and finds the line that titles its columns.

In a table of numbers each line shows its own delimiter (`split_numbers`). A table of parameters may
have any text in its cells, so it has one delimiter throughout (`table_delimiter`).
"""

import csv
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from coca_mpi.config import limits
from coca_mpi.config.text import read_text

# A finite number, whose decimal mark may be a comma and whose exponent may be Fortran's.
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_WITHOUT_POINT = re.compile(r"[-+]?\d*,?\d+(?:[eEdD][-+]?\d+)?|[-+]?(?:nan|inf)", re.IGNORECASE)
_QUOTED = re.compile('"[^"]*"')


def read_lines(path: Path) -> list[str]:
    return read_text(path, "table", limits.TABLE_BYTES).split("\n")


def parse_number(cell: str) -> float | None:
    """Return the number that a cell holds, or None. Thousands separators are not understood."""
    if "_" in cell or ("," in cell and "." in cell):
        return None
    # Fortran writes D for E, and drops the letter before an exponent of three digits.
    cell = cell.lower().replace(",", ".").replace("d", "e")
    try:
        return float(cell)
    except ValueError:
        cell = re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", cell)
    try:
        return float(cell)
    except ValueError:
        return None


def split_cells(line: str, delimiter: str) -> list[str]:
    """Cut a line by the rules of CSV. The delimiter " " stands for any run of spaces and tabs."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _first_delimiter(line: str, delimiters: str) -> str:
    """Return the first of the `delimiters` that the line has outside quotes, or else a space."""
    bare = _QUOTED.sub("", line)
    return next((delimiter for delimiter in delimiters if delimiter in bare), " ")


def split_numbers(line: str) -> list[str]:
    """Cut a line of numbers at its own delimiter. Empty cells at either end are left out."""
    words = line.split()
    if '"' in line:
        cells = split_cells(line, _first_delimiter(line, ";\t,"))
    elif ";" in line or "|" in line:
        cells = split_cells(line.replace("|", ";"), ";")
    elif "," not in line or (len(words) > 1 and all(map(_WITHOUT_POINT.fullmatch, words))):
        cells = words  # any commas are decimal marks
    else:
        cells = split_cells(re.sub(r"\s*,\s*|\s+", ",", line), ",")
    cells = [cell.removeprefix("'") for cell in cells]  # a spreadsheet's mark for text
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def split_with_text(line: str) -> list[str]:
    """Cut a line whose cells may hold text with spaces in it. Empty cells at its end stay."""
    delimiter = _first_delimiter(line, ";|\t,")
    if '"' in line or delimiter == " ":
        return split_numbers(line)
    return split_cells(line.lstrip(delimiter), delimiter)


def table_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that the lines share. Tabs that only line numbers up count as spaces."""
    bare = [_QUOTED.sub("x", line) for line in lines]
    if ";" in bare[0] and (all(";" in line for line in bare) or not re.search("[,\t]", bare[0])):
        return ";"
    if "\t" in bare[0] and len({line.count("\t") for line in bare}) == 1:
        return "\t"
    spaced = re.search(r"[^\s,]\s+[^\s,]", bare[-1])
    if spaced and all(map(NUMBER.fullmatch, bare[-1].split())):
        return " "  # any commas are decimal marks
    return "," if all("," in line for line in bare) else " "


def find_titles(
    header: Mapping[int, str],
    width: int,
    split: Callable[[str], Iterable[list[str]]],
    score: Callable[[list[str]], int],
) -> tuple[int, list[str]]:
    """Return the number of the line that titles `width` columns, and its titles; or (0, []).

    `header` has the lines above the rows, by number. `split` gives the ways to cut one into titles,
    and `score` is above 0 for titles that suit the kind of table. The highest score wins, and among
    equals the line nearest to the rows.
    """
    best: tuple[int, list[str]] = (0, [])
    highest = 0
    for number in reversed(list(header)):
        for titles in split(header[number]):
            if len(titles) == width and score(titles) > highest:
                best = (number, titles)
                highest = score(titles)
    return best
