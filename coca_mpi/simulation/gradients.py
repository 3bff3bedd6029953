"""The entry points for gradients."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.redshift_space import in_redshift_space, shift_per_momentum
from coca_mpi.config.reader import Source, as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stepper_pullback import Coefficients, Pair
from coca_mpi.errors import InputError, RunError
from coca_mpi.initial.linear_field import FieldTables
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team, joined
from coca_mpi.simulation.differentiable import RecordedRun, SetupGradient
from coca_mpi.simulation.linear_theory import background_of, linear_field_of, spectrum_of
from coca_mpi.simulation.setup import Setup, prepare

log = logging.getLogger(__name__)
# The steps by which the small tables are differentiated.
PARAMETERS = {
    "omega_m": 2e-4, "sigma_8": 5e-4, "omega_b": 1e-4, "h": 1e-3, "n_s": 1e-3, "w0": 2e-3,
    "wa": 2e-3,
}  # fmt: skip
# Differences of second order, as weights by the number of steps: central, or else to one side.
_STENCILS = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_FAINTEST = 1e-25  # of a loss's derivative; below this, the way back underflows float32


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


def check_run(config: Config, output: str) -> None:
    """Refuse a run that has no gradient."""
    initial, precision = config.initial, config.emulator.precision
    refusals = {
        f'output must be "density" or "particles", not {output!r}': output not in _OUTPUTS,
        'sCOLA has no gradient: set tiling.mode = "global"': config.tiling.mode == "scola",
        "a light-cone has no gradient: remove lightcone.z_max": config.lightcone.z_max is not None,
        "massive neutrinos have no gradient: remove cosmology.m_nu": config.cosmology.m_nu > 0,
        "haloes have no gradient: set haloes.find = false": config.haloes.find,
        "the noise is given as an argument: remove initial.field and initial.white_noise": bool(
            initial.field or initial.white_noise
        ),
        f"gradients are in float32: remove emulator.precision = {precision!r}": precision
        not in ("auto", "float32"),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _as_run(config: Config, output: str) -> tuple[Config, list[str]]:
    """The config that `differentiate` runs, and a warning for each key that it sets aside."""
    default = Config()
    run = config.changed("initial", seed=default.initial.seed)
    run = run.changed("checkpoint", **asdict(default.checkpoint))
    run = run.changed("output", **asdict(default.output)).changed(
        "output",
        redshifts=config.output.redshifts or (0.0,),
        redshift_space=config.output.redshift_space and output == "density",
    )
    given, kept = as_tables(config), as_tables(run)
    warnings = [
        f"{section}.{key} has no effect, since a run with gradients takes its noise as an "
        f"argument, and only returns the {output}"
        for section, keys in given.items()
        for key, value in keys.items()
        if value != kept[section][key] and key != "redshifts"
    ]
    if config.time.method == "coca":
        run = run.changed("emulator", precision="float32")
    return run, warnings


def check_form(values: Any, shape: tuple[int, ...], name: str, rank: int) -> None:
    """Of an array whose numbers need not be known yet."""
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    if values.shape != shape:
        raise InputError(
            f"{name} must have the shape {shape} on rank {rank}, not {values.shape}: "
            "see coca_mpi.rows"
        )


def _array(given: Any, shape: tuple[int, ...], name: str, rank: int) -> np.ndarray:
    """A copy, since the user may change theirs before the way back."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array: {error}") from None
    check_form(values, shape, name, rank)
    with np.errstate(over="ignore"):
        values = np.array(values, np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has NaN or infinity on rank {rank}")
    return values


class _DensityOutput:
    def __init__(self, setup: Setup, final: Particles) -> None:
        self.side, a = setup.config.box.particles, setup.snapshot_times[-1]
        self.shift = shift_per_momentum(setup.background, a) * setup.config.output.redshift_space
        self.seen = in_redshift_space(final, setup.background, a) if self.shift else final

    def value(self, team: Team) -> Any:
        density = Density(team, self.side, self.side)
        return density.add(self.seen.block, self.seen.x, self.seen.span).values - 1

    def pull_back(self, team: Team, given: tuple[Any, ...]) -> tuple[Pair, float]:
        """The derivatives by x and p, and by the `shift_per_momentum`."""
        density, seen = Density(team, self.side, self.side), self.seen
        with team.together():
            if len(given) != 1:
                raise InputError("this pullback takes one array, the derivative by the density")
            by_density = _array(given[0], density.slab.shape, "the density's gradient", team.rank)
        by_x, by_p = density.pull_back(seen.block, seen.x, seen.span, by_density), 0 * seen.p
        by_p[2] = self.shift * by_x[2]
        by_shift = np.sum(by_x[2] * seen.p[2], dtype=float) if self.shift else 0.0
        return (by_x, by_p), float(team.sum(by_shift))


class _ParticlesOutput:
    def __init__(self, setup: Setup, final: Particles) -> None:
        box, self.final = setup.config.box, final
        self.side = box.particles
        self.units = np.float32(box.cell), np.float32(km_per_s(box.cell, setup.snapshot_times[-1]))

    def value(self, team: Team) -> Any:
        def on_slab(vectors: np.ndarray, unit: np.float32) -> np.ndarray:
            fields = vectors.reshape(3, *self.final.block.shape) * unit
            layouts = blocks(self.side, team.size), slabs(self.side, team.size)
            fields = redistribute(team, self.side, layouts[0], fields, layouts[1])
            return np.ascontiguousarray(np.moveaxis(fields, 0, -1))

        return tuple(map(on_slab, (self.final.x, self.final.p), self.units))

    def pull_back(self, team: Team, given: tuple[Any, ...]) -> tuple[Pair, float]:
        layout = slabs(self.side, team.size)
        given = tuple(given[0]) if len(given) == 1 and isinstance(given[0], tuple | list) else given
        with team.together():
            if len(given) != 2:
                raise InputError("this pullback takes two arrays: by displacement and by velocity")
            names = ("the displacements' gradient", "the velocities' gradient")
            shape = (*layout[team.rank].shape, 3)
            arrays = [_array(v, shape, n, team.rank) for v, n in zip(given, names, strict=True)]

        def on_block(vectors: np.ndarray, unit: np.float32) -> np.ndarray:
            fields = np.ascontiguousarray(np.moveaxis(vectors, -1, 0)) * unit
            wanted = blocks(self.side, team.size)
            return redistribute(team, self.side, layout, fields, wanted).reshape(3, -1)

        by_x, by_p = map(on_block, arrays, self.units)
        return (by_x, by_p), 0.0


_OUTPUTS: dict[str, type[_DensityOutput | _ParticlesOutput]] = {
    "density": _DensityOutput,
    "particles": _ParticlesOutput,
}


@lru_cache(maxsize=256)
def _warn_once(text: str) -> None:
    """An optimiser makes the same call a thousand times."""
    log.warning("%s", text)


def rows(config: Source = None, comm: Any = None) -> slice:
    """This rank's share of axis 0 of the noise and the outputs of `differentiate`. Collective."""
    with joined(comm) as team, team.together():
        slab = slabs(load_config(config).box.particles, team.size)[team.rank]
    return slice(slab.lo[0], slab.hi[0])


def differentiate(
    config: Source, noise: Any, comm: Any = None, *, output: str = "density"
) -> tuple[Any, Callable[..., Gradient]]:
    """Run a simulation from white noise, and return its output and the output's pullback.

    config, comm: as for `simulate`. Every rank must make this call, and each call of the pullback.
    noise: this rank's `rows` of real-space white noise of unit variance, (rows, N, N).
    output: "density" is δ by cloud-in-cell, (rows, N, N), at the last redshift, and in redshift
        space if the config says so. "particles" is the displacements in Mpc/h and the peculiar
        velocities in km/s, each (rows, N, N, 3).

    The pullback takes a loss's derivative by the output, and returns its `Gradient`.
    """
    with joined(comm) as team:
        with team.together():
            checked = load_config(config)
            check_run(checked, output)
            shape = slabs(checked.box.particles, team.size)[team.rank].shape
            white = _array(noise, shape, "the noise", team.rank)
        checked, set_aside = _as_run(checked, output)
        setup, threads = prepare(team, checked), team.threads
        for warning in (*setup.warnings, *set_aside) if team.leads else ():
            _warn_once(warning)
        run = RecordedRun(team, setup, white)
        form = _OUTPUTS[output](setup, run.final)
        value = form.value(team)

    def pullback(*by_output: Any) -> Gradient:
        with joined(comm) as team:
            team.threads = threads
            by_final, by_shift = form.pull_back(team, by_output)
            largest = max(float(np.abs(np.asarray(each)).max(initial=0)) for each in by_output)
            if 0 < team.combined(largest, max) < _FAINTEST:
                raise RunError("the gradient would underflow float32: scale the loss up")
            by_noise, by_tables = run.pull_back(team, by_final)
            if team.any(not np.isfinite(by_noise).all()):
                raise RunError(
                    "the gradient has overflowed float32. Orbits in haloes are chaotic: use fewer "
                    "forces, more softening or larger cells, or scale the loss down"
                )
        return Gradient(setup, by_noise, by_tables, by_shift)

    return value, pullback
