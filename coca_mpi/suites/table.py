"""A table with a column for each parameter and a row for each run, as people publish them."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config import hints
from coca_mpi.config.reader import kinds_of
from coca_mpi.config.schema import Config, Cosmology
from coca_mpi.errors import InputError
from coca_mpi.suites.table_cells import NUMBER, Cells, places, read_cells
from coca_mpi.suites.table_cosmology import converted, key_of, not_simulated, stands_in_for
from coca_mpi.suites.table_occupation import (
    converted_occupation,
    occupation_not_simulated,
    occupation_quantities,
)
from coca_mpi.suites.table_titles import (
    IGNORED,
    PHYSICAL,
    lower_case,
    plain,
    quantities_of,
    quantity_of,
)

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt):?")
_LIST = "output.redshifts"  # the one key for which "2,1" may be one number or two


@dataclass
class ParameterTable:
    """`rows` has a text for each of the config's `keys`, and `lines` is where each is in the file.

    `labels` has each row's text in the other columns that are kept, by their titles. `unused_a_s`
    has each row's A_s if σ8 sets the amplitude. `notes` and `warnings` say how the table was read.
    """

    path: Path
    lines: list[int]
    keys: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    labels: dict[str, list[str]] = field(default_factory=dict)
    unused_a_s: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.path}, row {row + 1} (line {self.lines[row]})"


class _Column(NamedTuple):
    """`quantity` is None if the title is unknown."""

    title: str
    quantity: str | None
    cells: list[str]


def _number(cell: str) -> float:
    return (
        float(re.sub("[dD]", "e", cell.replace(",", "."))) if NUMBER.fullmatch(cell) else math.nan
    )


def _are_values(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether words such as "auto" suit the columns that --columns names."""
    keys = [quantity_of(name) for name in names]
    try:
        for key, cell in zip(keys, cells, strict=True):
            if key not in (None, IGNORED):
                kinds_of(Config)[str(key)].convert(cell, Path())
    except (ValueError, KeyError, InputError):
        return False
    return True


def _columns(table: ParameterTable, cells: Cells, names: Sequence[str] | None) -> list[_Column]:
    """With their meanings. `names` may rename what the titles leave open, and no more."""
    titles, width = cells.titles, len(names or cells.titles)
    if not width:
        raise InputError(
            f"the table {table.path} has no title for each column: name them, such as with "
            "--columns omega_m,omega_b,h,n_s,sigma_8"
        )
    for number, row in enumerate(cells.rows.values()):
        if any(row[width:]):
            raise InputError(f"{table.place(number)} has {len(row)} values for {width} columns")
    titles, *rows = ((row + [""] * width)[:width] for row in (titles, *cells.rows.values()))
    texts = [list(column) for column in zip(*rows, strict=True)]
    numbers = [[_number(cell) for cell in column if NUMBER.fullmatch(cell)] for column in texts]
    stated = quantities_of(titles, numbers)[0]
    quantities, warnings = quantities_of(names or titles, numbers)
    occupation = occupation_quantities(names or titles, numbers)
    quantities = [usual or other for usual, other in zip(quantities, occupation, strict=True)]
    columns = []
    for title, name, own, quantity, column in zip(
        titles, names or titles, stated, quantities, texts, strict=True
    ):
        open_to: tuple[str | None, ...] = ()
        if lower_case(title):
            open_to = (quantity_of(title), PHYSICAL[lower_case(title)][0])
        if own == "H0" or lower_case(name):  # the one cannot be misread, the other says too little
            open_to = ("cosmology.h",) * (own == "H0")
        if own not in (None, IGNORED) and quantity not in (None, IGNORED, own, *open_to):
            raise InputError(
                f"{table.path}: --columns takes the column {title!r} for {quantity}, but that "
                f"title means {own}. Known titles need no --columns"
            )
        columns.append(_Column(name, quantity, column))
    table.warnings += filter(None, warnings)
    return columns


def _parameters(table: ParameterTable, columns: Sequence[_Column]) -> dict[str, _Column]:
    """The columns that set something, by quantity."""
    found: dict[str, _Column] = {}
    for column in columns:
        quantity = column.quantity
        if quantity is None or quantity == IGNORED:
            continue
        if quantity == "output.directory" or quantity in found:
            fault = "is given twice" if quantity in found else "is the whole suite's"
            raise InputError(f"{table.path}: {quantity} {fault}")
        if "" in column.cells:
            raise InputError(f"{table.place(column.cells.index(''))} has no value for {quantity}")
        found[quantity] = column
    if "N_ur" not in found:
        found.pop("N_ncdm", None)
    return found


