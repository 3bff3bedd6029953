"""A table of numbers, however it was saved: by a code, a script or a spreadsheet."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.config.text import read_text
from coca_mpi.errors import InputError

_COMMENT = re.compile(r"#|!|//|^\W*%")
_WITH_COMMA = re.compile(r"[-+]?\d*,?\d+(?:[eEdD][-+]?\d+)?|[-+]?(?:nan|inf)", re.IGNORECASE)


class Numbers(NamedTuple):
    """`values` is (rows, columns), `lines` each row's line number, `header` the text above
    the rows, and `remarks` the comments beside and below them."""

    values: np.ndarray
    lines: np.ndarray
    header: list[str]
    remarks: list[str]

    @property
    def width(self) -> int:
        return int(self.values.shape[1])


def _cells(text: str) -> list[str]:
    if '"' in text:
        delimiter = next((mark for mark in ";\t," if mark in re.sub('"[^"]*"', "", text)), " ")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    elif ";" in text or "|" in text:
        cells = re.split("[;|]", text)
    elif len(words := text.split()) > 1 and all(map(_WITH_COMMA.fullmatch, words)):
        cells = words
    else:
        cells = re.split(r"\s*,\s*|\s+", text)
    cells = [cell.strip().removeprefix("'") for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _number(cell: str) -> float:
    if "_" in cell or ("," in cell and "." in cell):
        raise ValueError
    try:
        return float(cell)
    except ValueError:
        # Fortran writes D for E, and drops the letter before an exponent of three digits.
        cell = cell.lower().replace(",", ".").replace("d", "e")
        return float(re.sub(r"(?<=\d)(?=[-+]\d{3}$)", "e", cell))


def _starts_with_number(cells: list[str]) -> bool:
    try:
        return len(cells) > 1 and _number(cells[0]) is not None and not cells[1][:1].isalpha()
    except ValueError:
        return False


def _lies_in_rows(rows: list[list[float]]) -> bool:
    """Whether k runs along the first row, as `np.savetxt(path, [k, P])` leaves it."""
    if len(rows) < 2 or len(rows[0]) < 4 or (len(rows) >= 4 and len(rows[0]) <= 2 * len(rows)):
        return False
    return all(a <= b for a, b in pairwise(rows[0])) or all(a >= b for a, b in pairwise(rows[0]))


def read_numbers(path: Path, fewest: int = 4) -> Numbers:
    """Any row that cannot be understood is an error, with its line; none is skipped."""
    lines = read_text(path, "table", limits.TABLE_BYTES).split("\n")
    if sum(1 for line in lines if line) > limits.TABLE_ROWS:
        raise InputError(f"the table {path} has more than the limit of {limits.TABLE_ROWS} rows")
    rows: list[list[float]] = []
    numbers: list[int] = []
    header, remarks, marks = [], [], dict[str, int]()

    def refuse(number: int, problem: str) -> InputError:
        return InputError(f"{path}, line {number}: {problem}: {lines[number - 1].strip()[:80]!r}")

    for number, line in enumerate(lines, 1):
        if len(line) > 100_000:
            raise refuse(number, "the line is too long")
        data, *comment = _COMMENT.split(line, maxsplit=1)
        cells = _cells(data.strip())
        try:
            row = [_number(cell) for cell in cells]
        except ValueError:
            if rows or _starts_with_number(cells):
                raise refuse(
                    number, "expected only numbers, with no thousands separators"
                ) from None
            row = []
        if not rows and (len(row) < 2 or (fewest > 2 and row == list(range(len(row))))):
            header += [line] if line.strip() else []  # a title, a row count or column numbers
            continue
        remarks += comment
        if row:
            if rows and len(row) != len(rows[0]):
                raise refuse(
                    number, f"{len(row)} columns, where line {numbers[0]} has {len(rows[0])}"
                )
            rows.append(row)
            numbers.append(number)
            for mark in ".,":
                if any(mark in cell for cell in cells):
                    marks.setdefault(mark, number)
    if len(marks) > 1:
        raise refuse(
            max(marks.values()), "points and commas are mixed, so a decimal mark is unclear"
        )
    remarks = list(dict.fromkeys(remarks))
    if _lies_in_rows(rows):
        return Numbers(np.array(rows).T, np.full(len(rows[0]), numbers[-1]), header, remarks)
    if len(rows) < fewest:
        raise InputError(f"the table {path} needs at least {fewest} rows of two or more numbers")
    return Numbers(np.array(rows), np.array(numbers), header, remarks)
