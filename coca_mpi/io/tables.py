"""Reads a table of linear theory, and returns its spectrum.

Its layout and units are found from its numbers and from the text around them, which may also state
a redshift and a cosmology. It is refused if it could be in more than one layout, has the shape of
an untitled Δ² or T(k), or states units without h. It gets a warning, with an interpretation that
fits if there is one, if its ratio to the Eisenstein–Hu fit varies by over 28% from k = 0.003 to
5 h/Mpc.

It may have title rows, comments, blank rows, tabs, commas, semicolons with decimal commas, quotes,
Fortran exponents, a row-number column, decreasing k, transposed rows and columns, and any usual
encoding. Rows at k = 0 are dropped, and rows whose k was rounded to one value are averaged. Any
other row is refused, as are NaN, negative power, zeros between other values, and thousands
separators.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config.schema import Cosmology, Initial
from coca_mpi.cosmology.spectrum import SAME_SHAPE, LinearSpectrum, misfit
from coca_mpi.errors import InputError
from coca_mpi.io.cells import find_titles
from coca_mpi.io.numbers import Numbers, read_numbers

_CAMB_TOTAL_MATTER = 7
_TOTAL_TITLES = ("d_m", "d_tot", r"(?:-?t_?|delta_|transfer_)?tot(?:al)?(?:/k2)?")
_PLAIN_LAYOUTS = ("k-p", "k-delta2", "camb-transfer", "class-transfer")
_LOG_LAYOUTS = ("log-k-log-p", "log-k-log-delta2")
_RECOGNISED = 3 * SAME_SHAPE  # a misfit that another cosmology gives, but no other quantity
_STEEPEST = 4  # |d ln P / d ln k|, for telling rounded k from different spectra at one k

# Patterns for the text around the numbers, as `_plain` leaves it.
_NUMBER = r"(\d+(?:[.,p]\d+|\.)?(?:e[-+]?\d+)?|\.\d+)"
_IS = r"\s*(?:[=:~≈,;]|is|of)?\s*"
_H = r"(?<![a-z])h"
_INVERSE = r"(?:(?:/|per|inv(?:erse)?\.?)\s*\(?\s*{0}|{0}\s*\)?\s*\^?\(?-\s*1(?!\d))"
_K_WITH_H = re.compile(
    rf"{_H}[\s*.·]*{_INVERSE.format('mpc')}|(?<![a-z])k\s*(?:/\s*|over )?h(?![a-z])"
    r"|(?<![a-z])k ?h ?mpc|1\s*/\s*\(mpc\s*/\s*h\)|\(mpc\s*/\s*h\)\^?\(?-1|mpc\^?-1[ *]?h(?![a-z])"
)
_K_WITHOUT_H = re.compile(rf"{_INVERSE.format('mpc')}|(?<![a-z])k ?1? ?mpc(?!\s*/)")
_P_WITH_H = re.compile(r"mpc\s*/\s*h\s*\)?\s*\^?3|mpc\^?3\s*(?:/\s*)?h|h\^?\(?-[13]\)?[\s*]*mpc")
# Clauses about something other than the table's own k and time.
_ASIDES = re.compile(
    r"km\s*/?\s*s(?:ec)?\S*(?:\s*/?\s*mpc\S*)?"
    r"|(?:pivot|(?<![a-z])k ?(?:0|\*|p|piv|star|eq)\s*=)[^,;\n]*"
    r"|k\^?2 with k in \S+"  # CLASS, on how CAMB scales its transfer functions
    r"|(?:sigma|σ) ?8\s*(?:\([^)]*\)|at z\s*=\s*[\d.]+)"
    r"|(?:reioni[sz]ation|recombination|equality|drag|starting|initial) (?:redshift|at z|z)"
)
_REDSHIFT = re.compile(
    rf"(?:redshifts?(?:\s*\(z\))?|(?<![a-z])z(?: ?(?:pk|out))?){_IS}\[?{_NUMBER}"
)
_SCALE_FACTOR = re.compile(
    rf"(?:(?:scale|expansion)[ -]?factor{_IS}|(?<![a-z])(?<!\bw )a(?:exp)?\s*[=:]\s*){_NUMBER}"
)
_PARAMETERS = {
    "omega_m": r"(?:omega|ω|om) ?(?:m|matter|0|m0)",
    "h": r"(?:h|h0|hubble)",
    "n_s": r"n ?s",
}


def _value(text: str) -> float:
    return float(re.sub("[,p]", ".", text))


def _plain(line: str) -> str:
    """Return a line in lower case, without LaTeX's marks, superscripts, quotes or underscores."""
    line = unicodedata.normalize("NFKC", line[:2000]).lower().replace("\u2212", "-")
    line = re.sub(r"\\(?:mathrm|rm|text|[,;! ])|[\\${}\"']", "", line).replace("**", "^")
    return re.sub(r"[\s_]+", " ", re.sub("megaparsecs?", "mpc", line))


