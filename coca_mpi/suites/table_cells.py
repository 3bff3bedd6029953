"""The titles and cells of a table of parameters, however it was saved."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config import limits
from coca_mpi.config.text import read_text
from coca_mpi.errors import InputError
from coca_mpi.io.file_kinds import describe_file
from coca_mpi.suites.table_titles import CUT_MASS_TITLES, IGNORED, plain, quantity_of

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_SPREADSHEET_ERROR = r"#(N/?[ADV]|[A-Z¡¿/0]+[!?])"
_MISSING = re.compile(rf"{_SPREADSHEET_ERROR}|(?i:nan|n/?a)")
_REMARK = re.compile(r'\s#[^"]*$')
_OPEN_QUOTE = re.compile(r'(([^"]*"){2})*([^"]*[,;\t])?"[^"]*')
_TOP = 20  # lines that show how a table is laid out


class Cells(NamedTuple):
    """`rows` is by line number. `warnings` tells of lines that were left out and might be rows."""

    titles: list[str]
    rows: dict[int, list[str]]
    delimiter: str
    warnings: list[str]


def _split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _separator(lines: Sequence[str]) -> str:
    """Tabs that only line numbers up count as spaces."""
    bare = [re.sub('"[^"]*"', "x", line) for line in lines]
    if ";" in bare[0] and (all(";" in line for line in bare) or not re.search("[,\t]", bare[0])):
        return ";"
    if all("\t" in line for line in bare) and len({line.count("\t") for line in bare}) == 1:
        return "\t"
    with_commas = all("," in line for line in bare)
    spaced = re.search(r"[^\s,]\s+[^\s,]", bare[-1])
    decimal = spaced and all(map(NUMBER.fullmatch, bare[-1].split()))
    return "," if with_commas and not decimal else " "


def _delimiter(lines: Sequence[str]) -> str:
    """Remarks do not count, unless the first line shows that a cell such as "run #2" began one."""
    stripped = [_REMARK.sub("", line) for line in lines[:_TOP]]
    whole = _separator(lines[:_TOP])
    return whole if whole != " " and whole in stripped[0] else _separator(stripped)


def _row(line: str, delimiter: str, width: int) -> list[str]:
    """Without a remark at its end. A # within a text is part of it."""
    cells = _split(_REMARK.sub("", line), delimiter)
    remark = _REMARK.search(line)
    if not (remark and cells) or delimiter == " ":
        return cells
    in_text = remark[0][0] == delimiter or not NUMBER.fullmatch(cells[-1])
    needed = len(cells) < width or remark[0][2:].strip().isdecimal()
    whole = _split(line, delimiter)
    return whole if in_text and needed and len(whole) == width else cells


def _known(cells: Sequence[str]) -> int:
    """How many of them name a parameter, if they can be titles."""
    if any(map(NUMBER.fullmatch, cells)):
        return 0
    return sum(
        quantity_of(cell) not in (None, IGNORED) or plain(cell) in CUT_MASS_TITLES for cell in cells
    )


def _caption_length(lines: Sequence[str]) -> int:
    """The number of lines of text above the titles."""
    best = 0
    most = 0
    for start in range(min(len(lines) - 1, _TOP)):
        delimiter = _delimiter(lines[start : start + _TOP])
        *above, titles = (_row(line, delimiter, 0) for line in lines[: start + 1])
        if any(NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) for r in above for cell in r):
            break
        if _known(titles) > most:
            best = start
            most = _known(titles)
    return best


def _are_titles(first: list[str], later: Sequence[list[str]]) -> bool:
    if any(NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) for cell in first):
        return False
    numbers_follow = any(NUMBER.fullmatch(cell) for row in later for cell in row)
    return numbers_follow or _known(first) > 0 or all(map(quantity_of, first))


def _comment_cells(line: str) -> list[str]:
    text = line.replace("#", "", 1)
    return _split(text, _separator([text]))


def _chain_titles(path: Path) -> list[str]:
    """GetDist keeps those of name_1.txt in name.paramnames."""
    for stem in (path.stem, re.sub(r"[._]\d+$", "", path.stem)):
        if (names := path.with_name(f"{stem}.paramnames")).is_file():
            lines = read_text(names, "list of names", limits.CONFIG_BYTES).split("\n")
            return [
                "weight",
                "minuslogpost",
                *(n.split()[0].rstrip("*") for n in lines if n.strip()),
            ]
    return []


