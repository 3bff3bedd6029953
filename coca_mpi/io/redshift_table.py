"""Reads a user's table of a number density, or of distributions, as functions of redshift."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config.paths import split_column
from coca_mpi.errors import InputError
from coca_mpi.io.redshift_columns import (
    COUNTS,
    DENSEST,
    Columns,
    RedshiftColumns,
    read_redshift_columns,
    redshift_columns,
    value_columns,
)

_MOST_NEGATIVE = 0.05  # of the positive values' sum; a calibrated n(z) is noisy about 0
_ROUNDING = 0.02  # of a bin's width, in edges that were printed with few digits


class RedshiftTable(NamedTuple):
    """A function that is linear between its rising `redshifts`, and zero outside them.

    At a step, the redshift is repeated.
    """

    redshifts: np.ndarray
    values: np.ndarray

    def at(self, z: np.ndarray) -> np.ndarray:
        return np.interp(z, self.redshifts, self.values, 0, 0)

    @property
    def span(self) -> tuple[float, float]:
        """The redshifts between which it is not zero."""
        rows = np.flatnonzero(self.values)[[0, -1]] + [-1, 1]
        low, high = self.redshifts[rows.clip(0, len(self.values) - 1)]
        return float(low), float(high)


class Reading(NamedTuple):
    """One column of a file as a `table`, with its `name`, and an `account` of how it was read.

    `rows` has the redshifts and values as the file states them, which a run's checksum covers.
    """

    name: str
    table: RedshiftTable
    rows: RedshiftTable
    account: str
    warning: str | None = None


class _Bins(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def touching(self) -> np.ndarray:
        """Whether each bin but the last ends where the next begins."""
        return np.abs(self.lower[1:] - self.upper[:-1]) <= _ROUNDING * self.widths[1:]


def _is_even(widths: np.ndarray) -> bool:
    return bool(np.ptp(widths) <= _ROUNDING * widths.max())


def _rising(columns: Columns, redshifts: RedshiftColumns, used: list[int]) -> Columns:
    """Check the redshifts and the `used` columns, and put the rows in order of rising redshift."""
    finite = np.isfinite(columns.values[:, redshifts.given + used]).all(axis=1)
    if not finite.all():
        raise ValueError(f"{columns.rows[finite.argmin()]} has a value that is not a finite number")
    z = columns.values[:, redshifts.main]
    if z[0] > z[-1]:
        columns = columns._replace(values=columns.values[::-1], rows=columns.rows[::-1])
        z = z[::-1]
    if z[0] < 0:
        raise ValueError(f"{columns.rows[0]} has a redshift below 0")
    rising = np.diff(z) > 0
    if not rising.all():
        row = columns.rows[rising.argmin() + 1]
        raise ValueError(f"its redshifts must rise or fall, unlike at {row}")
    return columns


def _bins(columns: Columns, redshifts: RedshiftColumns, values: np.ndarray) -> _Bins | None:
    """Return the histogram's bins, or None if the table gives no edges."""
    lower, centre, upper = (None if n is None else columns.values[:, n] for n in redshifts)
    if upper is None:
        if lower is None:
            return None
        last = 2 * lower[-1] - lower[-2] if centre is None else 2 * centre[-1] - lower[-1]
        if centre is None and values[-1] and not _is_even(np.diff(lower)):
            raise ValueError("its bins are uneven, so the last one's end is unknown: add z_high")
        upper = np.append(lower[1:], last)
    elif lower is None:
        first = 2 * upper[0] - upper[1] if centre is None else 2 * centre[0] - upper[0]
        if centre is None and values[0] and not _is_even(np.diff(upper)):
            raise ValueError("its bins are uneven, so the first one's start is unknown: add z_low")
        lower = np.append(first, upper[:-1])

    # Empty bins may overlap their neighbours, as at the ends of CFHTLenS's and DECADE's tables.
    empty = values == 0
    previous_end = np.append(lower[0], upper[:-1])
    lower = np.where(empty, np.maximum(lower, previous_end), lower)
    next_start = np.append(lower[1:], upper[-1])
    upper = np.where(empty, np.minimum(upper, next_start), upper)

    bins = _Bins(lower, upper)
    broken = bins.widths <= 0
    broken[1:] |= (lower[1:] < upper[:-1]) & ~bins.touching
    if centre is not None:
        broken |= ((centre < lower) | (centre > upper)) & ~empty
    if broken.any():
        row = columns.rows[broken.argmax()]
        raise ValueError(f"the bin of {row} overlaps another, or its redshifts are out of order")
    return bins


def _steps(bins: _Bins, values: np.ndarray) -> RedshiftTable:
    """Return a table that is level within each bin, and zero in any gap between bins."""
    upper = np.append(np.where(bins.touching, bins.lower[1:], bins.upper[:-1]), bins.upper[-1])
    zeros = np.zeros_like(values)
    redshifts = np.column_stack([bins.lower, bins.lower, upper, upper]).ravel()
    levels = np.column_stack([zeros, values, values, zeros]).ravel()
    return RedshiftTable(redshifts[1:-1].clip(0), levels[1:-1])


def _through_centres(bins: _Bins, centres: np.ndarray, values: np.ndarray) -> RedshiftTable:
    """Return a table that is linear between the centres, and level from there to the two ends."""
    if values[0]:
        centres = np.append(max(bins.lower[0], 0), centres)
        values = np.append(values[0], values)
    if values[-1]:
        centres = np.append(centres, bins.upper[-1])
        values = np.append(values, values[-1])
    return RedshiftTable(centres, values)


