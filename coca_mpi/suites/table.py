"""Reads a table with a column for each parameter and a row for each run, as people publish them."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config import hints
from coca_mpi.config.reader import kind_of, kinds_of
from coca_mpi.config.schema import Config, Cosmology
from coca_mpi.errors import InputError
from coca_mpi.io.cells import NUMBER, parse_number
from coca_mpi.suites.conversions import (
    NOT_SIMULATED,
    NOT_SIMULATED_OF_ABACUS_HOD,
    STAND_INS,
    Conversion,
    key_of,
    look_up,
)
from coca_mpi.suites.table_cells import Cells, listing, read_cells
from coca_mpi.suites.table_titles import (
    IGNORED,
    PHYSICAL,
    is_parameter,
    lower_case_density,
    occupation_quantities,
    plain,
    quantities_of,
    quantity_of,
)

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt):?")
_LIST = "output.redshifts"  # the one key for which "2,1" may be one number or two


@dataclass
class ParameterTable:
    """The values that each row gives to config keys, as text, and how the table was read."""

    path: Path
    lines: list[int]  # the line of each row in the file
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)  # each has a text for each key
    labels: dict[str, list[str]] = field(default_factory=dict)  # the other columns, by title
    unused_a_s: list[str] = field(default_factory=list)  # each row's A_s, if σ8 sets the amplitude

    def place(self, row: int) -> str:
        """Name a row, counted from 0, for a message."""
        return f"{self.path}, row {row + 1} (line {self.lines[row]})"


class _Column(NamedTuple):
    """One column of the table. Its `quantity` is None if its title is unknown."""

    title: str
    quantity: str | None
    cells: list[str]


def _number(cell: str) -> float:
    """Return the number in a cell, or NaN."""
    value = parse_number(cell) if NUMBER.fullmatch(cell) else None
    return math.nan if value is None else value


def _are_values(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether words such as "auto" suit the columns that --columns names."""
    keys = [quantity_of(name) for name in names]
    try:
        for key, cell in zip(keys, cells, strict=True):
            if is_parameter(key):
                kind_of(Config, str(key)).convert(cell, Path())
    except (ValueError, KeyError, InputError):
        return False
    return True


def _allowed_meanings(title: str, meaning: str | None, name: str) -> list[str | None]:
    """Return what --columns may take a column for, under this `name`, if its title is known."""
    if meaning == "H0":  # its values show whether it is H0 or h
        return [meaning, "cosmology.h"]
    density = lower_case_density(title)
    if density and not lower_case_density(name):  # a clearer name may choose between Ω and Ω h²
        return [meaning, quantity_of(title), PHYSICAL[density][0]]
    return [meaning]


def _columns(table: ParameterTable, cells: Cells, names: Sequence[str] | None) -> list[_Column]:
    """Give each column its quantity. `names` may rename what the titles leave open, and no more."""
    width = len(names or cells.titles)
    if not width:
        raise InputError(
            f"the table {table.path} has no title for each column: name them, such as with "
            "--columns omega_m,omega_b,h,n_s,sigma_8"
        )
    for number, row in enumerate(cells.rows.values()):
        if any(row[width:]):
            raise InputError(f"{table.place(number)} has {len(row)} values for {width} columns")
    padding = [""] * width
    titles = (cells.titles + padding)[:width]
    names = names or titles
    rows = [row + padding for row in cells.rows.values()]
    texts = [[row[index] for row in rows] for index in range(width)]
    numbers = [[_number(cell) for cell in column if NUMBER.fullmatch(cell)] for column in texts]

    meanings, _ = quantities_of(titles, numbers)
    quantities, warnings = quantities_of(names, numbers)
    occupation = occupation_quantities(names, numbers)
    table.warnings += warnings
    columns = []
    for index, (title, name, meaning) in enumerate(zip(titles, names, meanings, strict=True)):
        quantity = quantities[index] or occupation[index]
        allowed = _allowed_meanings(title, meaning, name)
        if is_parameter(meaning) and is_parameter(quantity) and quantity not in allowed:
            raise InputError(
                f"{table.path}: --columns takes the column {title!r} for {quantity}, but that "
                f"title means {meaning}. Known titles need no --columns"
            )
        columns.append(_Column(name, quantity, texts[index]))
    return columns


def _parameters(table: ParameterTable, columns: Sequence[_Column]) -> dict[str, _Column]:
    """Return the columns that set something, by quantity."""
    found: dict[str, _Column] = {}
    for column in columns:
        quantity = column.quantity
        if quantity is None or quantity == IGNORED:
            continue
        if quantity == "output.directory":
            raise InputError(f"{table.path}: {quantity} is the whole suite's")
        if quantity in found:
            raise InputError(f"{table.path}: {quantity} is given twice")
        if "" in column.cells:
            raise InputError(f"{table.place(column.cells.index(''))} has no value for {quantity}")
        found[quantity] = column
    if "N_ur" not in found:
        found.pop("N_ncdm", None)
    return found


