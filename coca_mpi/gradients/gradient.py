"""A loss's derivatives, from those by a setup's small tables to those by its cosmology.

The cosmology acts only through those tables: the spectrum, each stage's coefficients, and the
neutrinos' filters. They are differentiated numerically when `Gradient.cosmology` is first read.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

import numpy as np

from coca_mpi.analysis.redshift_space import shift_per_momentum
from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.keys import replaced_by_file
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.stages import Coefficients
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.gradients.outputs import InputGradient
from coca_mpi.initial.linear_field import FieldTables
from coca_mpi.initial.linear_theory import background_of, linear_field_of, needs_camb, spectrum_of
from coca_mpi.mesh.radial import radial_table

# The steps by which the small tables are differentiated.
PARAMETERS = {
    "omega_m": 2e-4,
    "sigma_8": 5e-4,
    "omega_b": 1e-4,
    "h": 1e-3,
    "n_s": 1e-3,
    "w0": 2e-3,
    "wa": 2e-3,
    "m_nu": 2e-3,
    "a_s": 2e-12,
}
_CAMB_STEPS = 10  # times those, so that its numerical noise does not show
# Differences of second order, as weights by the number of steps: central, or else to one side.
_STENCILS = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})


def _field_tables(config: Config, spectrum: LinearSpectrum) -> FieldTables:
    return linear_field_of(config, spectrum).tables(config.box.particles)


def _log_source(setup: Setup, a: float) -> np.ndarray:
    source = setup.source
    mesh = setup.config.box.mesh
    assert source is not None
    return radial_table(lambda k: np.log(source(k, a)), mesh, mesh)


@lru_cache(maxsize=32)
def _nearby(config: Config, model: Model | None) -> Setup:
    return Setup(config, background_of(config), spectrum_of(config), model, ())


def _is_valid(config: Config) -> bool:
    try:
        background_of(load_config(as_tables(config)))
    except InputError:
        return False
    return True


def _why_no_slope(config: Config, name: str) -> str | None:
    if name in ("sigma_8", "a_s", "m_nu") and not getattr(config.cosmology, name):
        return "the run does not use it"
    return replaced_by_file(config, f"cosmology.{name}")


def check_slope(config: Config, name: str) -> None:
    """Refuse a parameter that this config has no derivative by."""
    if reason := _why_no_slope(config, name):
        raise InputError(f"there is no derivative by cosmology.{name}, since {reason}")


def _stencil(config: Config, name: str) -> list[tuple[Config, float]]:
    """Return valid configs nearby, and the weight of each in the derivative by one parameter."""
    value = getattr(config.cosmology, name)
    step = PARAMETERS[name]
    if needs_camb(config):
        step *= _CAMB_STEPS
    if name in ("m_nu", "a_s"):
        step = min(step, value / 2)  # 0 is another kind of run
    for stencil in _STENCILS:
        nearby = [config.changed("cosmology", **{name: value + n * step}) for n in stencil]
        if all(map(_is_valid, nearby)):
            return list(zip(nearby, (weight / step for weight in stencil.values()), strict=True))
    raise InputError(
        f"there is no derivative by cosmology.{name} at {value:g}: the cosmologies on both sides "
        "of it are not valid"
    )


class _Slopes(Mapping[str, float]):
    """The derivatives by the parameters, each of which is found when it is first read."""

    def __init__(self, setup: Setup, grad: InputGradient, grad_f_nl: float) -> None:
        self._setup = setup
        self._grad = grad
        self._found = {"f_nl": grad_f_nl}

    @cached_property
    def _names(self) -> list[str]:
        return [n for n in (*PARAMETERS, "f_nl") if not _why_no_slope(self._setup.config, n)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __repr__(self) -> str:
        return repr(dict(self))

    def __getitem__(self, name: str) -> float:
        if name not in self._found:
            if name not in self:
                raise KeyError(f"{name}: this run has derivatives by {', '.join(self)}")
            self._found[name] = sum(
                weight * self._through_tables(_nearby(config, self._setup.model))
                for config, weight in _stencil(self._setup.config, name)
            )
        return self._found[name]

    def _through_tables(self, setup: Setup) -> float:
        """Return the loss with this setup's tables, to first order and up to a constant."""
        grad = self._grad.tables
        pairs = [*zip(grad.field, _field_tables(setup.config, setup.spectrum), strict=True)]
        pairs += zip(grad.filters, setup.filters, strict=False)  # a linear field has no such slopes
        for a, slopes in grad.log_source.items():
            pairs.append((slopes, _log_source(setup, a)))
        total = sum(slopes @ table for slopes, table in pairs)
        for key, gradient in grad.coefficients.items():
            total += gradient.dot(Coefficients.of(setup.stages, key))
        for a, slope in self._grad.shifts.items():
            total += slope * shift_per_momentum(setup.background, a)
        return float(total)


class Gradient:
    """A loss's derivatives by the inputs of `differentiate`.

    `white_noise` and `weights` are shaped like those that this rank gave, and `f_nl` is the
    derivative by initial.f_nl.

    `held_fixed` has the discrete choices that "auto" made, by config key.
    """

    def __init__(self, setup: Setup, grad: InputGradient) -> None:
        self.white_noise = grad.noise
        self.weights = grad.weights
        config = setup.config
        per_f_nl = _field_tables(config.changed("initial", f_nl=1.0), setup.spectrum).quadratic
        self.f_nl = float(grad.tables.field.quadratic @ per_f_nl)
        self._config = config
        self._slopes = _Slopes(setup, grad, self.f_nl)
        self.held_fixed: dict[str, object] = {"time.forces": config.time.forces}
        if setup.model is not None:
            self.held_fixed["emulator.model"] = config.emulator.model

    def _slope(self, name: str) -> float:
        check_slope(self._config, name)
        return self._slopes[name]

    @cached_property
    def cosmology(self) -> Mapping[str, float]:
        """The derivative by each config key that acts, the same on every rank. Not collective.

        It has whichever of `sigma_8` and `a_s` sets the amplitude, `m_nu` only if that is above 0,
        and no key that a tabulated spectrum overrides. At the edge of the valid cosmologies, such
        as omega_b = 0, a derivative is one-sided.

        It is a dict, unless CAMB is needed: that is called only for the keys that are read.
        """
        return self._slopes if needs_camb(self._config) else dict(self._slopes)