def _without_asides(lines: Sequence[str]) -> str:
    return _ASIDES.sub(" ", "\n".join(map(_plain, lines)))


def redshifts_in(text: str) -> list[float]:
    """Return the redshifts that a header or a file's name states, also as scale factors."""
    text = _without_asides(text.split("\n"))
    stated = [_value(found) for found in _REDSHIFT.findall(text)]
    scale_factors = map(_value, _SCALE_FACTOR.findall(text))
    stated += [1 / a - 1 for a in scale_factors if 0 < a <= 1]
    return list(dict.fromkeys(z for z in stated if z <= 1e4))


def _split_titles(line: str) -> list[list[str]]:
    """Cut a line into words in lower case, without the units in brackets."""
    line = re.sub(r"\[.*?\]|\(.*?\)", "", line.lower())
    return [re.findall(r'[^\s,;|"#%!]+', line)]


class TableHeader:
    """The statements in the lines `above` a table's rows, and in the `remarks` among the rows."""

    def __init__(self, above: Mapping[int, str], remarks: Sequence[str]) -> None:
        self._above = above
        self._text = _without_asides([*remarks, *above.values()])
        self.redshifts = redshifts_in("\n".join([*above.values(), *remarks]))

    @property
    def k_units(self) -> set[str]:
        """The units given for k, among "h/Mpc", "1/Mpc" and "1/kpc" (with or without h)."""
        units = set()
        rest, with_h = _K_WITH_H.subn(" ", self._text)
        if with_h:
            units.add("h/Mpc")
        if _K_WITHOUT_H.search(rest):
            units.add("1/Mpc")
        if re.search(_INVERSE.format("kpc"), rest):
            units.add("1/kpc")
        return units

    @property
    def power_has_h(self) -> bool | None:
        """Whether P is in (Mpc/h)³ and not Mpc³, if that is stated."""
        if _P_WITH_H.search(self._text):
            return True
        return False if re.search(r"mpc\)?\s*\^?3", self._text) else None

    @property
    def says_delta2(self) -> bool:
        pattern = r"(?:delta|δ|del) ?\^?(?:2|sq)|dimensionless|k\^?3[ *]*p"
        return bool(re.search(pattern, self._text))

    @property
    def says_nonlinear(self) -> bool:
        pattern = r"(?<!no )(?<!not )(?<!without )(?:non[- ]?linear|halofit|hmcode|\bpk? ?nl\b)"
        return bool(re.search(rf"{pattern}(?!\s*[=:]\s*(?:0|no|f|off))", self._text))

    @property
    def cosmology(self) -> dict[str, float]:
        """The parameters that are stated, by their config keys."""
        found = {}
        for key, name in _PARAMETERS.items():
            if match := re.search(rf"(?<![a-z/])(?<![a-z] ){name} ?[=:] ?{_NUMBER}", self._text):
                found[key] = _value(match[1])
        if found.get("h", 0) > 10:  # it is H0
            found["h"] /= 100
        return found

    def titles(self, width: int) -> list[str]:
        """Return CLASS's numbered titles, however many, or else `width` titles, in lower case."""
        for line in reversed(list(self._above.values())):
            numbered = re.findall(r"(?<!\S)\"?\d+:(-?[a-z]\S*)", line.lower())
            if len(numbered) > 1:
                return [title.strip('",;') for title in numbered]
            numbered = re.findall(r"[,;]\"?\d+:(-?[a-z][^\s,;]*)", line.lower())
            if len(numbered) > 1:  # a spreadsheet saved them, and no delimiter precedes the first
                return ["k", *(title.strip('"') for title in numbered)]
        _, titles = find_titles(self._above, width, _split_titles, lambda words: words[0][0] == "k")
        return titles