def _check_other(table: ParameterTable, column: _Column, keys: Collection[str], keep: bool) -> None:
    """Refuse or warn of a column that sets nothing, in a table that sets these `keys`."""
    for row, cell in enumerate(column.cells):
        if _TOTAL.fullmatch(cell):
            raise InputError(f"{table.place(row)} is named {cell!r}: remove it, as it is no run")
    if column.quantity is not None:
        return
    title = column.title[:100]
    name = plain(column.title)

    lacking = look_up(NOT_SIMULATED, name)
    if not lacking and ("logM_cut" in keys or name.startswith("tracers.")):
        lacking = look_up(NOT_SIMULATED_OF_ABACUS_HOD, name.rpartition(".")[2])
    if lacking:
        physics, off = lacking
        values = enumerate(map(_number, column.cells), 1)
        rows = [row for row, value in values if not math.isclose(value, off, rel_tol=1e-3)]
        if not rows:
            return
        fault = f"the column {title!r} asks for {physics}, in {listing('row', rows)}"
        if not keep:
            raise InputError(
                f"{table.path}: {fault}. That is not simulated: remove those rows, or run them "
                "without it by --other-columns keep"
            )
        table.warnings.append(f"{fault}. That is NOT simulated, and only labels them")
        return

    needed = look_up(STAND_INS, name)
    if needed and not any(key in keys for key in needed):
        raise InputError(
            f"{table.path}: the column {title!r} cannot be converted: add one for "
            f"{' or '.join(needed)}. --columns can rename it, or leave it out as `skip`"
        )
    hint = hints.for_key(title.lower(), None, list(kinds_of(Config)))
    if not keep:
        raise InputError(
            f"{table.path}: the column {title!r} names no one config key; {hint}. --other-columns "
            "keep carries it as a label; --columns can rename it, or leave it out as `skip`"
        )
    meant = re.match(r"did you mean '(.*?)'", hint)
    if meant and meant[1] not in keys and not needed:
        table.warnings.append(f"the column {title!r} is only a label; {hint}")


def _with_decimal_points(
    table: ParameterTable, columns: dict[str, list[str]], delimiter: str
) -> dict[str, list[str]]:
    """Replace the commas in numbers if they must be decimal marks.

    Otherwise they stay, to be refused later or to part the items of a list.
    """
    numbers = [
        (key, cell) for key, cells in columns.items() for cell in cells if NUMBER.fullmatch(cell)
    ]
    if any("." in cell for _, cell in numbers):
        return columns
    if delimiter == ";" or any(
        key != _LIST and "," in cell and not _THOUSANDS.fullmatch(cell) for key, cell in numbers
    ):
        return {
            key: [cell.replace(",", ".") if NUMBER.fullmatch(cell) else cell for cell in cells]
            for key, cells in columns.items()
        }
    for row, cell in enumerate(columns.get(_LIST, [])):
        if "," in cell and NUMBER.fullmatch(cell):
            raise InputError(
                f"{table.place(row)}: {cell!r} is ambiguous under {_LIST}: write "
                f"{cell.replace(',', '.')} for one redshift, or [{cell}] for two"
            )
    return columns


def _add_labels(table: ParameterTable, others: Sequence[_Column], keep: bool) -> None:
    """Make labels of the columns that set nothing if `keep` asks for that, and note their fate."""
    named = [column for column in others if plain(column.title) not in ("", "skip")]
    if not named:
        return
    titles = [column.title for column in named]
    if keep:
        for column in named:
            if titles.count(column.title) > 1:
                raise InputError(f"{table.path}: the title {column.title[:100]!r} is given twice")
            table.labels[column.title] = column.cells
    fate = "kept as labels" if keep else "left out, without --other-columns keep"
    table.notes.append(f"{fate}: {', '.join(titles)}")


def read_parameters(
    path: Path,
    columns: Sequence[str] | None = None,
    keep: bool = False,
    base: Cosmology | None = None,
) -> ParameterTable:
    """Read a table. `columns` replaces its titles, and `keep` turns its other columns into labels.

    Conversions take what the table lacks, such as h, from `base`.
    """
    cells = read_cells(path, partial(_are_values, columns or ()))
    if not cells.rows:
        raise InputError(f"the table {path} has no rows")
    table = ParameterTable(path, list(cells.rows), cells.warnings)
    all_columns = _columns(table, cells, columns)
    used = _parameters(table, all_columns)
    for column in all_columns:
        if column.quantity not in used:
            _check_other(table, column, set(map(key_of, used)), keep)
    if not used:
        raise InputError(f"the table {path} has no column for a config key")

    texts = {quantity: column.cells for quantity, column in used.items()}
    texts = _with_decimal_points(table, texts, cells.delimiter)
    titles = {quantity: column.title for quantity, column in used.items()}
    conversion = Conversion(texts, titles, base or Cosmology(), table.place)
    table.notes += conversion.notes
    table.warnings += conversion.warnings
    by_key = conversion.columns
    only_checked = conversion.checked
    if "cosmology.sigma_8" in by_key and "cosmology.a_s" in by_key:
        table.unused_a_s = by_key.pop("cosmology.a_s")
        only_checked += [quantity for quantity in used if key_of(quantity) == "cosmology.a_s"]

    acting = used.keys() - only_checked
    _add_labels(table, [column for column in all_columns if column.quantity not in acting], keep)
    table.keys = list(by_key)
    table.rows = [list(row) for row in zip(*by_key.values(), strict=True)]
    return table
