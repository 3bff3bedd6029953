"""A table with a column for each config key and a row for each run, however it was saved."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config import hints, limits
from coca_mpi.config.reader import kinds_of
from coca_mpi.config.schema import Config
from coca_mpi.config.text import read_text
from coca_mpi.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GREEK = str.maketrans(
    {"Ω": "omega", "ω": "physical", "σ": "sigma", "ν": "nu", "Σ": "sum", "₈": "8"}
)
# Titles as `_plain` leaves them. One that needs a conversion, such as H0, gets a hint instead.
_COMMON_NAMES = {
    "cosmology.omega_m": "om om0 omm omega0 omegam0 omegamatter",
    "cosmology.omega_b": "ob ob0 omb omegab0 omegabaryon",
    "cosmology.omega_k": "ok omk",
    "cosmology.h": "hubble littleh",
    "cosmology.sigma_8": "sig8",
    "cosmology.w0": "w",
    "cosmology.m_nu": "summnu",
    "initial.f_nl": "fnllocal fnlloc",
    "initial.seed": "randomseed",
    "box.size": "boxsize lbox",
    "box.particles": "particles",
}
_LABELS = ("", "skip", "index", "id", "row", "run", "name", "label", "note", "notes", "comment")
_IGNORED = "-"


class ParameterTable(NamedTuple):
    """`rows` has a text for each of the `keys`, and `lines` is where each row is in the file.

    `labels` has each row's text in the other columns that are kept, by their titles.
    """

    path: Path
    keys: list[str]
    rows: list[list[str]]
    lines: list[int]
    labels: dict[str, list[str]]

    def place(self, row: int) -> str:
        return f"{self.path}, row {row + 1} (line {self.lines[row]})"


def _plain(title: str) -> str:
    without_unit = re.sub(r"\s*[\[(](eV|Mpc/h)[\])]$", "", title.replace("\u2126", "Ω"))
    return re.sub(r"[-_\s${}\\]|\\(rm|mathrm)", "", without_unit.translate(_GREEK).lower())


def _key(title: str) -> str | None:
    """The config key that a title stands for, if there is just one."""
    name, keys = _plain(title), list(kinds_of(Config))
    common = [key for key, names in _COMMON_NAMES.items() if name in names.split()]
    found = common or [key for key in keys if name in (_plain(key), _plain(key.partition(".")[2]))]
    return _IGNORED if name in _LABELS else found[0] if len(found) == 1 else None


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _delimiter(lines: Sequence[str]) -> str:
    """Of a table's first lines. Tabs that only line numbers up count as spaces."""
    bare = [re.sub('"[^"]*"', "x", line) for line in lines[:20]]
    if any(";" in line for line in bare):
        return ";"
    if all("\t" in line for line in bare) and len({line.count("\t") for line in bare}) == 1:
        return "\t"
    with_commas = all("," in line for line in bare)
    spaced = any(re.search(r"[^\s,]\s+[^\s,]", line) for line in bare[-1:])
    decimal = spaced and all(map(_NUMBER.fullmatch, bare[-1].split()))
    return "," if with_commas and not decimal else " "


def _read_cells(path: Path) -> tuple[dict[int, list[str]], list[str], str]:
    """The rows by line number, the cells of the comment above the first, and the delimiter."""
    lines, comment = dict[int, str](), ""
    for number, line in enumerate(read_text(path, "table", limits.TABLE_BYTES).split("\n"), 1):
        if line.lstrip(' \t"').startswith("#"):
            comment = comment if lines else line.replace("#", "", 1)
        elif line.strip(' \t,;"') and not re.fullmatch(r'"?sep=."?', line.strip(" ")):
            lines[number] = re.sub(r'\s#[^"]*$', "", line)
    if len(lines) > limits.SUITE_RUNS + 1:
        raise InputError(f"the table {path} has more than the limit of {limits.SUITE_RUNS} rows")
    delimiter = _delimiter(list(lines.values()))
    try:
        rows = {number: _cells(line, delimiter) for number, line in lines.items()}
        return rows, _cells(comment, _delimiter([comment])), delimiter
    except csv.Error as error:
        raise InputError(f"the table {path} cannot be read: {error}") from None


def _are_titles(first: Sequence[str], later: Sequence[list[str]]) -> bool:
    if any(map(_NUMBER.fullmatch, first)):
        return False
    return all(map(_key, first)) or any(_NUMBER.fullmatch(cell) for row in later for cell in row)


def _keys(path: Path, titles: Sequence[str], columns: Sequence[str] | None) -> list[str]:
    if not (columns or titles):
        raise InputError(
            f"the table {path} has no titles that are config keys: name its columns, such as with "
            "--columns omega_m,omega_b,h,n_s,sigma_8"
        )
    keys = []
    for title in columns or titles:
        if (key := _key(title)) is None:
            hint = hints.for_key(title.lower(), None, list(kinds_of(Config)))
            raise InputError(
                f"{path}: the column {title[:100]!r} names no one config key; {hint}. "
                "--columns can rename it, or leave it out as `skip`"
            )
        if key == "output.directory" or (key != _IGNORED and key in keys):
            fault = "is given twice" if key in keys else "is the whole suite's, and has no column"
            raise InputError(f"{path}: {key} {fault}")
        keys.append(key)
    for title, key in zip(titles, keys, strict=False):
        if _key(title) not in (None, _IGNORED, key) and key != _IGNORED:
            raise InputError(f"{path}: --columns takes the column {title!r} for {key}")
    if set(keys) == {_IGNORED}:
        raise InputError(f"the table {path} has no column for a config key")
    return keys


def _with_decimal_points(rows: list[list[str]], delimiter: str) -> list[list[str]]:
    """Commas stay, to be refused, unless the table shows that they are its decimal mark."""
    numbers = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    certain = delimiter == ";" or any("," in n and not _THOUSANDS.fullmatch(n) for n in numbers)
    if not certain or any("." in number for number in numbers):
        return rows
    return [[c.replace(",", ".") if _NUMBER.fullmatch(c) else c for c in row] for row in rows]


def read_parameters(path: Path, columns: Sequence[str] | None = None) -> ParameterTable:
    """`columns` takes the place of the table's titles. No row is skipped, but blank ones."""
    by_line, commented, delimiter = _read_cells(path)
    rows, titles = list(by_line.values()), list[str]()
    if rows and _are_titles(rows[0], rows[1:]):
        titles = rows.pop(0)
    elif rows and len(commented) == len(rows[0]) and all(map(_key, commented)):
        titles = commented
    if not rows:
        raise InputError(f"the table {path} has no rows")
    keys, lines = _keys(path, titles, columns), list(by_line)[-len(rows) :]
    table = ParameterTable(path, [key for key in keys if key != _IGNORED], [], lines, {})
    for number, row in enumerate(rows):
        cells = row + [""] * (len(keys) - len(row))
        if any(cells[len(keys) :]):
            raise InputError(f"{table.place(number)} has {len(row)} values for {len(keys)} columns")
        named = {key: cell for key, cell in zip(keys, cells, strict=False) if key != _IGNORED}
        if empty := [key for key, cell in named.items() if not cell]:
            raise InputError(f"{table.place(number)} has no value for {empty[0]}")
        table.rows.append(list(named.values()))
    return table._replace(rows=_with_decimal_points(table.rows, delimiter))
