"""From the parameters of AbacusHOD's model of luminous red galaxies to the keys of [galaxies].

Its centrals follow erfc[(log M_cut - log M) / (√2 σ)] / 2, and its satellites start at κ M_cut
(Yuan et al. 2022, MNRAS 510, 3301). That is the model of Zheng et al. with other parameters.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence

from coca_mpi.config.syntax import parse_value
from coca_mpi.errors import InputError
from coca_mpi.suites.table_titles import CUT_MASS_TITLES, plain

_LEAST_LOG_MASS = 8.0  # the lowest that galaxies.log_m0 takes, far below any halo
_LARGEST_RUNNING = 0.1  # AbacusSummit's cosmologies also have an alpha_s, the running of n_s
_KEYS = {
    "logM_cut": "galaxies.log_m_min",
    "sigma": "galaxies.sigma_log_m",
    "logsigma": "galaxies.sigma_log_m",
    "kappa": "galaxies.log_m0",
    "alpha_c": "galaxies.central_velocity_bias",
    "alpha_s": "galaxies.satellite_velocity_bias",
}
_FORMULAE = {"sigma": "√2 σ", "logsigma": "√2 × 10^logsigma", "kappa": "logM_cut + log10 κ"}
# Titles as `plain` leaves them. Only beside logM_cut do these have AbacusHOD's meanings.
_BESIDE_CUT_MASS = {
    **dict.fromkeys(CUT_MASS_TITLES, "logM_cut"),
    "log10m1": "galaxies.log_m1",
    "sigma": "sigma",
    "logsigma": "logsigma",
    "log10sigma": "logsigma",
    "kappa": "kappa",
}
# What the model here lacks, with the value at which it changes nothing.
_NOT_SIMULATED = {
    r"[abc](cent?|sat)": ("assembly bias", 0.0),
    r"s[vpr]?": ("another profile of satellites", 0.0),
    r"f?ic": ("an incomplete sample", 1.0),
    r"pmax|q|gamma": ("AbacusHOD's model of emission-line galaxies or quasars", math.nan),
}


def occupation_quantities(
    titles: Sequence[str], numbers: Sequence[Sequence[float]]
) -> list[str | None]:
    """What each title stands for if the table is AbacusHOD's, given its column's numbers."""
    names = [plain(title) for title in titles]
    has_cut_mass = any(name in CUT_MASS_TITLES for name in names)
    if not (has_cut_mass or "alphac" in names):
        return [None] * len(names)
    meanings = {"alpha": "galaxies.alpha", "alphac": "alpha_c", "alphas": "alpha_s"}
    if has_cut_mass:
        meanings |= _BESIDE_CUT_MASS
    quantities = [meanings.get(name) for name in names]
    if names.count("alphas") > 1 or "alphac" not in names:
        for column, values in enumerate(numbers):
            if names[column] == "alphas" and all(abs(v) <= _LARGEST_RUNNING for v in values):
                quantities[column] = None
    return quantities


def occupation_not_simulated(name: str) -> tuple[str, float] | None:
    """The physics that a plain title of AbacusHOD's stands for, and the value that turns it off."""
    return next((v for names, v in _NOT_SIMULATED.items() if re.fullmatch(names, name)), None)


def _number(row: Mapping[str, str], quantity: str) -> float:
    value = parse_value(row[quantity])
    if type(value) not in (int, float) or not abs(value) < 100:
        raise InputError(f"{row[quantity][:100]!r} is no value for {quantity}")
    return value


def _value(row: Mapping[str, str], quantity: str) -> float:
    """The value of the key that this quantity gives."""
    value = _number(row, quantity)
    if quantity == "sigma":
        if value <= 0:
            raise InputError(
                f"sigma is {value:g}, so the column may hold log10 σ. If it does, title it "
                "logsigma, in the table or by --columns"
            )
        return math.sqrt(2) * value
    if quantity == "logsigma":
        return math.sqrt(2) * 10**value
    if quantity == "kappa":
        if value < 0:
            raise InputError(f"kappa must be 0 or more, not {value:g}")
        log_kappa = math.log10(value) if value else -math.inf
        return max(_number(row, "logM_cut") + log_kappa, _LEAST_LOG_MASS)
    return value


def converted_occupation(
    columns: Mapping[str, list[str]], place: Callable[[int], str]
) -> tuple[dict[str, list[str]], list[str]]:
    """The `columns` with config keys in place of AbacusHOD's quantities, and notes for the log."""
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    by_key: dict[str, list[str]] = {}
    made = []
    for quantity, texts in columns.items():
        key = _KEYS.get(quantity, quantity)
        if key in by_key:
            both = " and ".join(each for each in columns if _KEYS.get(each, each) == key)
            raise InputError(
                f"{place(0)}: {both} would both set {key}. --columns can rename one, or leave it "
                "out as `skip`"
            )
        if key == quantity:
            by_key[key] = texts
            continue
        by_key[key] = []
        for number, row in enumerate(rows):
            try:
                by_key[key].append(f"{_value(row, quantity):.12g}")
            except InputError as error:
                raise InputError(f"{place(number)}: {error}") from None
        made.append(f"{key} = {_FORMULAE.get(quantity, quantity)}")
    return by_key, [f"read as AbacusHOD's parameters: {', '.join(made)}"] if made else []
