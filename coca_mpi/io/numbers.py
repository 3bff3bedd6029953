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
# A spreadsheet's failed formula starts like a comment.
_FAILED_FORMULA = re.compile(r'\s*"?#(N/A|NV|DIV/0!|(VALUE|REF|NUM|NULL)!|NAME\?)"?([\s,;]|$)')
_MISSING = re.compile(r"n/?a|null|none|missing|-+|\?+|\*+", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[-+]?\.?\d")


class Numbers(NamedTuple):
    """`values` is (rows, columns), `lines` each row's line number, `header` the text above
    the rows, and `remarks` the comments beside and below them.

    `header_lines` numbers the header's lines. `cut_short` says that cells after a row's last
    number were left out, and `text_line` is the first row that has a cell with no number, or 0.
    """

    values: np.ndarray
    lines: np.ndarray
    header: list[str]
    remarks: list[str]
    header_lines: tuple[int, ...] = ()
    cut_short: bool = False
    text_line: int = 0
    indented: bool = False  # whether the rows start with empty cells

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


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _without_comment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0].strip()


def numbers_in(line: str) -> int:
    """How many of a line's cells are numbers, before any comment."""
    return sum(map(_is_number, _cells(_without_comment(line))))


def _is_broken_row(cells: list[str]) -> bool:
    """Whether cells that are not all numbers are meant as a row, and not as a header."""
    if len(cells) > 1 and _is_number(cells[0]) and not cells[1][:1].isalpha():
        return True
    words = [cell for cell in cells if not _is_number(cell)]
    return len(words) < len(cells) and all(map(_MISSING.fullmatch, words))


def _fields(text: str) -> list[str]:
    """The cells of a line that may have text, with spaces in it. Empty ones at the end stay."""
    mark = next((mark for mark in ";|\t," if mark in text), None)
    if '"' in text or mark is None:
        return _cells(text)
    return [cell.strip() for cell in text.lstrip(mark).split(mark)]


def _numeric_places(fields: list[str]) -> list[int]:
    return [place for place, cell in enumerate(fields) if _is_number(cell)]


def _numeric_columns(lines: list[str]) -> list[int]:
    """The columns that hold numbers, judged by the last row."""
    for line in reversed(lines):
        if len(places := _numeric_places(_fields(_without_comment(line)))) > 1:
            return places
    return []


def _text_cells(fields: list[str], numeric: list[int]) -> list[str]:
    """The cells outside the `numeric` columns. There are none unless the line is such a row."""
    if _numeric_places(fields) != numeric:
        return []
    others = [cell for place, cell in enumerate(fields) if place not in numeric]
    return [] if any(map(_LIKE_A_NUMBER.match, others)) else others


def _lies_in_rows(rows: list[list[float]]) -> bool:
    """Whether k runs along the first row, as `np.savetxt(path, [k, P])` leaves it."""
    if len(rows) < 2 or len(rows[0]) < 4 or (len(rows) >= 4 and len(rows[0]) <= 2 * len(rows)):
        return False
    return all(a <= b for a, b in pairwise(rows[0])) or all(a >= b for a, b in pairwise(rows[0]))


def read_rows(path: Path, fewest: int, with_text: bool = False) -> Numbers:
    """The rows as they stand in the file. `with_text` allows columns of text, which become NaN.

    Any row that cannot be understood is an error, with its line; none is skipped.
    """
    lines = read_text(path, "table", limits.TABLE_BYTES).split("\n")
    if sum(1 for line in lines if line) > limits.TABLE_ROWS:
        raise InputError(f"the table {path} has more than the limit of {limits.TABLE_ROWS} rows")
    rows: list[list[float]] = []
    numbers: list[int] = []
    header: dict[int, str] = {}
    remarks: list[str] = []
    marks: dict[str, int] = {}
    numeric = _numeric_columns(lines) if with_text else []
    cut_short = False
    text_line = 0

    def refuse(number: int, problem: str) -> InputError:
        return InputError(f"{path}, line {number}: {problem}: {lines[number - 1].strip()[:80]!r}")

    for number, line in enumerate(lines, 1):
        if len(line) > 100_000:
            raise refuse(number, "the line is too long")
        if _FAILED_FORMULA.match(line):
            raise refuse(number, "a spreadsheet's error stands in place of a number")
        data, *comment = _COMMENT.split(line, maxsplit=1)
        cells = _cells(data.strip())
        if numeric and (text := _text_cells(fields := _fields(data.strip()), numeric)):
            cells = [fields[n] if n in numeric else "nan" for n in range(numeric[-1] + 1)]
            cut_short |= len(fields) > len(cells)
            if any(text) or len(cells) > len(numeric):
                text_line = text_line or number
        try:
            row = [_number(cell) for cell in cells]
        except ValueError:
            if rows or _is_broken_row(cells):
                raise refuse(
                    number, "expected only numbers, with no thousands separators"
                ) from None
            row = []
        if not rows and (len(row) < 2 or (fewest > 2 and row == list(range(len(row))))):
            if line.strip():  # a title, a row count or column numbers
                header[number] = line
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
    if len(rows) < fewest and not _lies_in_rows(rows):
        raise InputError(f"the table {path} needs at least {fewest} rows of two or more numbers")
    return Numbers(
        values=np.array(rows),
        lines=np.array(numbers),
        header=list(header.values()),
        remarks=list(dict.fromkeys(remarks)),
        header_lines=tuple(header),
        cut_short=cut_short,
        text_line=text_line,
        indented=lines[numbers[0] - 1].startswith(tuple(",;|\t")),
    )


def upright(numbers: Numbers) -> Numbers:
    """The table with a column for each quantity, also if the file has a row for each."""
    if not _lies_in_rows(numbers.values.tolist()):
        return numbers
    lines = np.full(numbers.width, numbers.lines[-1])
    return numbers._replace(values=numbers.values.T, lines=lines)


def read_numbers(path: Path, fewest: int = 4) -> Numbers:
    """A table of numbers alone, with at least `fewest` rows."""
    return upright(read_rows(path, fewest))