class Table(NamedTuple):
    """A spectrum as a file gave it, with `warnings` about how it was read.

    A table of transfer functions gives only a shape, so `has_amplitude` is false for it.
    `unit_factor` would bring P to (Mpc/h)³, if the header gives P and k in unlike units.
    `rounded_below` is the highest k, in h/Mpc, that several rows shared.
    """

    spectrum: LinearSpectrum
    has_amplitude: bool
    header: TableHeader
    warnings: list[str]
    unit_factor: float
    rounded_below: float


def _check(path: Path, table: Numbers, good: np.ndarray, problem: str) -> None:
    """Refuse the first row that is not `good`, by its line."""
    if not good.all():
        raise InputError(f"{path}, line {table.lines[np.argmin(good)]}: {problem}")


def _in_order(path: Path, table: Numbers) -> Numbers:
    """Order the rows by rising k, and drop a spreadsheet's row numbers, repeated rows and k = 0."""
    values = table.values
    if table.width > 2 and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]
        table = table._replace(values=values)
    _check(path, table, np.isfinite(values[:, 0]), "k is not a finite number")
    table = table.select(np.append(True, np.any(values[1:] != values[:-1], axis=1)))
    if np.sign(np.diff(table.values[:, 0])).sum() < 0:
        table = table.select(slice(None, None, -1))
    k = table.values[:, 0]
    rising = np.append(True, np.diff(k) >= 0)
    _check(path, table, rising, "k must only rise or only fall; give one redshift to a file")
    if k[0] == 0:
        table = table.select(k > 0)
    if len(np.unique(table.values[:, 0])) < 4:
        raise InputError(f"the table {path} needs at least 4 different k, in its first column")
    return table


