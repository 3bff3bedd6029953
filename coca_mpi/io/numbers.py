"""Reads a table of numbers, however it was saved: by a code, a script or a spreadsheet."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.errors import InputError
from coca_mpi.io.cells import parse_number, read_lines, split_numbers, split_with_text

_COMMENT = re.compile(r"#|!|//|^\W*%")
# A spreadsheet's failed formula starts like a comment.
_FAILED_FORMULA = re.compile(r'\s*"?#(N/A|NV|DIV/0!|(VALUE|REF|NUM|NULL)!|NAME\?)"?([\s,;]|$)')
_MISSING = re.compile(r"n/?a|null|none|missing|-+|\?+|\*+", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[-+]?\.?\d")
_LONGEST_LINE = 100_000  # characters


class Numbers(NamedTuple):
    """The rows of a table, and the text around them. Lines are numbered from 1."""

    values: np.ndarray  # (rows, columns)
    lines: np.ndarray  # the line of each row
    header: dict[int, str]  # the text above the rows, by line
    remarks: list[str]  # the comments beside and below the rows
    cut_short: bool  # whether cells after a row's last number were left out
    text_line: int  # the line of the first row that has a cell with no number, or 0
    indented: bool  # whether the rows start with empty cells

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def select(self, rows: np.ndarray | slice) -> "Numbers":
        return self._replace(values=self.values[rows], lines=self.lines[rows])


def _without_comment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0].strip()


def _numeric_columns(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if parse_number(cell) is not None]


def has_number(line: str) -> bool:
    """Whether any cell of a line is a number, before any comment."""
    return bool(_numeric_columns(split_numbers(_without_comment(line))))


def _is_broken_row(cells: list[str]) -> bool:
    """Whether cells that are not all numbers are meant as a row, and not as a header."""
    if len(cells) > 1 and parse_number(cells[0]) is not None and not cells[1][:1].isalpha():
        return True
    words = [cell for cell in cells if parse_number(cell) is None]
    return len(words) < len(cells) and all(map(_MISSING.fullmatch, words))


def _numeric_columns_of_last_row(lines: list[str]) -> list[int]:
    for line in reversed(lines):
        columns = _numeric_columns(split_with_text(_without_comment(line[:_LONGEST_LINE])))
        if len(columns) > 1:
            return columns
    return []


def _text_cells(cells: list[str], numeric: list[int]) -> list[str]:
    """Return the cells outside the `numeric` columns, or none if the line is not such a row."""
    if _numeric_columns(cells) != numeric:
        return []
    others = [cell for column, cell in enumerate(cells) if column not in numeric]
    return [] if any(map(_LIKE_A_NUMBER.match, others)) else others


def _is_transposed(values: np.ndarray) -> bool:
    """Whether k runs along the first row, as `np.savetxt(path, [k, P])` leaves it."""
    if len(values) < 2:
        return False
    rows, columns = values.shape
    if columns < 4 or (rows >= 4 and columns <= 2 * rows):
        return False
    k = values[0]
    return all(k[:-1] <= k[1:]) or all(k[:-1] >= k[1:])


def read_rows(path: Path, fewest: int, with_text: bool = False) -> Numbers:
    """Read at least `fewest` rows, as they stand. `with_text` allows columns of text, as NaN.

    Any row that cannot be understood is an error, with its line; none is skipped.
    """
    lines = read_lines(path)
    if len(lines) - lines.count("") > limits.TABLE_ROWS:
        raise InputError(f"the table {path} has more than the limit of {limits.TABLE_ROWS} rows")
    rows: list[list[float]] = []
    row_lines: list[int] = []
    header = {}
    remarks = []
    decimal_marks: dict[str, int] = {}  # the first line that has each
    numeric = _numeric_columns_of_last_row(lines) if with_text else []
    cut_short = False
    text_line = 0

    def refusal(number: int, problem: str) -> InputError:
        return InputError(f"{path}, line {number}: {problem}: {lines[number - 1].strip()[:80]!r}")

    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise refusal(number, "the line is too long")
        if _FAILED_FORMULA.match(line):
            raise refusal(number, "a spreadsheet's error stands in place of a number")
        data, *comment = _COMMENT.split(line, maxsplit=1)
        cells = split_numbers(data.strip())
        if numeric:
            fields = split_with_text(data.strip())
            if text := _text_cells(fields, numeric):
                cells = [fields[n] if n in numeric else "nan" for n in range(numeric[-1] + 1)]
                cut_short |= len(fields) > len(cells)
                if not text_line and (any(text) or len(cells) > len(numeric)):
                    text_line = number

        row = [value for value in map(parse_number, cells) if value is not None]
        if len(row) < len(cells):
            if rows or _is_broken_row(cells):
                raise refusal(number, "expected only numbers, with no thousands separators")
            row = []
        if not rows and (len(row) < 2 or (fewest > 2 and row == list(range(len(row))))):
            if line.strip():  # a title, a row count or column numbers
                header[number] = line
            continue
        remarks += comment
        if not row:
            continue
        if rows and len(row) != len(rows[0]):
            problem = f"{len(row)} columns, where line {row_lines[0]} has {len(rows[0])}"
            raise refusal(number, problem)
        rows.append(row)
        row_lines.append(number)
        for mark in ".,":
            if mark in "".join(cells):
                decimal_marks.setdefault(mark, number)

    if len(decimal_marks) > 1:
        problem = "points and commas are mixed, so a decimal mark is unclear"
        raise refusal(max(decimal_marks.values()), problem)
    values = np.array(rows)
    if len(rows) < fewest and not _is_transposed(values):
        raise InputError(f"the table {path} needs at least {fewest} rows of two or more numbers")
    remarks = list(dict.fromkeys(remarks))
    indented = lines[row_lines[0] - 1][0] in ",;|\t"
    return Numbers(values, np.array(row_lines), header, remarks, cut_short, text_line, indented)


def upright(numbers: Numbers) -> Numbers:
    """Return the table with a column for each quantity, also if the file has a row for each."""
    if not _is_transposed(numbers.values):
        return numbers
    lines = np.full(numbers.width, numbers.lines[-1])
    return numbers._replace(values=numbers.values.T, lines=lines)


def read_numbers(path: Path) -> Numbers:
    """Read a table that has numbers alone, in at least four rows."""
    return upright(read_rows(path, fewest=4))