def _check_other(table: ParameterTable, column: _Column, keys: Collection[str], keep: bool) -> None:
    """Of a column that sets nothing, in a table that sets these `keys`."""
    path, title, name = table.path, column.title[:100], plain(column.title)
    for row, cell in enumerate(column.cells):
        if _TOTAL.fullmatch(cell):
            raise InputError(f"{table.place(row)} is named {cell!r}: remove it, as it is no run")
    if column.quantity is not None:
        return
    lacking = not_simulated(name)
    if "logM_cut" in keys:
        lacking = lacking or occupation_not_simulated(name)
    if lacking:
        physics, off = lacking
        values = enumerate(map(_number, column.cells), 1)
        rows = [row for row, value in values if not math.isclose(value, off, rel_tol=1e-3)]
        fault = f"the column {title!r} asks for {physics}, in {places('row', rows)}"
        if rows and not keep:
            raise InputError(
                f"{path}: {fault}. That is not simulated: remove those rows, or run them without "
                "it by --other-columns keep"
            )
        table.warnings += [f"{fault}. That is NOT simulated, and only labels them"] * bool(rows)
        return
    if (needed := stands_in_for(name)) and not any(key in keys for key in needed):
        raise InputError(
            f"{path}: the column {title!r} cannot be converted: add one for {' or '.join(needed)}. "
            "--columns can rename it, or leave it out as `skip`"
        )
    hint = hints.for_key(title.lower(), None, list(kinds_of(Config)))
    if not keep:
        raise InputError(
            f"{path}: the column {title!r} names no one config key; {hint}. --other-columns keep "
            "carries it as a label; --columns can rename it, or leave it out as `skip`"
        )
    if (meant := re.match(r"did you mean '(.*?)'", hint)) and meant[1] not in keys and not needed:
        table.warnings.append(f"the column {title!r} is only a label; {hint}")


def _with_decimal_points(
    table: ParameterTable, columns: dict[str, list[str]], delimiter: str
) -> dict[str, list[str]]:
    """Commas stay, to be refused or to part a list, unless they must be the decimal mark."""
    numbers = [c for key in columns if key != _LIST for c in columns[key] if NUMBER.fullmatch(c)]
    lists = columns.get(_LIST, [])
    if any("." in cell for cell in (*numbers, *filter(NUMBER.fullmatch, lists))):
        return columns
    if delimiter == ";" or any("," in n and not _THOUSANDS.fullmatch(n) for n in numbers):
        return {
            key: [cell.replace(",", ".") if NUMBER.fullmatch(cell) else cell for cell in cells]
            for key, cells in columns.items()
        }
    for row, cell in enumerate(lists):
        if "," in cell and NUMBER.fullmatch(cell):
            raise InputError(
                f"{table.place(row)}: {cell!r} is ambiguous under {_LIST}: write "
                f"{cell.replace(',', '.')} for one redshift, or [{cell}] for two"
            )
    return columns


def _keep(table: ParameterTable, others: Sequence[_Column], keep: bool) -> None:
    named = [column for column in others if plain(column.title) not in ("", "skip")]
    titles = [column.title for column in named]
    if keep and (twice := [title for title in titles if titles.count(title) > 1]):
        raise InputError(f"{table.path}: the title {twice[0][:100]!r} is given twice")
    if keep:
        table.labels = {column.title: column.cells for column in named}
    if named:
        fate = "kept as labels" if keep else "left out, without --other-columns keep"
        table.notes.append(f"{fate}: {', '.join(titles)}")


def read_parameters(
    path: Path,
    columns: Sequence[str] | None = None,
    keep: bool = False,
    base: Cosmology | None = None,
) -> ParameterTable:
    """`columns` takes the place of the titles, and `keep` turns other columns into labels.

    Conversions take what the table lacks, such as h, from `base`.
    """
    cells = read_cells(path, partial(_are_values, columns or ()))
    if not cells.rows:
        raise InputError(f"the table {path} has no rows")
    table = ParameterTable(path, list(cells.rows), warnings=cells.warnings)
    every = _columns(table, cells, columns)
    used = _parameters(table, every)
    for column in every:
        if column.quantity not in used:
            _check_other(table, column, set(map(key_of, used)), keep)
    if not used:
        raise InputError(f"the table {path} has no column for a config key")
    texts = _with_decimal_points(table, {q: c.cells for q, c in used.items()}, cells.delimiter)
    titles = {quantity: column.title for quantity, column in used.items()}
    texts, table.notes = converted_occupation(texts, table.place)
    by_key, checked, notes, warnings = converted(texts, titles, base or Cosmology(), table.place)
    table.notes += notes
    table.warnings += warnings
    if "cosmology.sigma_8" in by_key and "cosmology.a_s" in by_key:
        table.unused_a_s = by_key.pop("cosmology.a_s")
        checked += [quantity for quantity in used if key_of(quantity) == "cosmology.a_s"]
    _keep(table, [c for c in every if c.quantity not in used or c.quantity in checked], keep)
    table.keys = list(by_key)
    table.rows = [list(r) for r in zip(*by_key.values(), strict=True)]
    return table
