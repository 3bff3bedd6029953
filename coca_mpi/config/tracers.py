"""The keys of a sample of galaxies: those of [galaxies], and of each [tracers.NAME].

The one sample of [galaxies] is the tracer whose name is empty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from coca_mpi.config.values import PATH, choice, key, number, whole
from coca_mpi.errors import InputError

OVERDENSITIES = ("200m", "vir", "200c", "500c")
QUENCHING_KEYS = ("p_max", "q", "gamma", "satellite_amplitude")  # only "hmq" has these
# The keys of the mean occupation.
OCCUPATION_KEYS = (
    "model",
    "log_m_min",
    "sigma_log_m",
    "log_m0",
    "log_m1",
    "alpha",
    "number_density",
    "completeness",
    *QUENCHING_KEYS,
)
_LOG_MASS = number(8, 17)


@dataclass(frozen=True)
class GalaxyOptions:
    """A tracer's keys, which are false unless one is given. `completed` fills in the others."""

    log_m_min: Any = key(None, _LOG_MASS)
    sigma_log_m: float | None = key(None, number(1e-3, 3))
    log_m0: Any = key(None, _LOG_MASS)
    log_m1: Any = key(None, _LOG_MASS)
    alpha: float | None = key(None, number(0, 3))
    mass: Any = key(None, choice("fof", *OVERDENSITIES))
    number_density: float | None = key(None, number(1e-10, 1))
    central_velocity_bias: float | None = key(None, number(0, 5))
    satellite_velocity_bias: float | None = key(None, number(0, 5))
    seed: int | None = key(None, whole(0, 2**63 - 1))
    model: str | None = key(None, choice("zheng07", "hmq"))
    completeness: float | None = key(None, number(1e-6, 1))
    p_max: float | None = key(None, number(1e-6, 10))
    q: float | None = key(None, number(0.1, 1e10))
    gamma: float | None = key(None, number(-100, 100))
    satellite_amplitude: float | None = key(None, number(0, 1000))
    n_of_z: str | None = key(None, PATH)
    redshift_error: float | None = key(None, number(0, 3e4))
    fkp_power: float | None = key(None, number(0, 1e7))

    def __bool__(self) -> bool:
        return self != GalaxyOptions()

    def completed(self) -> "GalaxyOptions":
        """Return a copy in which each key that was not given has its model's default."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return replace(_HMQ if self.model == "hmq" else _ZHENG07, **given)

    def check(self, section: str) -> None:
        """Refuse completed keys that conflict. `section` names them in the message."""
        for name in QUENCHING_KEYS:
            if self.model != "hmq" and getattr(self, name) is not None:
                raise InputError(
                    f'{section}.{name} needs {section}.model = "hmq", for emission-line galaxies'
                )
        if self.p_max and self.q and self.p_max <= 1 / self.q:
            raise InputError(
                f"{section}.p_max ({self.p_max:g}) must be above 1 / {section}.q "
                f"({1 / self.q:g}), or there are no centrals"
            )

    def check_mass(self, section: str, spheres: Sequence[str], holder: str) -> None:
        """Refuse a mass that is not among the `spheres` of some haloes, as in "the file has"."""
        if self.mass not in ("fof", *spheres):
            stored = " and ".join(f'"{name}"' for name in ("fof", *spheres))
            raise InputError(f'{section}.mass is "{self.mass}", but {holder} only {stored}')


_ZHENG07 = GalaxyOptions(
    model="zheng07",
    log_m_min=13.0,
    sigma_log_m=0.3,
    log_m0=13.0,
    log_m1=14.0,
    alpha=1.0,
    mass="200m",
    central_velocity_bias=0.0,
    satellite_velocity_bias=1.0,
    completeness=1.0,
    redshift_error=0.0,
    fkp_power=1e4,
)
_HMQ = replace(  # as in AbacusHOD's example of emission-line galaxies
    _ZHENG07,
    model="hmq",
    log_m_min=11.75,
    sigma_log_m=0.82,
    log_m0=11.75,
    log_m1=13.53,
    p_max=0.33,
    q=100.0,
    gamma=4.12,
    satellite_amplitude=1.0,
)


def section_of(name: str) -> str:
    """Return the config section of a tracer."""
    return f"tracers.{name}" if name else "galaxies"


def suffix_of(name: str) -> str:
    """Return what a tracer adds to the names of its files."""
    return f"_{name}" if name else ""
