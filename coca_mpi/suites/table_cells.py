"""Sorts the lines of a table of parameters into its caption, titles, rows and comments."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config import limits
from coca_mpi.config.text import read_text
from coca_mpi.errors import InputError
from coca_mpi.io.cells import NUMBER, find_titles, read_lines, split_cells, table_delimiter
from coca_mpi.io.file_kinds import describe_file
from coca_mpi.suites.table_titles import CUT_MASS_TITLES, is_parameter, plain, quantity_of

_SPREADSHEET_ERROR = r"#(N/?[ADV]|[A-Z¡¿/0]+[!?])"
_VALUE = re.compile(rf"{NUMBER.pattern}|{_SPREADSHEET_ERROR}|(?i:nan|n/?a)")  # also a missing one
_COMMENT = re.compile(rf'[ \t"]*(?!{_SPREADSHEET_ERROR}([\s,;"]|$))#')
_REMARK = re.compile(r'\s#[^"]*$')
_MARKUP = re.compile(r'"?sep=."?|```\w+')  # Excel's line for the delimiter, or Markdown's fence
_OPEN_QUOTE = re.compile(r'(([^"]*"){2})*([^"]*[,;\t])?"[^"]*')
_TOP = 20  # lines that show how a table is laid out
_MOST_LISTED = 5  # rows or lines, in a message


class Cells(NamedTuple):
    """A table's text. `rows` is by line number, and `warnings` names lines that were left out."""

    titles: list[str]
    rows: dict[int, list[str]]
    delimiter: str
    warnings: list[str]


def listing(word: str, numbers: Sequence[int]) -> str:
    """Return a phrase such as "row 3" or "rows 1, 2, 3, 4, 5 and 9 more"."""
    text = ", ".join(map(str, numbers[:_MOST_LISTED]))
    if len(numbers) > _MOST_LISTED:
        text += f" and {len(numbers) - _MOST_LISTED} more"
    return f"{word}s {text}" if len(numbers) > 1 else f"{word} {text}"


def _delimiter(lines: Sequence[str]) -> str:
    """Find the delimiter from the first lines.

    Remarks do not count, unless the first line shows that a cell such as "run #2" began one.
    """
    delimiter = table_delimiter(lines[:_TOP])
    without_remarks = [_REMARK.sub("", line) for line in lines[:_TOP]]
    if delimiter != " " and delimiter in without_remarks[0]:
        return delimiter
    return table_delimiter(without_remarks)


def _row(line: str, delimiter: str, width: int = 0) -> list[str]:
    """Return a line's cells, without a remark at its end.

    A # within a text is part of that text, if the line then has `width` cells.
    """
    cells = split_cells(_REMARK.sub("", line), delimiter)
    remark = _REMARK.search(line)
    if not (remark and cells) or delimiter == " ":
        return cells
    in_text = remark[0][0] == delimiter or not NUMBER.fullmatch(cells[-1])
    needed = len(cells) < width or remark[0][2:].strip().isdecimal()
    whole = split_cells(line, delimiter)
    return whole if in_text and needed and len(whole) == width else cells


def _count_known(cells: Sequence[str]) -> int:
    """Count the cells that name a parameter. A line with a number in it has none."""
    if any(map(NUMBER.fullmatch, cells)):
        return 0
    return sum(is_parameter(quantity_of(cell)) or plain(cell) in CUT_MASS_TITLES for cell in cells)


def _caption_length(lines: Sequence[str]) -> int:
    """Return the number of lines of text above the titles."""
    best = 0
    most_known = 0
    for start in range(min(len(lines) - 1, _TOP)):
        delimiter = _delimiter(lines[start : start + _TOP])
        if any(_VALUE.fullmatch(cell) for line in lines[:start] for cell in _row(line, delimiter)):
            break
        known = _count_known(_row(lines[start], delimiter))
        if known > most_known:
            best = start
            most_known = known
    return best


def _are_titles(
    first: list[str], later: Sequence[list[str]], is_row: Callable[[list[str]], bool]
) -> bool:
    """Whether a table's `first` line holds its titles, given the `later` lines."""
    if any(map(_VALUE.fullmatch, first)):
        return False
    if _count_known(first):
        return True
    numbers_follow = any(NUMBER.fullmatch(cell) for row in later for cell in row)
    return (numbers_follow or all(map(quantity_of, first))) and not is_row(first)


def _comment_cells(line: str) -> list[str]:
    text = line.replace("#", "", 1)
    return split_cells(text, table_delimiter([text]))


