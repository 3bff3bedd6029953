"""A user's table of a number density, or of a distribution, against redshift."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.errors import InputError
from coca_mpi.io.numbers import Numbers, read_numbers

_REDSHIFT = r"z|zcen|zcentre|zcenter|zmid|zmean|redshift"
_DENSITY, _DISTRIBUTION = r"n|nz|nbar|nbarz|density|numberdensity", r"dndz|pz|pdf|counts?|ngal|n|nz"
_DENSEST = 0.5  # (h/Mpc)³; more than that are counts, or in units of 10⁻⁴


class RedshiftTable(NamedTuple):
    """Linear between its rising `redshifts`, and zero outside."""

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


def _titles(numbers: Numbers) -> list[str]:
    """Of the columns, as bare words; empty if no line of the header has one for each."""
    for line in reversed(numbers.header):
        line = re.sub(r"\(z\)", "z", line.lower().lstrip("#!%/ "))
        line = re.sub(r"\[[^]]*\]|\([^)]*\)\S*", "", line)  # units
        cells = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s+", line.strip())
        words = [re.sub(r"[^a-z]", "", cell) for cell in cells]
        if len(words) == numbers.width and any(re.fullmatch(_REDSHIFT, word) for word in words):
            return words
    return []


def _columns(numbers: Numbers, density: bool) -> list[int]:
    titles, wanted = _titles(numbers), _DENSITY if density else _DISTRIBUTION
    found = [
        [place for place, title in enumerate(titles) if re.fullmatch(pattern, title)]
        for pattern in (_REDSHIFT, wanted)
    ]
    if numbers.width == 2 and not found[1]:
        other = _DISTRIBUTION if density else _DENSITY
        if wrong := [title for title in titles if re.fullmatch(other, title)]:
            raise ValueError(f"its column is titled {wrong[0]!r}, which is another quantity")
        return [1, 0] if found[0] == [1] else [0, 1]
    if [len(places) for places in found] != [1, 1]:
        raise ValueError(f"it has {numbers.width} columns: keep two, or title them z and nz")
    return [found[0][0], found[1][0]]


def _checked(numbers: Numbers, density: bool) -> RedshiftTable:
    z, values = numbers.values[:, _columns(numbers, density)].T
    if z[0] > z[-1]:
        z, values = z[::-1], values[::-1]
    if not (np.isfinite([z, values]).all() and z[0] >= 0 and (np.diff(z) > 0).all()):
        raise ValueError("its redshifts must rise or fall, none below 0, and all values be finite")
    if values.min() < 0 or not values.any():
        raise ValueError("its values must be 0 or more, and not all 0")
    header = " ".join(numbers.header).lower()
    if density and "mpc" in header and not re.search(r"(?<![a-z])h(?![a-z])|hmpc|mpch", header):
        raise ValueError("its header has Mpc without h")
    if density and (values.max() > _DENSEST or re.search(r"(10\^|1e|10\*\*)\W*\d\W+h", header)):
        raise ValueError(f"its values reach {values.max():g}, and seem to be in another unit")
    return RedshiftTable(z, values)


def read_redshift_table(key: str, path: str, density: bool) -> RedshiftTable:
    """A `density` is in (h/Mpc)³. Otherwise it is dN/dz, of any normalisation."""
    try:
        return _checked(read_numbers(Path(path), fewest=2), density)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except ValueError as error:
        quantity = "n in (h/Mpc)^3" if density else "dN/dz"
        raise InputError(f"{key}: cannot use {path} as z and {quantity}: {error}") from None