def _with_index(titles: list[str], rows: Sequence[list[str]]) -> list[str]:
    """R and some designs give the column that counts the rows no title."""
    counting = [row[:1] for row in rows[:2]] in ([["0"], ["1"]], [["1"], ["2"]])
    longer = all(len(row) == len(titles) + 1 and row[0].isdecimal() and row[-1] for row in rows)
    return ["", *titles] if counting and longer else titles


def _sift_comments(path: Path, comments: dict[int, str], table: Cells) -> None:
    """Add the rows that only look like comments, such as those named #1 and #2."""
    titles, rows, delimiter, warnings = table
    first = next(iter(rows.values()), titles)
    numbered = bool(rows) and all(NUMBER.fullmatch(row[0]) for row in rows.values())
    left_out = []
    start = min(rows, default=0)
    for number, line in comments.items():
        cells = _row(line, delimiter, len(first))
        bare = _comment_cells(line)
        if not numbered and len(cells) == len(first) and re.fullmatch(r"#\d+", cells[0]):
            rows[number] = cells
        elif len(bare) == len(first) and 2 * len([*filter(NUMBER.fullmatch, bare)]) >= len(bare):
            left_out.append(number)
        elif number > start and bare != titles and sorted(bare) == sorted(titles):
            raise InputError(f"{path}, line {number} gives the titles again, in another order")
    if left_out:
        warnings.append(
            f"rows that start with # are left out, as comments: {places('line', left_out)}"
        )


def places(word: str, numbers: Sequence[int]) -> str:
    """Such as "rows 1, 2, 3, 4, 5 and 9 more"."""
    more = f" and {len(numbers) - 5} more" * (len(numbers) > 5)
    return f"{word}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"


def _cells(path: Path, is_row: Callable[[list[str]], bool]) -> Cells:
    lines = dict[int, str]()
    comments = dict[int, str]()
    for number, line in enumerate(read_text(path, "table", limits.TABLE_BYTES).split("\n"), 1):
        start = line.lstrip(' \t"')
        if start.startswith("#") and not re.match(rf'{_SPREADSHEET_ERROR}([\s,;"]|$)', start):
            comments[number] = line
        elif line.strip(' \t,;"`') and not re.fullmatch(r'"?sep=."?|```\w+', line.strip(" ")):
            if line.count('"') % 2 and _OPEN_QUOTE.fullmatch(lines.get(number - 1, "")):
                raise InputError(f"{path}, line {number - 1} has a line break within a quoted cell")
            lines[number] = line
    if len(lines) > limits.SUITE_RUNS + 1:
        raise InputError(f"the table {path} has more than the limit of {limits.SUITE_RUNS} rows")
    if not lines:
        return Cells([], {}, " ", [])
    caption = list(lines)[: _caption_length(list(lines.values()))]
    warnings = [f"the text above the titles is left out: {places('line', caption)}"] * bool(caption)
    lines = {number: line for number, line in lines.items() if number not in caption}
    delimiter = _delimiter(list(lines.values()))
    top = min(lines)
    width = len(_row(lines[top], delimiter, 0))
    rows = {number: _row(line, delimiter, width) for number, line in lines.items()}
    first, *later = rows.values()
    if _are_titles(first, later) and (_known(first) or not is_row(first)):
        titles = _with_index(rows.pop(top), later)
        if not _known(titles):
            warnings.append(f"line {top} is taken for titles, and not run")
    else:
        above = [_comment_cells(comments[n]) for n in reversed(comments) if n < top]
        above = [_with_index(cells, [first, *later]) for cells in above[: 10 * _TOP]]
        fitting = [cells for cells in above if len(cells) == width and _known(cells)]
        titles = max(fitting, key=_known) if fitting else _chain_titles(path)
    table = Cells(titles, rows, delimiter, warnings)
    _sift_comments(path, comments, table)
    return table._replace(rows=dict(sorted(rows.items())))


def read_cells(path: Path, is_row: Callable[[list[str]], bool]) -> Cells:
    """`is_row` tells whether a first line of unknown words holds values, and not titles."""
    if found := describe_file(path):
        raise InputError(f"the table {path} is not a text file: it is {found}")
    try:
        return _cells(path, is_row)
    except csv.Error as error:
        raise InputError(f"the table {path} cannot be read: {error}") from None
