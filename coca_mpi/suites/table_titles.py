"""Finds the quantity that a column's title stands for: a config key, or what converts to one."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from statistics import median

from coca_mpi.config import abacus_hod
from coca_mpi.config.reader import kinds_of
from coca_mpi.config.schema import Config
from coca_mpi.config.tracers import GalaxyOptions

IGNORED = "-"  # the quantity of a column that is known to set nothing, such as "name"
CUT_MASS_TITLES = ("logmcut", "log10mcut")  # as `plain` leaves them; they mark AbacusHOD's tables
_GREEK = str.maketrans(
    {"Ω": "omega", "ω": "physical", "σ": "sigma", "ν": "nu", "Σ": "sum", "Λ": "lambda"}
    | {"₈": "8", "₀": "0", "²": "2"}
)
# Titles as `plain` leaves them. What is no config key is converted in conversions.py.
_NAMES = {
    "cosmology.omega_m": "om om0 omm omega0 omegam0 omegamatter",
    "cosmology.omega_b": "ob ob0 omb omegab0 omegabaryon",
    "cosmology.omega_k": "ok ok0 omk",
    "cosmology.h": "hubble littleh hubbleparam",
    "cosmology.sigma_8": "sig8 sigma8m",
    "cosmology.w0": "w w0fld",
    "cosmology.wa": "wafld",
    "cosmology.m_nu": "summnu numassev",
    "cosmology.n_eff": "nnu",
    "initial.f_nl": "fnllocal fnlloc",
    "initial.seed": "seed randomseed",
    "output.subsample": "subsample",
    "box.size": "boxsize lbox",
    "box.particles": "particles",
    "emulator.model": "model",
    "survey.n_of_z": "nofz",
    "H0": "h0",
    "ombh2": "ombh2 obh2 omegabh2 physicalb",
    "omch2": "omch2 och2 omegach2 omegacdmh2 physicalc physicalcdm",
    "ommh2": "ommh2 omh2 omegamh2 physicalm",
    "omnuh2": "omnuh2 omeganuh2 physicalnu physicalncdm",
    "Omega_cdm": "omegacdm omegac omc oc",
    "Omega_nu": "omeganu omegancdm",
    "Omega_de": "omegade omegal omegalambda omegafld ode0",
    "m_ncdm": "mncdm",
    "N_ur": "nur",
    "N_ncdm": "nncdm",
    "logA": "loga lnas1e10 ln10as ln1010as ln1e10as",
    "1e9As": "as1e9 1e9as 109as",
}
_QUANTITIES = {name: quantity for quantity, names in _NAMES.items() for name in names.split()}
_LABELS = re.compile(
    r"|skip|index|id|row|run|(sim)?name|label|notes?|comment|weight|minuslog(post|prior).*|chi2.*"
)
# Words that a table may well use for labels of its own. As keys they need their section, or for
# the first few, another column for [galaxies].
_BESIDE_GALAXIES = ("alpha", "completeness", "pmax", "q", "gamma")
_TOO_COMMON = {
    *_BESIDE_GALAXIES,
    "mass",
    "haloes",
    "members",
    "shuffle",
    "sources",
    "footprint",
    "randoms",
}
# What a title in lower case may also mean, and the value between the usual Ω h² and Ω.
PHYSICAL = {
    "omega_m": ("ommh2", 0.21),
    "omega_b": ("ombh2", 0.033),
    "omega_cdm": ("omch2", 0.18),
    "omega_c": ("omch2", 0.18),
    "omega_ncdm": ("omnuh2", 1.0),
    "omega_nu": ("omnuh2", 1.0),
}
_COSMIC_EMU = {"omega_m": (0.12, 0.155), "omega_b": (0.0215, 0.0235)}  # its design's ranges
# Only beside logM_cut do these titles have AbacusHOD's meanings.
_BESIDE_CUT_MASS = {
    **dict.fromkeys(CUT_MASS_TITLES, "logM_cut"),
    "log10m1": "galaxies.log_m1",
    "sigma": "sigma",
    "logsigma": "logsigma",
    "log10sigma": "logsigma",
    "kappa": "kappa",
    "ic": "ic",
    "fic": "ic",
    "pmax": "galaxies.p_max",
    "q": "galaxies.q",
    "gamma": "galaxies.gamma",
}
_LARGEST_RUNNING = 0.1  # AbacusSummit's cosmologies also have an alpha_s, the running of n_s


def plain(title: str) -> str:
    """Return a title in lower case and Latin letters, without units, punctuation or LaTeX."""
    title = re.sub(r"\s*[\[(](eV|Mpc/h|km/s/Mpc)[\])]$", "", title.replace("\u2126", "Ω"))
    return re.sub(r"\\(rm|mathrm)|[-_\s${}\\^*()]", "", title.translate(_GREEK).lower())


def _in_tracer(name: str) -> str | None:
    """Return the tracer's key, or else AbacusHOD's parameter, that a plain name spells."""
    names = (*vars(GalaxyOptions()), *abacus_hod.PARAMETERS)
    return next((each for each in names if plain(each) == name), None)


@lru_cache(maxsize=1024)
def quantity_of(title: str) -> str | None:
    """Return what a title stands for when it is read alone, or None if that is not one thing."""
    if match := re.fullmatch(r"(?i)tracers\.([\w-]+)\.(.+)", title.strip()):
        own = _in_tracer(plain(match[2]))
        return own and f"tracers.{match[1]}.{own}"
    name = plain(title)
    if _LABELS.fullmatch(name):
        return IGNORED
    if name in _TOO_COMMON:
        return None
    keys = [key for key in kinds_of(Config) if name in (plain(key), plain(key.partition(".")[2]))]
    return _QUANTITIES.get(name) or (keys[0] if len(keys) == 1 else None)


def is_parameter(quantity: str | None) -> bool:
    return quantity not in (None, IGNORED)


def lower_case_density(title: str) -> str:
    """Return the entry of `PHYSICAL` that a title spells, also in LaTeX, or else ""."""
    bare = re.sub(r"\\(rm|mathrm)|[\s${}\\]", "", title)
    return bare if bare in PHYSICAL else ""


def _physical(titles: Collection[str], values: Mapping[str, Sequence[float]]) -> set[str]:
    """Return the lower-case densities in `values` that the other titles show to be Ω h²."""
    small = {name for name in values if median(values[name]) < PHYSICAL[name][1]}
    if "omega_cdm" in values or "omega_c" in small:
        return small | {"omega_cdm", "omega_b"}
    capitals = any(re.match(r"[$\\]*(Omega|Ω|\u2126)", title) for title in titles)
    cosmic_emu = "w_0" in titles and all(
        name in values and low <= min(values[name]) and max(values[name]) <= high
        for name, (low, high) in _COSMIC_EMU.items()
    )
    return small if capitals or cosmic_emu or "omega_ncdm" in values else set()


def quantities_of(
    titles: Sequence[str], numbers: Sequence[Sequence[float]]
) -> tuple[list[str | None], list[str]]:
    """Return what each title stands for beside the others, given its column's numbers.

    Warnings come second. CLASS writes omega_b for Ωb h², where our key of that name is Ωb.
    """
    alone = [quantity_of(title) for title in titles]
    densities = {}
    medians = {}
    for title, quantity, values in zip(titles, alone, numbers, strict=True):
        if values:
            medians[quantity] = median(values)
            if name := lower_case_density(title):
                densities[name] = values
    physical = _physical(titles, densities)
    small_baryons = medians.get("cosmology.omega_b", 1) < PHYSICAL["omega_b"][1]
    has_galaxies = any(str(each).startswith("galaxies.") for each in alone)

    quantities = []
    warnings = []
    for title, quantity, values in zip(titles, alone, numbers, strict=True):
        name = lower_case_density(title)
        usual = median(values or [0])
        if name in physical:
            quantity, boundary = PHYSICAL[name]
            if name == "omega_m" or usual >= boundary:
                warnings.append(
                    f"{title} is read as Ω h², as in CLASS and CosmicEmu. If {usual:g} is Ω "
                    f"itself, title it {name.capitalize()}"
                )
        elif name == "omega_nu":  # nothing tells which it is
            quantity = None
        elif name in densities and usual < PHYSICAL[name][1]:
            warnings.append(
                f"{title} is read as Ω itself, though {usual:g} is more usual for Ω h². If it is "
                f"that, title it {PHYSICAL[name][0]}; if not, {name.capitalize()}"
            )
        elif quantity == "Omega_cdm" and usual < PHYSICAL["omega_cdm"][1] and small_baryons:
            warnings.append(
                f"{title} and the baryons are read as Ω itself, though they are as small as Ω h². "
                "If they are that, title them omch2 and ombh2"
            )
        elif quantity == "cosmology.a_s" and usual > 1e-3 and "pmax" in map(plain, titles):
            quantity = "A_s"  # the satellites' amplitude, in AbacusHOD's emission-line galaxies
        elif quantity == "cosmology.a_s" and usual > 0.1 and "cosmology.sigma_8" in alone:
            quantity = "1e9As"  # which σ8 will bear out, or not
        elif plain(title) in _BESIDE_GALAXIES and has_galaxies:
            quantity = f"galaxies.{_in_tracer(plain(title))}"
        elif plain(title) == "hubble" and usual > 2:  # as in CAMB's files
            quantity = "H0"
        quantities.append(quantity)
    return quantities, warnings


def occupation_quantities(
    titles: Sequence[str], numbers: Sequence[Sequence[float]]
) -> list[str | None]:
    """Return what each title stands for if the table is AbacusHOD's, given its column's numbers."""
    names = [plain(title) for title in titles]
    meanings = {"alpha": "galaxies.alpha", "alphac": "alpha_c", "alphas": "alpha_s"}
    if any(name in CUT_MASS_TITLES for name in names):
        meanings |= _BESIDE_CUT_MASS
    elif "alphac" not in names:
        meanings = {}
    quantities = [meanings.get(name) for name in names]
    if names.count("alphas") > 1 or "alphac" not in names:
        for column, values in enumerate(numbers):
            if names[column] == "alphas" and all(abs(v) <= _LARGEST_RUNNING for v in values):
                quantities[column] = None
    return quantities
