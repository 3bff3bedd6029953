"""Converts a table's columns from the parameters of CAMB, CLASS, cobaya and AbacusHOD to keys."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import TypeVar

from coca_mpi.config import abacus_hod
from coca_mpi.config.schema import Cosmology
from coca_mpi.config.syntax import parse_value
from coca_mpi.errors import InputError

T = TypeVar("T")
_EV_PER_OMEGA = 93.14  # the sum of neutrino masses over their Ω h²
_N_EFF_PER_NCDM = 1.0132  # what each of CLASS's massive species adds, at its default temperature
# Relative differences between two columns for one key: warned of, and refused.
_ROUNDING = 0.002
_CONTRADICTION = 0.02


class _Row:
    """A row's numbers by quantity. A key that it lacks has the config's value."""

    def __init__(self, cells: dict[str, str], base: Cosmology) -> None:
        self.cells = cells
        self.base = base

    def parts(self, quantity: str, limit: float = 500) -> list[float]:
        """Return a cell's numbers. There is one, unless CLASS lists one for each neutrino."""
        text = self.cells[quantity]
        listed = quantity in ("m_ncdm", "omnuh2", "Omega_nu") and "." in text
        texts = text.split(",") if listed else [text]
        parts = [parse_value(each) for each in texts]
        if not all(type(part) in (int, float) and abs(part) < limit for part in parts):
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
        """Return Ωm, which includes the baryons and the neutrinos."""
        return omega_cdm + self["omega_b"] + self["m_nu"] / _EV_PER_OMEGA / self.h2

    @property
    def massive_species(self) -> float:
        if "N_ncdm" in self.cells:
            return self["N_ncdm"]
        lists = [self.parts(name) for name in ("m_ncdm", "omnuh2") if name in self.cells]
        masses = lists[0] if lists else [self["m_nu"]]
        return sum(mass > 0 for mass in masses)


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
# What a run lacks, with the value at which it changes nothing. Titles are as `plain` leaves them.
NOT_SIMULATED = {
    r"alphas|betas|(scalar)?nrun(run)?|running": ("a running spectral index", 0.0),
    r"kpivot|pivotscalar": ("another pivot than 0.05/Mpc", 0.05),
    r"tcmb0?|tempcmb": ("another CMB temperature", 2.7255),
    r"fnl(eq|or).*|gnl.*": ("non-Gaussianity other than the local f_NL", 0.0),
    r"(log(10)?)?fr0|h0rc|omegarc|mu0": ("modified gravity", 0.0),
    r"(1/)?mwdm|wdmmass|meffsterile|fede|omegadcdm": ("another dark component", 0.0),
    r"degncdm": ("CLASS's degeneracy of species; give their total mass as m_nu", 1.0),
}
NOT_SIMULATED_OF_ABACUS_HOD = {name: (what, 0.0) for name, what in abacus_hod.LACKING.items()}
# What sets a key in other codes, but cannot be converted. One of the keys must be in the table.
STAND_INS = {
    r"(100|cosmomc)?theta(s|star|mc)?(100)?": ("cosmology.h",),
    r"s8.*|sigma8cb|sigma12": ("cosmology.sigma_8", "cosmology.a_s"),
}


def key_of(quantity: str) -> str:
    """Return the key that a cosmological quantity gives, or any other quantity as it is."""
    return _TARGETS.get(quantity, quantity)


def look_up(patterns: Mapping[str, T], name: str) -> T | None:
    """Return the entry of the first pattern that a plain title matches."""
    return next((entry for pattern, entry in patterns.items() if re.fullmatch(pattern, name)), None)


def _occupation_key(quantity: str) -> str:
    """Return the key that one of AbacusHOD's quantities gives, or any other quantity as it is.

    Such a quantity is for [galaxies], unless it starts with a tracer's section.
    """
    section, _, parameter = quantity.rpartition(".")
    if parameter not in abacus_hod.PARAMETERS:
        return quantity
    return f"{section or 'galaxies'}.{abacus_hod.PARAMETERS[parameter][0]}"


def _occupation_value(quantity: str, row: _Row) -> float:
    """Return the value of the key that one of AbacusHOD's quantities gives."""
    section, dot, parameter = quantity.rpartition(".")
    (value,) = row.parts(quantity, limit=100)
    cut = f"{section}{dot}logM_cut"
    log_m_cut = row.parts(cut, limit=100)[0] if cut in row.cells else None
    return abacus_hod.key_value(parameter, value, log_m_cut)