def _spectrum(
    layout: str, k: np.ndarray, values: np.ndarray, c: Cosmology, per_mpc: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Convert two columns in this layout to k in h/Mpc and P in (Mpc/h)³."""
    with np.errstate(all="ignore"):
        if layout in _LOG_LAYOUTS:
            k = 10**k
            values = 10**values
        if layout.endswith("delta2"):
            values = 2 * np.pi**2 * values / k**3
        elif layout.endswith("transfer"):
            values = k ** (c.n_s - 4 if layout == "class-transfer" else c.n_s) * values**2
        return (k / c.h, values * c.h**3) if per_mpc else (k, values)


def _misfits(
    k: np.ndarray, values: np.ndarray, c: Cosmology, logarithms: bool
) -> dict[tuple[str, bool], float]:
    """Return the misfit to the cosmology's shape, by layout and by whether k is in 1/Mpc."""
    return {
        (layout, per_mpc): misfit(*_spectrum(layout, k, values, c, per_mpc), c)
        for layout in (_LOG_LAYOUTS if logarithms else _PLAIN_LAYOUTS)
        for per_mpc in (False, True)
    }


def _resembled_layout(k: np.ndarray, values: np.ndarray, c: Cosmology) -> str | None:
    """Return the layout in which a column has about the cosmology's shape, if only one does."""
    if k[0] > 0.05 or k[-1] < 0.1:  # away from the turnover, any power law resembles something
        return None
    misfits = _misfits(k, values, c, logarithms=False)
    close = {layout for (layout, _), value in misfits.items() if value < _RECOGNISED}
    return close.pop() if len(close) == 1 else None


def _total_column(titles: list[str], width: int) -> int | None:
    """Return the number, from 1, of the column that is titled as total matter."""
    if len(titles) != width:
        return None
    for pattern in _TOTAL_TITLES:
        for column, title in enumerate(titles, 1):
            if re.fullmatch(pattern, title):
                return column
    return None


def _layout(path: Path, table: Numbers, header: TableHeader, c: Cosmology) -> str:
    """Recognise the table's layout, or refuse it with the keys that would settle the matter."""
    k = table.values[:, 0]
    second = table.values[:, 1]
    width = table.width
    if np.count_nonzero(k < 0) > 1:
        misfits = _misfits(k, second, c, logarithms=True)
        suggested, _ = min(misfits, key=misfits.__getitem__)
        raise InputError(
            f"{path} holds logarithms, which may be of P (MP-GenIC) or of Delta^2 (N-GenIC, "
            f'2LPTic). Its shape suggests initial.table_layout = "{suggested}"; set that key '
            "to log-k-log-p or log-k-log-delta2"
        )
    _check(path, table, k > 0, "k must be positive")
    if width > 2 and np.all(table.values[:3, 1:3] < 0):
        return "class-transfer"
    # A transfer function starts flat, and then falls.
    with np.errstate(all="ignore"):
        log_k = np.log(k)
        log_second = np.log(np.abs(second))
        third = np.unique(log_k, return_index=True)[1][2]
        slope = (log_second[third] - log_second[0]) / (log_k[third] - log_k[0])
    flat = k[0] < 3e-3 and abs(slope) < 0.1 and abs(second[-1]) < 0.3 * second[0]
    likely = _resembled_layout(k, second, c)
    if likely is None:
        likely = "camb-transfer" if flat and width > 2 else "k-p"
    titled = _total_column(header.titles(width), width)
    if likely == "camb-transfer" and (width in (7, 13) or (titled and width > 2)):
        return likely
    if likely == "k-delta2" and width == 2 and header.says_delta2:
        return likely
    if likely == "k-delta2":
        raise InputError(
            f"column 2 of {path} has the shape of Delta^2 = k^3 P / (2 pi^2). Give it alone "
            'beside k, under the titles "k Delta^2", or convert it to P. If it is P, set '
            'initial.table_layout to "k-p"'
        )
    if width > 2 or likely != "k-p":
        raise InputError(
            f"the layout of {path}, with {width} columns, is not clear. If column 2 holds "
            f"{'P' if likely == 'k-p' else 'a transfer function'}, set initial.table_layout = "
            f'"{likely}" and initial.table_column = 2; the layouts are in '
            "docs/initial-conditions.md"
        )
    return "k-p"


def _column(path: Path, table: Numbers, header: TableHeader, layout: str) -> int:
    """Return the number, from 1, of the column that holds total matter."""
    width = table.width
    if width == 2 or not layout.endswith("transfer"):
        return 2
    titles = header.titles(width)
    if column := _total_column(titles, width):
        return column
    if layout == "camb-transfer":
        return _CAMB_TOTAL_MATTER
    last_density = 1 + int(np.argmin(np.append(table.values[0, 1:] < 0, False)))
    raise InputError(
        f"{path} is a CLASS transfer table, but its {len(titles)} titles do not say which of its "
        f"{width} columns is total matter. The last density, usually d_tot, is at "
        f"initial.table_column = {last_density}; set that key"
    )


def _check_units(path: Path, header: TableHeader, fits_per_mpc: bool) -> None:
    """Refuse a header that gives k in another unit than h/Mpc.

    Where it names both h/Mpc and 1/Mpc, the table's shape says which one k has.
    """
    units = header.k_units
    if units == {"1/kpc"}:
        raise InputError(
            f"the header of {path} gives k per kpc: convert the table to h/Mpc, or if the header "
            'is wrong, set initial.table_units to "h/Mpc"'
        )
    only_power_says = not units and header.power_has_h is False
    if units == {"1/Mpc"} or (fits_per_mpc and ("1/Mpc" in units or only_power_says)):
        raise InputError(
            f'the header of {path} gives units without h: set initial.table_units = "1/Mpc", or '
            '"h/Mpc" if it is wrong'
        )


def _shape_warnings(
    path: Path, misfits: dict[tuple[str, bool], float], layout: str, per_mpc: bool, width: int
) -> list[str]:
    """Warn of a shape that is far from the cosmology's, and name any reading that would fit."""
    own = misfits[layout, per_mpc]
    if own <= SAME_SHAPE or math.isinf(own):
        return []
    best_layout, best_per_mpc = min(misfits, key=misfits.__getitem__)
    remedies = []
    if misfits[best_layout, best_per_mpc] < min(own / 2, _RECOGNISED):
        if best_layout == "k-delta2" and layout != "k-delta2":
            remedies.append('the titles "k Delta^2" and no initial.table_layout')
        elif best_layout != layout:
            remedies.append(f'initial.table_layout = "{best_layout}"')
        if best_per_mpc != per_mpc:
            units = "1/Mpc" if best_per_mpc else "h/Mpc"
            remedies.append(f'initial.table_units = "{units}"')
    if remedies:
        advice = f"It fits with {' and '.join(remedies)}; otherwise check [cosmology]"
    else:
        column_key = "initial.table_column, " if width > 2 else ""
        advice = (
            f"Unless that is meant, check {column_key}that the table is linear, its units "
            "(initial.table_units), and cosmology.omega_m, omega_b, h and n_s"
        )
    return [
        f"the shape of {path} is far from the stated cosmology's: their ratio varies with k by a "
        f"factor of {math.exp(min(own, 700)):.3g}. {advice}"
    ]


def _merged(
    path: Path, table: Numbers, k: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Average the rows that share a k because it was printed with too few digits.

    Return k, P, and the highest k that rows shared, or 0.
    """
    distinct, first, counts = np.unique(k, return_index=True, return_counts=True)
    if len(distinct) < 4:
        raise InputError(f"the table {path} needs at least 4 different k with power above zero")
    if len(distinct) == len(k):
        return k, power, 0.0
    log_p = np.log(power)
    spread = np.maximum.reduceat(log_p, first) - np.minimum.reduceat(log_p, first)
    rounding = (spread <= _STEEPEST * np.gradient(np.log(distinct))) & (np.ptp(counts) > 0)
    _check(path, table, np.repeat(rounding, counts), "k is repeated; give one redshift to a file")
    return distinct, np.exp(np.add.reduceat(log_p, first) / counts), distinct[counts > 1][-1]


def read_table(initial: Initial, cosmology: Cosmology) -> Table:
    """Read the file initial.power_spectrum.

    The cosmology gives n_s to transfer tables, h to those in 1/Mpc, and a shape to expect.
    """
    path = Path(initial.power_spectrum)
    table = _in_order(path, read_numbers(path))
    header = TableHeader(table.header, table.remarks)
    layout = initial.table_layout
    if layout == "auto":
        layout = _layout(path, table, header, cosmology)
    column = initial.table_column or _column(path, table, header, layout)
    if column > table.width:
        raise InputError(f"{path} has no column {column}: set initial.table_column")

    stated_k, stated_values = table.values[:, [0, column - 1]].T
    per_mpc = initial.table_units == "1/mpc"
    _check(path, table, np.isfinite(stated_values), f"column {column} is not a finite number")
    k, power = _spectrum(layout, stated_k, stated_values, cosmology, per_mpc)
    _check(path, table, (k > 1e-30) & (k < 1e30), "k must be positive and of a sensible size")

    # Zeros at either end mean that the spectrum is cut off there.
    filled = np.flatnonzero(power)
    kept = slice(filled[0], filled[-1] + 1) if len(filled) else slice(None)
    k_min = k[kept][0] if kept.start else 0.0
    k_max = k[kept][-1] if power[-1] == 0 else math.inf
    band = (0.0, math.inf) if initial.extrapolate else (k_min, k_max)
    table = table.select(kept)
    power = power[kept]
    _check(path, table, (power > 0) & (power < 1e100), "the power must be positive and finite")
    k, power, rounded_below = _merged(path, table, k[kept], power)

    misfits = _misfits(stated_k, stated_values, cosmology, layout in _LOG_LAYOUTS)
    if initial.table_units == "auto":
        _check_units(path, header, misfits[layout, True] < misfits[layout, False])
    warnings = _shape_warnings(path, misfits, layout, per_mpc, table.width)

    unit_factor = 1.0
    if layout.endswith("-p") and header.power_has_h == per_mpc:
        unit_factor = cosmology.h ** (-3 if per_mpc else 3)
    transfer = layout.endswith("transfer")
    tilt = f", n_s = {cosmology.n_s:g}" if transfer else ""
    source = (
        f"{path.name}, layout {layout}, column {column}{tilt}, "
        f"{len(k)} rows, k = {k[0]:.3g} to {k[-1]:.3g} h/Mpc"
    )
    spectrum = LinearSpectrum(k, power, source, band)
    return Table(spectrum, not transfer, header, warnings, unit_factor, rounded_below)
