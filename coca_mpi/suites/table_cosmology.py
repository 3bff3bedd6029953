"""From the parameters of CAMB, CLASS and cobaya to the keys of [cosmology]."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

from coca_mpi.config.schema import Cosmology
from coca_mpi.config.syntax import parse_value
from coca_mpi.errors import InputError

_EV_PER_OMEGA = 93.14  # the sum of neutrino masses over their Ω h²
_N_EFF_PER_NCDM = 1.0132  # what each of CLASS's massive species adds, at its default temperature
_ROUNDING = 0.002
_CONTRADICTION = 0.02  # relative differences between columns for one key


class _Row:
    """A row's numbers by quantity. A key that it lacks has the config's value."""

    def __init__(self, cells: Mapping[str, str], base: Cosmology) -> None:
        self.cells = dict(cells)
        self.base = base

    def parts(self, quantity: str) -> list[float]:
        """CLASS lists a value for each massive species."""
        text = self.cells[quantity]
        listed = quantity in ("m_ncdm", "omnuh2", "Omega_nu") and "." in text
        parts = [parse_value(part) for part in (text.split(",") if listed else [text])]
        if not all(type(part) in (int, float) and abs(part) < 500 for part in parts):
            raise InputError(f"{text[:100]!r} is no value for {quantity}")
        return parts

    def __getitem__(self, name: str) -> float:
        for quantity in (name, f"cosmology.{name}"):
            if quantity in self.cells:
                return sum(self.parts(quantity))
        return float(getattr(self.base, name))

    @property
    def h2(self) -> float:
        if self["h"] < 0.01:
            raise InputError(f"{self['h']:g} is no value for cosmology.h")
        return self["h"] ** 2

    def matter(self, omega_cdm: float) -> float:
        return omega_cdm + self["omega_b"] + self["m_nu"] / _EV_PER_OMEGA / self.h2

    @property
    def massive_species(self) -> float:
        if "N_ncdm" in self.cells:
            return self["N_ncdm"]
        lists = [self.parts(name) for name in ("m_ncdm", "omnuh2") if name in self.cells]
        return sum(mass > 0 for mass in (lists[0] if lists else [self["m_nu"]]))


# For each key, the quantities that give it, best first. A key may need those above it.
_CONVERSIONS: dict[str, dict[str, Callable[[_Row], float]]] = {
    "cosmology.h": {"H0": lambda row: row["H0"] / (100 if row["H0"] > 2 else 1)},
    "cosmology.omega_b": {"ombh2": lambda row: row["ombh2"] / row.h2},
    "cosmology.m_nu": {
        "m_ncdm": lambda row: row["m_ncdm"],
        "omnuh2": lambda row: row["omnuh2"] * _EV_PER_OMEGA,
        "Omega_nu": lambda row: row["Omega_nu"] * row.h2 * _EV_PER_OMEGA,
    },
    "cosmology.omega_m": {
        "ommh2": lambda row: row["ommh2"] / row.h2,
        "omch2": lambda row: row.matter(row["omch2"] / row.h2),
        "Omega_cdm": lambda row: row.matter(row["Omega_cdm"]),
        "Omega_de": lambda row: 1 - row["Omega_de"] - row["omega_k"],
    },
    "cosmology.n_eff": {"N_ur": lambda row: row["N_ur"] + _N_EFF_PER_NCDM * row.massive_species},
    "cosmology.a_s": {
        "logA": lambda row: math.exp(row["logA"]) / 1e10,
        "1e9As": lambda row: row["1e9As"] / 1e9,
    },
}
_TARGETS = {quantity: key for key, sources in _CONVERSIONS.items() for quantity in sources}
_UNLISTED = {
    "cosmology.omega_m": ". Neutrinos or curvature that the table does not list are set by "
    "cosmology.m_nu and cosmology.omega_k"
}
# What a run lacks, with the value at which it changes nothing. Titles are as `plain` leaves them.
_NOT_SIMULATED = {
    r"alphas|betas|(scalar)?nrun(run)?|running": ("a running spectral index", 0.0),
    r"kpivot|pivotscalar": ("another pivot than 0.05/Mpc", 0.05),
    r"tcmb0?|tempcmb": ("another CMB temperature", 2.7255),
    r"fnl(eq|or).*|gnl.*": ("non-Gaussianity other than the local f_NL", 0.0),
    r"(log(10)?)?fr0|h0rc|omegarc|mu0": ("modified gravity", 0.0),
    r"(1/)?mwdm|wdmmass|meffsterile|fede|omegadcdm": ("another dark component", 0.0),
    r"degncdm": ("CLASS's degeneracy of species; give their total mass as m_nu", 1.0),
}
# What sets a key in other codes, but cannot be converted. One of the keys must be in the table.
_STAND_INS = {
    r"(100|cosmomc)?theta(s|star|mc)?(100)?": ("cosmology.h",),
    r"s8.*|sigma8cb|sigma12": ("cosmology.sigma_8", "cosmology.a_s"),
}


class Converted(NamedTuple):
    """Each key's texts, and the quantities that were only checked."""

    columns: dict[str, list[str]]
    checked: list[str]
    notes: list[str]
    warnings: list[str]


