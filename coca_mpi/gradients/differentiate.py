"""The entry points for gradients."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.redshift_space import in_redshift_space, shift_per_momentum
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.reader import Source, as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.cosmology.units import km_per_s
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stepper_pullback import StateGradient
from coca_mpi.errors import InputError, RunError
from coca_mpi.gradients.gradient import Gradient
from coca_mpi.gradients.recorded import RecordedRun
from coca_mpi.modes.choice import mode_of
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team, joined
from coca_mpi.simulation.resolve import prepare

log = logging.getLogger(__name__)
_FAINTEST = 1e-25  # of a loss's derivative; below this, the way back underflows float32


def check_run(config: Config, output: str) -> None:
    """Refuse a run that has no gradient."""
    initial, precision = config.initial, config.emulator.precision
    refusals = {
        f'output must be "density" or "particles", not {output!r}': output not in _OUTPUTS,
        'sCOLA has no gradient: set tiling.mode = "global"': mode_of(config).tiles,
        "a light-cone has no gradient: remove lightcone.z_max": config.lightcone.z_max is not None,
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

    def pull_back(self, team: Team, given: tuple[Any, ...]) -> tuple[StateGradient, float]:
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

    def pull_back(self, team: Team, given: tuple[Any, ...]) -> tuple[StateGradient, float]:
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