def _chain_titles(path: Path) -> list[str]:
    """Return the titles of a GetDist chain name_1.txt, which are in name.paramnames."""
    for stem in (path.stem, re.sub(r"[._]\d+$", "", path.stem)):
        names_path = path.with_name(f"{stem}.paramnames")
        if names_path.is_file():
            lines = read_text(names_path, "list of names", limits.CONFIG_BYTES).split("\n")
            names = [line.split()[0].rstrip("*") for line in lines if line.strip()]
            return ["weight", "minuslogpost", *names]
    return []


def _with_index(titles: list[str], rows: Sequence[list[str]]) -> list[str]:
    """Add an empty title for a column that counts the rows, which R leaves untitled."""
    counting = [row[:1] for row in rows[:2]] in ([["0"], ["1"]], [["1"], ["2"]])
    longer = all(len(row) == len(titles) + 1 and row[0].isdecimal() and row[-1] for row in rows)
    return ["", *titles] if counting and longer else titles


def _add_commented_rows(path: Path, comments: dict[int, str], table: Cells) -> None:
    """Add the rows that only look like comments, such as those named #1 and #2.

    Warn of the comments that look like rows.
    """
    titles, rows, delimiter, warnings = table
    width = len(next(iter(rows.values()), titles))
    numbered = bool(rows) and all(row and NUMBER.fullmatch(row[0]) for row in rows.values())
    first_line = min(rows, default=0)
    left_out = []
    for number, line in comments.items():
        cells = _row(line, delimiter, width)
        bare = _comment_cells(line)
        numbers = [cell for cell in bare if NUMBER.fullmatch(cell)]
        if not numbered and len(cells) == width and re.fullmatch(r"#\d+", cells[0]):
            rows[number] = cells
        elif len(bare) == width and 2 * len(numbers) >= width:
            left_out.append(number)
        elif number > first_line and bare != titles and sorted(bare) == sorted(titles):
            raise InputError(f"{path}, line {number} gives the titles again, in another order")
    if left_out:
        warnings.append(
            f"rows that start with # are left out, as comments: {listing('line', left_out)}"
        )


def _lines_and_comments(path: Path) -> tuple[dict[int, str], dict[int, str]]:
    """Return the lines that have cells, and the comments, each by line number."""
    lines: dict[int, str] = {}
    comments = {}
    for number, line in enumerate(read_lines(path), 1):
        if _COMMENT.match(line):
            comments[number] = line
        elif line.strip(' \t,;"`') and not _MARKUP.fullmatch(line.strip(" ")):
            if line.count('"') % 2 and _OPEN_QUOTE.fullmatch(lines.get(number - 1, "")):
                raise InputError(f"{path}, line {number - 1} has a line break within a quoted cell")
            lines[number] = line
    if len(lines) > limits.SUITE_RUNS + 1:
        raise InputError(f"the table {path} has more than the limit of {limits.SUITE_RUNS} rows")
    return lines, comments


def _cells(path: Path, is_row: Callable[[list[str]], bool]) -> Cells:
    lines, comments = _lines_and_comments(path)
    if not lines:
        return Cells([], {}, " ", [])
    warnings = []
    caption = list(lines)[: _caption_length(list(lines.values()))]
    if caption:
        warnings.append(f"the text above the titles is left out: {listing('line', caption)}")
    for number in caption:
        del lines[number]

    delimiter = _delimiter(list(lines.values()))
    top = min(lines)
    width = len(_row(lines[top], delimiter))
    rows = {number: _row(line, delimiter, width) for number, line in lines.items()}
    first, *later = rows.values()

    def split_titles(comment: str) -> list[list[str]]:
        return [_with_index(_comment_cells(comment), [first, *later])]

    if _are_titles(first, later, is_row):
        titles = _with_index(rows.pop(top), later)
        if not _count_known(titles):
            warnings.append(f"line {top} is taken for titles, and not run")
    else:
        above = [(number, line) for number, line in comments.items() if number < top]
        _, titles = find_titles(dict(above[-10 * _TOP :]), width, split_titles, _count_known)
    table = Cells(titles or _chain_titles(path), rows, delimiter, warnings)
    _add_commented_rows(path, comments, table)
    return table._replace(rows=dict(sorted(rows.items())))


def read_cells(path: Path, is_row: Callable[[list[str]], bool]) -> Cells:
    """Read a table as text. `is_row` tells whether a first line of unknown words holds values."""
    if found := describe_file(path):
        raise InputError(f"the table {path} is not a text file: it is {found}")
    try:
        return _cells(path, is_row)
    except csv.Error as error:
        raise InputError(f"the table {path} cannot be read: {error}") from None