class Conversion:
    """A table's columns as config keys. `texts` and `titles` are given by quantity.

    `base` has what the table lacks, and `place` names a row for a message. The result is in
    `columns`, by key. `checked` lists the quantities that were only compared with another column.
    """

    def __init__(
        self,
        texts: Mapping[str, Sequence[str]],
        titles: Mapping[str, str],
        base: Cosmology,
        place: Callable[[int], str],
    ) -> None:
        self._titles = titles
        self._place = place
        self._rows = [
            _Row(dict(zip(texts, cells, strict=True)), base)
            for cells in zip(*texts.values(), strict=True)
        ]
        self.checked: list[str] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        quantities = self._convert_occupation()
        self._convert_cosmology()
        keys = [key_of(quantity) for quantity in quantities if quantity != "N_ncdm"]
        if "cosmology.h" not in keys and any(quantity.endswith("h2") for quantity in quantities):
            self.warnings.append(
                f"it has no column for h, so Ω h² is converted with cosmology.h = {base.h:g}"
            )
        self.columns = {key: [row.cells[key] for row in self._rows] for key in keys}

    def _evaluate(self, formula: Callable[[_Row], float]) -> list[float]:
        values = []
        for number, row in enumerate(self._rows):
            try:
                values.append(formula(row))
            except InputError as error:
                raise InputError(f"{self._place(number)}: {error}") from None
        return values

    def _set(self, key: str, formula: Callable[[_Row], float]) -> None:
        for row, value in zip(self._rows, self._evaluate(formula), strict=True):
            row.cells[key] = f"{value:.12g}"

    def _convert_occupation(self) -> list[str]:
        """Convert AbacusHOD's quantities, and return all quantities with keys in place of those."""
        keys = {each: _occupation_key(each) for each in self._titles}
        seen = []
        made = []
        for quantity, key in keys.items():
            if key in seen:
                both = " and ".join(each for each in keys if keys[each] == key)
                raise InputError(
                    f"{self._place(0)}: {both} would both set {key}. --columns can rename one, or "
                    "leave it out as `skip`"
                )
            seen.append(key)
            if quantity != key:
                self._set(key, partial(_occupation_value, quantity))
                _, formula = abacus_hod.PARAMETERS[quantity.rpartition(".")[2]]
                made.append(f"{key} = {formula}")
        if made:
            self.notes.append(f"read as AbacusHOD's parameters: {', '.join(made)}")
        return seen

    def _convert_cosmology(self) -> None:
        """Set each key from the best quantity that gives it, and check the others against that."""
        titles = self._titles
        made = []
        checks = []
        for key, formulae in _CONVERSIONS.items():
            given = [quantity for quantity in (key, *formulae) if quantity in titles]
            if not given:
                continue
            used, *others = given
            if used != key:
                self._set(key, formulae[used])
                meaning = " (Ω h²)" if used.endswith("h2") else ""
                made.append(f"{titles[used]}{meaning} to {key}")
            for other in others:
                self._compare(key, used, other)
                checks.append(f"{titles[used]} is used, and {titles[other]} is checked against it")
            self.checked += others
        if made:
            self.notes.append(f"converted {', '.join(made)}")
        self.notes += checks

    def _compare(self, key: str, used: str, other: str) -> None:
        """Refuse or warn of the row in which two quantities for one key differ most."""
        values = self._evaluate(itemgetter(key))
        others = self._evaluate(_CONVERSIONS[key][other])
        gaps = [
            abs(a - b) / (max(abs(a), abs(b)) or 1) for a, b in zip(values, others, strict=True)
        ]
        worst = gaps.index(max(gaps))
        clash = (
            f"{self._titles[used]} gives {key} = {values[worst]:.5g}, but {self._titles[other]} "
            f"gives {others[worst]:.5g}"
        )
        if key == "cosmology.omega_m":
            clash += (
                ". Neutrinos or curvature that the table does not list are set by cosmology.m_nu "
                "and cosmology.omega_k"
            )
        if gaps[worst] > _CONTRADICTION:
            raise InputError(
                f"{self._place(worst)}: {clash}. --columns can leave one out as `skip`"
            )
        if gaps[worst] > _ROUNDING:
            self.warnings.append(f"in row {worst + 1}, {clash}")