def key_of(quantity: str) -> str:
    """The config key that it gives."""
    return _TARGETS.get(quantity, quantity)


def not_simulated(name: str) -> tuple[str, float] | None:
    """The physics that a plain title stands for, and the value that switches it off."""
    return next((v for names, v in _NOT_SIMULATED.items() if re.fullmatch(names, name)), None)


def stands_in_for(name: str) -> tuple[str, ...]:
    return next((keys for names, keys in _STAND_INS.items() if re.fullmatch(names, name)), ())


def converted(
    columns: Mapping[str, Sequence[str]],
    titles: Mapping[str, str],
    base: Cosmology,
    place: Callable[[int], str],
) -> Converted:
    """`columns` and `titles` are by quantity. `base` has what the table lacks."""
    by_row = zip(*columns.values(), strict=True)
    rows = [_Row(dict(zip(columns, cells, strict=True)), base) for cells in by_row]

    def values(formula: Callable[[_Row], float]) -> list[float]:
        found = []
        for number, row in enumerate(rows):
            try:
                found.append(formula(row))
            except InputError as error:
                raise InputError(f"{place(number)}: {error}") from None
        return found

    checked = list[str]()
    notes = list[str]()
    warnings = list[str]()
    made = list[str]()
    for key, formulae in _CONVERSIONS.items():
        used, *others = [each for each in (key, *formulae) if each in columns] or [key]
        if used != key:
            for row, value in zip(rows, values(formulae[used]), strict=True):
                row.cells[key] = f"{value:.12g}"
            made.append(f"{titles[used]}{' (Ω h²)' * used.endswith('h2')} to {key}")
        for other in others:
            pairs = list(zip(values(itemgetter(key)), values(formulae[other]), strict=True))
            gaps = [abs(a - b) / (max(abs(a), abs(b)) or 1) for a, b in pairs]
            worst = gaps.index(max(gaps))
            clash = (
                f"{titles[used]} gives {key} = {pairs[worst][0]:.5g}, but {titles[other]} gives "
                f"{pairs[worst][1]:.5g}{_UNLISTED.get(key, '')}"
            )
            if gaps[worst] > _CONTRADICTION:
                raise InputError(f"{place(worst)}: {clash}. --columns can leave one out as `skip`")
            warnings += [f"in row {worst + 1}, {clash}"] * (gaps[worst] > _ROUNDING)
            notes.append(f"{titles[used]} is used, and {titles[other]} is checked against it")
        checked += others
    keys = dict.fromkeys(key_of(each) for each in columns if each != "N_ncdm")
    if "cosmology.h" not in keys and any(each.endswith("h2") for each in columns):
        warnings.append(
            f"it has no column for h, so Ω h² is converted with cosmology.h = {base.h:g}"
        )
    if made:
        notes.insert(0, f"converted {', '.join(made)}")
    return Converted(
        {key: [row.cells[key] for row in rows] for key in keys}, checked, notes, warnings
    )