def _check_density(columns: Columns, values: np.ndarray) -> None:
    """Refuse values that are not a number density in (h/Mpc)³."""
    header = columns.header
    if "mpc" in header and not re.search(r"(?<![a-z])h(?![a-z])|hmpc|mpch", header):
        raise ValueError("its header has Mpc without h")
    if values.max() > DENSEST or re.search(r"(10\^|1e|10\*\*)\W*\d\W+h", header):
        raise ValueError(f"its values reach {values.max():g}, and seem to be in another unit")
    if abs(values.sum() - 1) < 1e-5:
        raise ValueError("its values add up to 1, so they seem to be shares of the galaxies")


def _check_signs(columns: Columns, values: np.ndarray) -> None:
    if not values.any():
        raise ValueError("its values must not all be 0")
    if -values[values < 0].sum() > _MOST_NEGATIVE * values[values > 0].sum():
        raise ValueError(
            f"its values must be 0 or more, apart from a little noise, but "
            f"{columns.rows[int(values.argmin())]} has {values.min():g}"
        )


def _account(columns: Columns, redshifts: RedshiftColumns, column: int, quantity: str) -> str:
    """Say for the log which columns were read as what."""
    if redshifts.has_edges:
        roles = zip(("lower edges", "centres", "upper edges"), redshifts, strict=True)
        parts = [f"{role} in column {columns.name(n)}" for role, n in roles if n is not None]
        where = f"in bins with {', '.join(parts)}"
    else:
        where = f"at the redshifts in column {columns.name(redshifts.main)}, linear between them"
    table = f" of the table {columns.extension}" if columns.extension else ""
    return f"{len(columns.values)} rows{table}; column {columns.name(column)} is {quantity} {where}"


def _edge_warning(name: str, table: RedshiftTable) -> str | None:
    """Warn of untitled points that look like a histogram's lower edges, as KiDS-450's are."""
    z, values = table
    steps = np.diff(z)
    if len(z) < 20 or z[0] > 0 or values[0] <= 0 or steps[0] < 0.01 or not _is_even(steps):
        return None
    return (
        f"{name} has no titles, so its redshifts are read as points. It has sources at z = 0, as a "
        "histogram's lower edges would. If it is one, put the line '# z_low dndz' above it, which "
        f"raises its mean redshift by about {steps[0] / 2:.2g}"
    )


def _reading(
    name: str, columns: Columns, redshifts: RedshiftColumns, column: int, density: bool
) -> Reading:
    z = columns.values[:, redshifts.main]
    values = columns.values[:, column]
    rows = RedshiftTable(z, values)
    _check_signs(columns, values)
    bins = _bins(columns, redshifts, values)
    quantity = "dN/dz"
    if density:
        _check_density(columns, values)
        quantity = "n in (h/Mpc)^3"
        values = values.clip(0)
    elif column in columns.titled(COUNTS):
        quantity = "counts"
        if bins:
            values = values / bins.widths
        elif not _is_even(np.diff(z)):
            raise ValueError("counts at uneven redshifts need their bins: add z_low and z_high")

    if bins is None:
        table = RedshiftTable(z, values)
    elif (
        redshifts.centre is not None and bins.touching.all() and (density or _is_even(bins.widths))
    ):
        table = _through_centres(bins, z, values)
    else:
        table = _steps(bins, values)
    account = _account(columns, redshifts, column, quantity)
    if negative := np.count_nonzero(rows.values < 0):
        account += f"; small negative values ({negative}) " + ("count as 0" if density else "stay")
    if bins or columns.titles or density:
        return Reading(name, table, rows, account)
    return Reading(name, table, rows, account, _edge_warning(name, table))


def read_redshift_tables(key: str, given: str, density: bool) -> list[Reading]:
    """Read the FILE or FILE:COLUMN that the config's `key` has `given`.

    The result is one number `density` in (h/Mpc)³, or else dN/dz, of any normalisation, for each
    tomographic bin. Messages begin with the key.
    """
    path, choice = split_column(given)
    name = Path(given).name
    try:
        columns, choice = read_redshift_columns(Path(path), choice)
        redshifts = redshift_columns(columns)
        used = value_columns(columns, redshifts, density, choice)
        columns = _rising(columns, redshifts, used)
        if len(used) == 1:
            return [_reading(name, columns, redshifts, used[0], density)]
        joint = ":" if path == given else "."
        readings = []
        for column in used:
            if not columns.values[:, column].any():
                raise ValueError(f"its column {columns.name(column)} is all 0: pick the others")
            own_name = name + joint + columns.name(column)
            readings.append(_reading(own_name, columns, redshifts, column, density))
        return readings
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except ValueError as error:
        quantity = "n in (h/Mpc)^3" if density else "dN/dz"
        raise InputError(f"{key}: cannot use {path} as z and {quantity}: {error}") from None


def read_redshift_table(key: str, given: str, density: bool) -> RedshiftTable:
    """Read a file that holds only one table, or the column that FILE:COLUMN picks."""
    first, *others = read_redshift_tables(key, given, density)
    if others:
        raise InputError(f"{key}: {given} has several bins: pick one, such as {first.name}")
    return first.table
