"""A loss's derivatives, from those by a setup's small tables to those by its cosmology."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from coca_mpi.analysis.redshift_space import shift_per_momentum
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.stepper_pullback import Coefficients
from coca_mpi.errors import InputError
from coca_mpi.gradients.recorded import SetupGradient
from coca_mpi.initial.linear_field import FieldTables
from coca_mpi.initial.linear_theory import background_of, linear_field_of, spectrum_of

# The steps by which the small tables are differentiated.
PARAMETERS = {
    "omega_m": 2e-4, "sigma_8": 5e-4, "omega_b": 1e-4, "h": 1e-3, "n_s": 1e-3, "w0": 2e-3,
    "wa": 2e-3,
}  # fmt: skip
# Differences of second order, as weights by the number of steps: central, or else to one side.
_STENCILS = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})


def _field_tables(config: Config, spectrum: LinearSpectrum) -> FieldTables:
    return linear_field_of(config, spectrum).tables(config.box.particles)


@lru_cache(maxsize=32)
def _nearby(config: Config, model: Any) -> Setup:
    return Setup(config, background_of(config), spectrum_of(config), model, ())


def _is_valid(config: Config) -> bool:
    try:
        background_of(load_config(as_tables(config)))
    except InputError:
        return False
    return True


def check_slope(config: Config, name: str) -> None:
    """Refuse a parameter that this config has no derivative by."""
    if name != "f_nl" and config.initial.power_spectrum != "eisenstein-hu":
        raise InputError(
            'a gradient by the cosmology needs initial.power_spectrum = "eisenstein-hu"'
        )


def _stencil(config: Config, name: str) -> list[tuple[Config, float]]:
    """Valid configs nearby, and the weight of each in the derivative by a cosmological key."""
    value, step = getattr(config.cosmology, name), PARAMETERS[name]
    for stencil in _STENCILS:
        nearby = [config.changed("cosmology", **{name: value + n * step}) for n in stencil]
        if all(map(_is_valid, nearby)):
            return list(zip(nearby, (weight / step for weight in stencil.values()), strict=True))
    raise InputError(
        f"there is no derivative by cosmology.{name} at {value:g}: the cosmologies on both sides "
        "of it are not valid"
    )


class Gradient:
    """A loss's derivatives. `white_noise` is shaped like the noise that this rank gave, and `f_nl`
    is that by initial.f_nl.

    `held_fixed` has the discrete choices that "auto" made, by config key.
    """

    def __init__(
        self, setup: Setup, white_noise: np.ndarray, by_tables: SetupGradient, by_shift: float
    ) -> None:
        self.white_noise, self._setup = white_noise, setup
        self._by_tables, self._by_shift = by_tables, by_shift
        per_f_nl = _field_tables(
            setup.config.changed("initial", f_nl=1.0), setup.spectrum
        ).quadratic
        self.f_nl = float(by_tables.field.quadratic @ per_f_nl)
        self.held_fixed: dict[str, Any] = {"time.forces": setup.config.time.forces}
        if setup.model is not None:
            self.held_fixed["emulator.model"] = setup.config.emulator.model

    def _through_tables(self, setup: Setup) -> float:
        """The loss, to first order and up to a constant, were the tables those of this setup."""
        by, tables = self._by_tables, _field_tables(setup.config, setup.spectrum)
        total = sum(slopes @ table for slopes, table in zip(by.field, tables, strict=True))
        for use, gradient in by.coefficients.items():
            total += gradient.dot(Coefficients.of(setup.stages[use.stage], use.move(setup.stages)))
        return float(
            total + self._by_shift * shift_per_momentum(setup.background, setup.snapshot_times[-1])
        )

    def _slope(self, name: str) -> float:
        config, model = self._setup.config, self._setup.model
        check_slope(config, name)
        if name == "f_nl":
            return self.f_nl
        stencil = _stencil(config, name)
        return sum(weight * self._through_tables(_nearby(each, model)) for each, weight in stencil)

    @cached_property
    def cosmology(self) -> dict[str, float]:
        """By config key, and the same on every rank. Found when first read; not collective."""
        return {name: self._slope(name) for name in (*PARAMETERS, "f_nl")}
